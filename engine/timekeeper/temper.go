package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// probation is how long an oscillator that left its envelope is taken for a crystal.
	probation = time.Hour
	// calming is how long a node must have been by its goal before it promises to
	// stay by its flywheel. By then that has its rate to well under 1 ppb.
	calming = 45 * time.Second
	// lasting is how long a thing must be seen for, to be no passing upset.
	lasting = 5 * time.Second
	// settling is how long after a lock the clock may still be closing an offset of its own.
	settling = 20 * time.Second
	// haste is how many times faster than usual a node steers while far from its references.
	haste = 10
	// hasteBeyond is that distance, in seconds at the usual slew.
	hasteBeyond = 200
)

// temper judges how much a node can promise of its clock.
type temper struct {
	// unsteady is set for the probation after a breach of the oscillator's envelope.
	unsteady bool
	breach   stopwatch
	// near runs while the goal is near, and restless while the paths show the oscillator moving.
	near, restless stopwatch
	// hasty runs while it wants to steer faster than usual.
	hasty stopwatch
	// restrained is set while it must not go to a far goal, because a member may be
	// relying on a calm promise. far runs meanwhile, and freed is set once that is over.
	restrained, freed bool
	far               stopwatch
}

// kind is what an oscillator counts as.
func (t *temper) kind(declared Oscillator) Oscillator {
	if t.unsteady {
		return Crystal
	}
	return declared
}

// watch looks for a breach of the envelope: a flywheel that runs away though it
// learns, or more drift or wander on the paths to more than f peers than the kinds can make.
// It needs a quorum, and a clock that has settled.
func (t *temper) watch(now timebase.Local, v view, e *envelope) {
	most := 100 * (e.wander + e.jump*e.jump + e.fastest*e.fastest)
	t.restless.keep(v.count(func(s *sighting) bool { return (s.wander > most || s.drift > 2*e.fastest) && s.flags&Unsteady == 0 }) > v.faults, now)
	// At the fastest change of rate, the lead settles at pace² times that.
	pace := e.baseline / 4
	if t.restless.past(2*lasting, now) || math.Abs(v.own().lead) > 2*e.slack+2*e.fastest*pace*pace {
		t.breach.start(now)
	}
}

// weigh takes the distance to the goal, and the difference from its rate. Any
// node's calm promise lasts for at most grant, or until all are released. Haste
// ends only near the goal, where the usual pull can still brake.
func (t *temper) weigh(now timebase.Local, offset, rate, maxSlew float64, e *envelope, grant time.Duration, released bool) {
	t.unsteady = t.breach.recent(probation, now)
	t.near.keep(within(offset, e.slack/2) && within(rate, maxSlew/2), now)
	t.far.keep(!t.near.running, now)
	t.freed = t.freed && !t.near.past(calming/2, now) || released && t.far.past(lasting, now) || t.far.past(grant+lasting, now)
	t.restrained = grant > 0 && t.far.running && !t.freed
	distant := !within(offset, hasteBeyond*maxSlew) || !within(rate, 10*maxSlew)
	arrived := within(offset, maxSlew) && within(rate, maxSlew/2)
	t.hasty.keep(!t.restrained && (distant || t.hasty.running && !arrived), now)
}

// calm reports whether the node can promise that, or will in so long.
func (t *temper) calm(now timebase.Local, in time.Duration) bool {
	return !t.unsteady && t.near.past(calming-in, now)
}
