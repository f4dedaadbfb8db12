package beat

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"
)

// lookEvery is how often the liars read the nodes' memory. They hear every message at once.
const lookEvery = 2 * d

func (g *game) liars() []int { return g.plot.order[:g.plan.Top.Faults] }

func (g *game) stance(level int) *stance { return &g.plot.stances[level][actAt(g.plan, g.now)] }

// delay is for the next frame between two correct nodes.
func (g *game) delay(from, to int) time.Duration {
	rule, slow := g.plot.delays[actAt(g.plan, g.now)], false
	switch g.sent++; rule.by {
	case byReceiver:
		slow = rule.slow.has(to)
	case bySender:
		slow = rule.slow.has(from)
	case byLink:
		slow = rule.slow.has((from*len(g.players) + to) % 64)
	case byFrame:
		slow = bits.OnesCount64(rand.NewPCG(uint64(rule.slow), g.sent).Uint64())%2 == 0
	case byProgress:
		a, b := g.players[from].node.instances[0], g.players[to].node.instances[0]
		slow = b.aux.state != a.aux.state || b.run.round < a.run.round
	}
	if slow {
		return d - 1
	}
	return 0
}

// tell sends a message from each liar of a level to some of its correct members.
func (g *game) tell(l *Level, after time.Duration, to nodeSet, message []byte) {
	for _, liar := range g.liars() {
		if l.Has(liar) {
			g.tellAs(liar, l, after, to, message)
		}
	}
}

func (g *game) tellAs(from int, l *Level, after time.Duration, to nodeSet, message []byte) {
	for node := l.First; node < l.First+l.Nodes; node++ {
		if g.players[node] != nil && to.has(node) {
			g.post(g.now+after, from, node, message)
		}
	}
}

func bare(l *Level, kind Kind) []byte {
	return (&Message{Kind: kind, Depth: uint8(l.Depth)}).Append(nil)
}

// overhear answers a correct node's message to a liar.
func (g *game) overhear(from, liar int, message []byte) {
	var m Message
	if !m.Decode(message) {
		return
	}
	level := slices.IndexFunc(g.levels, func(l *Level) bool { return l.Depth == int(m.Depth) && l.Has(from) })
	l, s := g.levels[level], g.stance(level)
	if m.Kind >= KindRound {
		g.tellAs(liar, l, 0, s.swayed|s.mirrored&(1<<from), message)
	} else {
		g.tellAs(liar, l, s.lag[m.Kind], s.help[m.Kind], message)
	}
}

// look makes the moves that follow from the time, and from the nodes' memory.
func (g *game) look() {
	for _, j := range g.plot.jabs {
		if j.at < g.now || j.at >= g.now+lookEvery {
			continue
		}
		l := g.levels[j.level]
		for from := l.First; from < l.First+l.Nodes; from++ {
			if g.players[from] == nil || j.at < d && j.as.has(from) {
				g.tellAs(from, l, j.at-g.now, j.to, bare(l, j.kind))
			}
		}
	}
	for i, l := range g.levels {
		s := g.stance(i)
		if l.Faults > 0 && s.lure > 0 {
			g.lure(l, s)
		}
		if l.Faults > 0 && s.spoil > 0 {
			g.spoil(l, s)
		}
	}
}

// lure defeats quick start, which needs every correct node to be stuck at once.
func (g *game) lure(l *Level, s *stance) {
	victim, stuck := -1, 0
	for _, c := range g.players[l.First:][:l.Nodes] {
		if c == nil {
			continue
		}
		in, now := c.node.instances[l.Depth], c.local()
		switch soon := now.Add(s.lure); {
		case in.stuck(now):
			victim, stuck = c.self, stuck+1
		case in.aux.active.running(soon), in.aux.state == auxRun && in.aux.timer.running(soon):
			return
		}
	}
	if stuck > l.Faults {
		g.tell(l, 0, ^nodeSet(0), bare(l, KindStuck))
		g.tell(l, d, 1<<victim, bare(l, KindStart))
	}
}

// spoil has a block pulse at the last moment of a quiet window, if it is the liars' to command.
func (g *game) spoil(l *Level, s *stance) {
	for h, block := range l.Blocks {
		ripe := slices.ContainsFunc(g.players[l.First:][:l.Nodes], func(c *player) bool {
			if c == nil || !s.victims.has(c.self) {
				return false
			}
			in, now := c.node.instances[l.Depth], c.local()
			return in.aux.armed && !in.aux.active.running(now.Add(l.Tvote+s.spoil)) && !in.voters[h].active && !in.validator.holds[h].running(now)
		})
		if !ripe {
			continue
		}
		g.tell(block.Level, 0, ^nodeSet(0), bare(block.Level, KindLead))
		for _, liar := range g.liars() {
			if block.Has(liar) {
				g.tellAs(liar, l, 0, s.witnesses, bare(l, KindBlock))
				g.tellAs(liar, l, d, s.victims, bare(l, KindVote0+Kind(h)))
			}
		}
	}
}
