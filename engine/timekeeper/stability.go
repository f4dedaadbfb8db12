package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// probation is how long an oscillator that left its envelope is taken for a crystal.
	// It outlasts a cycle of air conditioning, which would otherwise find it trusted each time.
	probation = time.Hour
	// anchoringTime is how long a node must have been by its goal before it promises to
	// stay by its flywheel. By then that has its rate to well under 1 ppb.
	anchoringTime = 45 * time.Second
	// persistence is how long a thing must be seen for, to be no transient. It
	// outlasts the loops' time constants, and referenceStale.
	persistence = 5 * time.Second
	// settlingTime is how long after a lock the clock may still be closing an offset of its
	// own, which a flywheel must not take for a rate.
	settlingTime = 20 * time.Second
	// fastSlewFactor is how many times faster than usual a node steers while far from its references.
	// It gets there sooner, and holdover is shorter meanwhile.
	fastSlewFactor = 10
	// fastSlewBeyond is that distance, in seconds at the usual slew, and fastSlewRates the
	// difference of rate, in usual slews. What is nearer is reached within minutes anyway.
	fastSlewBeyond, fastSlewRates = 200, 10
	// fastSlewNotice, in units of settings.stale, is how long a node says so first, for
	// the leases on its slower terms to be renewed.
	fastSlewNotice = leaseOverrun + 1
	// breachWander is how many times the envelope's variances a path must show: ten
	// times in deviation, since what a path finds is rough.
	breachWander = 100
)

// stability judges how much a node can promise of its clock.
type stability struct {
	// unstable is set for the probation after a breach of the oscillator's envelope.
	unstable bool
	breach   stopwatch
	// near runs while the goal is near, and wandering while the paths show the oscillator moving.
	near, wandering stopwatch
	// fastSlew runs while it wants to steer faster than usual.
	fastSlew stopwatch
	// restrained is set while it must not go to a far goal, because a member may be
	// relying on an anchored promise. far runs meanwhile, and freed is set once that is over.
	restrained, freed bool
	far               stopwatch
}

// kind is what an oscillator counts as.
func (st *stability) kind(declared Oscillator) Oscillator {
	if st.unstable {
		return Crystal
	}
	return declared
}

// watch looks for a breach of the envelope: a flywheel that runs away though it
// learns, or more drift or wander on the paths to more than f peers than the kinds can make.
// It needs a quorum, and a clock that has settled.
func (st *stability) watch(now timebase.Local, v view, e *envelope) {
	most := breachWander * (e.wander + e.jump*e.jump + e.fastest*e.fastest)
	st.wandering.keep(v.count(func(c *candidate) bool { return (c.wander > most || c.drift > 2*e.fastest) && c.flags&Unstable == 0 }) > v.faults, now)
	// At the fastest change of rate, the lead settles at pace² times that.
	pace := e.baseline / baselineTimeConstants
	if st.wandering.past(2*persistence, now) || math.Abs(v.own().lead) > 2*e.slack+2*e.fastest*pace*pace {
		st.breach.start(now)
	}
}

// update takes the distance to the goal, and the difference from its rate. Any
// node's anchored promise lasts for at most grant, or until all are released. A fast
// slew ends only near the goal, where the usual change of rate can still brake.
func (st *stability) update(now timebase.Local, offset, rate, maxSlew float64, e *envelope, grant time.Duration, released bool) {
	st.unstable = st.breach.recent(probation, now)
	st.near.keep(within(offset, e.slack/2) && within(rate, maxSlew/2), now)
	st.far.keep(!st.near.running, now)
	st.freed = st.freed && !st.near.past(anchoringTime/2, now) || released && st.far.past(persistence, now) || st.far.past(grant+persistence, now)
	st.restrained = grant > 0 && st.far.running && !st.freed
	distant := !within(offset, fastSlewBeyond*maxSlew) || !within(rate, fastSlewRates*maxSlew)
	arrived := within(offset, maxSlew) && within(rate, maxSlew/2)
	st.fastSlew.keep(!st.restrained && (distant || st.fastSlew.running && !arrived), now)
}

// anchored reports whether the node can promise to stay by its flywheel, or will in so long.
func (st *stability) anchored(now timebase.Local, in time.Duration) bool {
	return !st.unstable && st.near.past(anchoringTime-in, now)
}
