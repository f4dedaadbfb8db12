package adversary

import (
	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// rushing says nothing of its own. It answers each signal at once, with that one
// and the next, to the node that is ahead and a faction: that stretches every
// skew. In consensus it tells each node what that node said, which keeps a split alive.
type rushing struct {
	mute
	*liar
	answered [][beat.KindRound]timebase.Local // when, by depth and kind
}

func init() {
	register(func(l *liar) tactic {
		return &rushing{liar: l, answered: make([][beat.KindRound]timebase.Local, len(l.path))}
	}, "rushing")
}

func (r *rushing) Heard(now timebase.Local, from int, message []byte) {
	var m beat.Message
	level := r.decode(message, &m)
	switch {
	case level == nil || r.colluders[from]:
	case m.Kind >= beat.KindRound:
		r.node.Inject(now, from, message)
		if len(m.Payload) == 1 && int(m.Round) < level.Rounds {
			// In the king's round nobody speaks first, so that answer goes ahead.
			r.sendBit(level, from, m.Slot, m.Round+1, m.Payload[0] == 1)
		}
	case !r.answered[m.Depth][m.Kind].Within(2*r.d, now):
		r.answered[m.Depth][m.Kind] = now
		r.answer(level, from, m.Kind)
	}
}

func (r *rushing) answer(level *beat.Level, from int, kind beat.Kind) {
	faction := r.faction(level, uint64(kind))
	ahead := func(node int) bool { return node == from || r.mood%2 == 0 && faction(node) }
	if level.Faults == 0 {
		if kind == beat.KindLead && level.Depth > 0 {
			r.signal(r.path[level.Depth-1], beat.KindBlock, r.faction(r.path[level.Depth-1], uint64(kind)))
		}
		return
	}
	r.signal(level, kind, ahead)
	switch kind {
	case beat.KindPulse:
		r.signal(level, beat.KindWait, ahead)
	case beat.KindStuck:
		r.signal(level, beat.KindStart, ahead)
	case beat.KindBlock:
		r.signal(level, beat.KindVote0+beat.Kind(level.BlockOf(from)), ahead)
	case beat.KindVote0, beat.KindVote1:
		// One block's pulse is answered by the other's, if this node leads that.
		own := level.BlockOf(r.cfg.Self)
		if block := level.Blocks[own]; kind != beat.KindVote0+beat.Kind(own) && block.Faults == 0 && block.First == r.cfg.Self {
			r.signal(block.Level, beat.KindLead, everyone)
			r.signal(level, beat.KindBlock, faction)
		}
	}
}
