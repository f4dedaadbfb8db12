package adversary

import (
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// spoiler plans ahead against recovery itself. Where the liars have captured a
// block, they let it pulse only inside the quiet window after the other block's
// pulse, as soon as Tmin allows, and let only one victim see go. That restarts
// the victim's Tactive, and may mute the other block there. Elsewhere they help no quorum.
type spoiler struct {
	honest
	*liar
	sieges []*siege // by depth; nil where the liars keep a captured block running
}

// siege is the spoiler's plan against one level.
type siege struct {
	level *beat.Level
	// witnesses are just enough correct nodes to vote, with the liars, for the
	// victim alone, who is the first of them.
	witnesses []int
	captured  [2]bool
	own       int
	// last and next are the pulses of this node's block.
	last, next timebase.Local
	voted      [2]timebase.Local
}

func init() { register(newSpoiler, "spoiler") }

func newSpoiler(l *liar) tactic {
	s := &spoiler{liar: l, sieges: make([]*siege, len(l.path))}
	for depth, level := range l.path {
		correct := l.correct(level)
		if level.Faults == 0 || len(correct) == 0 || depth > 0 && l.captured(level) {
			continue
		}
		first := int(l.shared(uint64(depth)) % uint64(len(correct)))
		g := &siege{
			level:     level,
			witnesses: slices.Concat(correct[first:], correct[:first])[:max(1, len(correct)-level.Faults)],
			captured:  [2]bool{l.captured(level.Blocks[0].Level), l.captured(level.Blocks[1].Level)},
			own:       level.BlockOf(l.cfg.Self),
		}
		g.last, g.next = l.now, timebase.Never
		s.sieges[depth] = g
	}
	return s
}

// captured reports whether a level has more liars than it tolerates.
func (l *liar) captured(level *beat.Level) bool {
	return level.Nodes-len(l.correct(level)) > level.Faults
}

func (g *siege) witness(node int) bool { return slices.Contains(g.witnesses, node) }

// leads reports whether this node sets the time of its block's pulses.
func (s *spoiler) leads(g *siege) bool {
	block := g.level.Blocks[g.own]
	return block.Faults == 0 && block.First == s.cfg.Self
}

func (s *spoiler) Heard(now timebase.Local, from int, message []byte) {
	var m beat.Message
	if s.decode(message, &m) == nil || s.colluders[from] || m.Kind != beat.KindVote0 && m.Kind != beat.KindVote1 {
		return
	}
	g, h := s.sieges[m.Depth], int(m.Kind-beat.KindVote0)
	if g == nil || g.voted[h].Within(2*g.level.Tvote, now) {
		return
	}
	g.voted[h] = now
	if g.captured[h] {
		s.signal(g.level, m.Kind, only(g.witnesses[0]))
	}
	switch {
	case h != g.own:
		g.aim(now, s.d)
	case !s.leads(g):
		g.last, g.next = now, timebase.Never
	}
}

// aim sets the next pulse, given that the other block has just pulsed. One that
// came too early or too late would only start Tmin anew.
func (g *siege) aim(good timebase.Local, d time.Duration) {
	l := g.level
	// Both the votes and the two clocks may be out by this much.
	margin := l.Tvote + 2*d + l.Blocks[g.own].Tmin/200
	if at := max(good.Add(l.Tactive/2), g.last.Add(l.Blocks[g.own].Tmin+margin)); at < good.Add(l.Tactive-d) {
		g.next = at
	}
}

func (s *spoiler) Say(now timebase.Local, to int, message []byte) []byte {
	var m beat.Message
	level := s.decode(message, &m)
	if level == nil {
		return message
	}
	if g := s.sieges[m.Depth]; g != nil {
		if m.Kind == beat.KindBlock && g.captured[g.own] && !s.leads(g) && g.witness(to) {
			return message
		}
		return nil
	}
	if m.Depth == 0 {
		return nil
	}
	switch g := s.sieges[m.Depth-1]; {
	case g == nil:
		return message
	case level.Faults == 0:
		return nil // advance leads instead
	case m.Kind >= beat.KindRound && m.Slot == beat.SlotRider && now < g.next.Add(-level.T2-level.Tcons):
		return nil // a captured divider waits for the liars
	default:
		return message
	}
}

func (s *spoiler) advance(now timebase.Local) timebase.Local {
	deadline := timebase.Never
	for _, g := range s.sieges {
		if g == nil || !s.leads(g) {
			continue
		}
		if block := g.level.Blocks[g.own]; now >= g.next {
			g.last, g.next = now, timebase.Never
			for to := block.First + 1; to < block.First+block.Nodes; to++ {
				s.send(to, beat.Message{Kind: beat.KindLead, Depth: uint8(block.Depth)})
			}
			s.signal(g.level, beat.KindBlock, g.witness)
		}
		deadline = min(deadline, g.next)
	}
	return deadline
}
