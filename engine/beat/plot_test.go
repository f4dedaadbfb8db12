package beat

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// acts is how many equal parts of the bound a plot treats separately.
const acts = 32

// plot is all that the liars choose for one game.
type plot struct {
	order  []int // the nodes, liars first
	seats  []seat
	delays [acts]delayRule
	// stances is by level.
	stances [][acts]stance
	jabs    []jab
}

// nodeSet has a bit for each node.
type nodeSet uint64

func (s nodeSet) has(node int) bool { return s>>node&1 == 1 }

// seat is a correct node's oscillator and first state.
type seat struct {
	fast    bool
	garbage uint64 // a seed; 0 is a fresh boot
	// left is the share of each long timer that has yet to run, in the order of wind. Garbage
	// seldom has them all at their worst. Below 0 it is left alone.
	left [16]float64
}

func (s *seat) wind(n *Node) {
	left := s.left[:]
	set := func(t *timer, length time.Duration) (done bool) {
		if done = left[0] >= 0; done {
			t.end = timebase.Local(left[0] * float64(length))
		}
		left = left[1:]
		return done
	}
	set(&n.leaf.period, n.leaf.level.X)
	for _, in := range n.instances {
		set(&in.validator.holds[0], in.level.Blocks[0].Tmin)
		set(&in.validator.holds[1], in.level.Blocks[1].Tmin)
		set(&in.validator.mute, in.level.Tmute)
		set(&in.run.divider, in.level.X)
		if set(&in.aux.active, in.level.Tactive) {
			in.aux.armed = true
		}
	}
}

// delayRule makes each frame between correct nodes take all of d, or nothing.
type delayRule struct {
	by   uint8
	slow nodeSet
}

const (
	byReceiver = iota
	bySender
	byLink
	byFrame
	byProgress // slow towards a node that is behind the sender
	delayRules
)

// stance is what the liars do in one level.
type stance struct {
	// They repeat each kind of signal, after a lag, to the nodes that they help with it.
	help [KindRound]nodeSet
	lag  [KindRound]time.Duration
	// They tell the mirrored nodes what those said in a round, and the swayed what the first to speak did.
	mirrored, swayed nodeSet
	// lure is how long before all are stuck one is sent into a run alone. 0 is never.
	lure time.Duration
	// A captured block pulses for the witnesses, and passes at the victims, when one of
	// those will hear it and has this much of Tactive left. 0 is never.
	spoil              time.Duration
	witnesses, victims nodeSet
}

// jab is a signal out of the blue. In the first d it may seem to be from
// anybody, as a frame that was in flight.
type jab struct {
	at    time.Duration
	level int
	kind  Kind
	as    nodeSet
	to    nodeSet
}

// plotter draws plots and changes them.
type plotter struct {
	*rand.Rand
	plan *Plan
}

func (r plotter) fresh() *plot {
	n := r.plan.Top.Nodes
	p := &plot{order: r.Perm(n), seats: make([]seat, n), stances: make([][acts]stance, len(allLevels(r.plan.Top)))}
	for i := range p.seats {
		for j := range p.seats[i].left {
			p.seats[i].left[j] = -1
		}
	}
	for range 10 * n {
		r.change(p, 0)
	}
	return p
}

// variant copies a plot with a few changes, none of them after the game's end.
func (r plotter) variant(old *plot, lasted time.Duration) *plot {
	p := &plot{slices.Clone(old.order), slices.Clone(old.seats), old.delays, slices.Clone(old.stances), slices.Clone(old.jabs)}
	for more := true; more; more = r.IntN(3) > 0 {
		r.change(p, lasted)
	}
	return p
}

func (r plotter) change(p *plot, lasted time.Duration) {
	// Most changes are for the time just before the cluster found step, or for all time.
	at := max(lasted-r.upTo(r.plan.Top.Tactive*2), 0)
	switch r.IntN(4) {
	case 0:
		at = 0
	case 1:
		at = r.upTo(lasted + 1)
	}
	from, to := actAt(r.plan, at), acts
	if r.IntN(2) == 0 && lasted > 0 {
		to = min(from+1+r.IntN(6), acts)
	}
	level := r.IntN(len(p.stances)) >> r.IntN(3) % len(p.stances)
	switch r.IntN(12) {
	case 0:
		i, j := r.IntN(len(p.order)), r.IntN(len(p.order))
		p.order[i], p.order[j] = p.order[j], p.order[i]
	case 1, 2, 3:
		edit, who := r.seatEdit(), r.nodes()
		for i := range p.seats {
			if who.has(i) {
				edit(&p.seats[i])
			}
		}
	case 4:
		rule := delayRule{uint8(r.IntN(delayRules)), r.nodes()}
		for act := from; act < to; act++ {
			p.delays[act] = rule
		}
	case 5:
		if r.IntN(3) == 0 {
			at = r.upTo(d)
		}
		p.jabs = append(p.jabs, jab{at, level, r.kind(), r.nodes(), r.nodes()})
	case 6:
		p.jabs = slices.DeleteFunc(p.jabs, func(jab) bool { return r.IntN(4) == 0 })
	default:
		edit := r.stanceEdit()
		for act := from; act < to; act++ {
			edit(&p.stances[level][act])
		}
	}
}

func (r plotter) seatEdit() func(*seat) {
	which, draw := r.IntN(1+5*(len(r.plan.Path(r.plan.Top.Nodes-1))-1)), r.Uint64()
	left := []float64{-1, 0, 1, 1, r.Float64(), r.Float64()}[r.IntN(6)]
	switch r.IntN(6) {
	case 0:
		return func(s *seat) { s.fast = draw%2 == 0 }
	case 1:
		return func(s *seat) { s.garbage = draw >> 1 * (draw & 1) }
	case 2:
		nudge := r.NormFloat64() / 50
		return func(s *seat) { s.left[which] = min(s.left[which]+nudge, 1) }
	default:
		return func(s *seat) { s.left[which] = left }
	}
}

func (r plotter) stanceEdit() func(*stance) {
	kind, one, other := r.kind(), r.nodes(), r.nodes()
	lag, ahead := r.upTo(6*d)*time.Duration(r.IntN(2)), r.upTo(r.plan.Top.Tcons)
	switch r.IntN(10) {
	case 0:
		return func(s *stance) { *s = stance{} }
	case 1:
		return func(s *stance) {
			s.mirrored = one
			for _, k := range []Kind{KindPulse, KindWait, KindPropose, KindBlock} {
				s.help[k] = one
			}
		}
	case 2:
		return func(s *stance) { s.mirrored, s.swayed = one, other }
	case 3, 4:
		return func(s *stance) { s.lure = ahead }
	case 5, 6:
		return func(s *stance) { s.spoil, s.witnesses, s.victims = ahead, one, other }
	default:
		return func(s *stance) { s.help[kind], s.lag[kind] = one, lag }
	}
}

func (r plotter) upTo(limit time.Duration) time.Duration {
	return time.Duration(r.Int64N(int64(limit)))
}

func (r plotter) kind() Kind { return KindLead + Kind(r.IntN(int(KindRound-KindLead))) }

func (r plotter) nodes() nodeSet {
	one := nodeSet(1) << r.IntN(r.plan.Top.Nodes)
	return []nodeSet{0, ^nodeSet(0), one, ^one, nodeSet(r.Uint64()), nodeSet(r.Uint64())}[r.IntN(6)]
}

func actAt(plan *Plan, at time.Duration) int { return min(int(at/(plan.Bound/acts)), acts-1) }
