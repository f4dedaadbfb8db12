package adversary

import (
	"slices"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// outcast tries to keep a correct node out of the beat, once it has missed one.
// The rest then need the liars for each tick. So the liars carry them through
// the run, and end it late for half of them: their WAITs make a quorum among
// themselves, and reach the one outside as two halves of at most f.
type outcast struct {
	mute
	*liar
	cliques []clique // by depth
}

// clique is what outcast knows of the nodes that are still in one level's beat.
type clique struct {
	// By node: its last PROPOSE, and how many it has sent in that run.
	proposed  []timebase.Local
	proposals []int
	// lastTick is when to end the run, and early and late the halves that the last one had.
	lastTick    timebase.Local
	early, late []int
}

func init() { register(newOutcast, "outcast") }

func newOutcast(l *liar) tactic {
	o := &outcast{liar: l}
	for range l.path {
		n := len(l.cfg.Peers)
		o.cliques = append(o.cliques, clique{proposed: make([]timebase.Local, n), proposals: make([]int, n), lastTick: timebase.Never})
	}
	return o
}

func among(nodes []int) func(int) bool {
	return func(node int) bool { return slices.Contains(nodes, node) }
}

func (o *outcast) Heard(now timebase.Local, from int, message []byte) {
	var m beat.Message
	level := o.decode(message, &m)
	if level == nil || level.Faults == 0 || o.colluders[from] {
		return
	}
	switch c := &o.cliques[m.Depth]; {
	case m.Kind == beat.KindPulse || m.Kind >= beat.KindRound:
		o.node.Inject(now, from, message)
	case m.Kind == beat.KindWait && slices.Contains(c.late, from):
		o.signal(level, beat.KindWait, among(slices.Concat(c.early, c.late)))
	case m.Kind == beat.KindPropose:
		if !c.proposed[from].Within(level.S0, now) {
			c.proposals[from] = 0
		}
		c.proposed[from] = now
		if c.proposals[from]++; c.proposals[from] <= level.Rounds {
			o.node.Inject(now, from, message)
		} else {
			// By then all who are in the run have proposed, and heard each other.
			c.lastTick = min(c.lastTick, now.Add(3*o.d))
		}
	}
}

func (o *outcast) advance(now timebase.Local) timebase.Local {
	deadline := timebase.Never
	for depth, level := range o.path {
		c := &o.cliques[depth]
		if c.lastTick <= now {
			c.lastTick = timebase.Never
			o.split(now, level, c)
		}
		deadline = min(deadline, c.lastTick)
	}
	return deadline
}

func (o *outcast) split(now timebase.Local, level *beat.Level, c *clique) {
	waiting := slices.DeleteFunc(o.correct(level), func(node int) bool {
		return c.proposals[node] <= level.Rounds || !c.proposed[node].Within(level.S0, now)
	})
	if o.plot.Seed%2 == 0 {
		slices.Reverse(waiting)
	}
	c.early, c.late = waiting[:len(waiting)/2], waiting[len(waiting)/2:]
	o.signal(level, beat.KindPropose, among(c.early))
	// Half of d is left for the delay between the halves.
	o.signalAfter(level.Tquorum-o.d/2, level, beat.KindPropose, among(c.late))
}
