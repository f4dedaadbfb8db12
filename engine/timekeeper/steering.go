package timekeeper

import "math"

// Time constants, in seconds.
const (
	hardwarePhaseTime, softwarePhaseTime = 0.1, 0.5
	hardwareRateTime, softwareRateTime   = 0.2, 0.5
	// slewLasts is about how long a slew goes on, and meanSlewTime what it is averaged over.
	slewLasts, meanSlewTime = 0.17, 2.0
	// pullTime is what the offset is averaged over before the others are told of it.
	pullTime = 0.25
	// The approach to a goal closes its distance in approachTime, and takes up its rate in matchTime.
	approachTime, matchTime = 3.0, 1.0
)

const (
	// acquiringCreep bounds, in ppb, how fast an acquiring clock follows an offset
	// that is not proven, and so how fast a lopsided path can carry it off.
	acquiringCreep = 200e3
	// leastPull, in ppb a second, keeps a cluster of quiet oscillators by its flywheels.
	leastPull = 8.0
	// maxReferenceSlew is the fastest that the cluster closes on its references, in ppb.
	maxReferenceSlew = 50e3
)

// goal is where the cluster as a whole is to go: to its references, or else to its flywheels.
type goal struct{ offset, rate float64 }

// correction is what one round does to the agreed clock.
type correction struct{ shift, base, slew float64 }

// steering keeps the agreed clock with the others, and moves it towards the
// goal as they all do. Phase and rate are each agreed on by themselves, since
// the peers' rates are measured directly.
type steering struct {
	offset float64 // the others' clock less ours, in the last round
	// pull is the offset's recent mean, and meanSlew the slew's.
	pull, meanSlew float64
}

// limits are what steering may do.
type limits struct {
	// gently is set if the goal is the flywheels, and is near.
	hardware, gently bool
	maxSlew          float64
	// slowest and fastest bound the rate that is aimed for.
	slowest, fastest float64
}

// follow is a round of a node whose clock others rely on. Liars can bias the
// agreement by the noise in every round, and the pull to the goal takes that out again.
func (st *steering) follow(s *settings, v view, to goal, within limits, dt float64) correction {
	phaseTime, rateTime := softwarePhaseTime, softwareRateTime
	if within.hardware {
		phaseTime, rateTime = hardwarePhaseTime, hardwareRateTime
	}
	st.offset = v.mean(offsetOf, noiseOf)
	st.pull += (st.offset - st.pull) * min(dt/s.slowest(pullTime), 1)
	// On lopsided paths, or with liars' help, every node can find the others ahead.
	// Following that would close no distance, and only carry the cluster off.
	common := shrink(v.midpoint(func(s *sighting) float64 { return s.pull }), v.ofQuorum(noiseOf))
	slew := clamp((st.offset-common)/s.slowest(phaseTime), within.maxSlew)
	st.meanSlew += (slew - st.meanSlew) * dt / meanSlewTime

	// The approach starts braking in time, since the pull is limited.
	base, most := v.own().base, s.pull(within.maxSlew)
	if within.gently {
		// Liars can show each node another flywheel, so it pulls only hard enough to beat their bias.
		most = min(most, max(1.5*v.ofQuorum(rateNoiseOf)/rateTime, leastPull))
	}
	approach := clamp(to.offset/approachTime, min(math.Sqrt(most*math.Abs(to.offset)), maxReferenceSlew))
	aim := min(max(to.rate+approach, within.slowest), within.fastest)
	pull := clamp((aim-base-st.meanSlew)/s.slowest(matchTime), most)
	return correction{base: base + dt*(pull+rateOffset(v, within.maxSlew)/s.slowest(rateTime)), slew: slew}
}

// converge is a round of a node that owes nobody anything. The proven part of
// its offset is taken at once; that never leads outside the correct clocks.
// A rate is pulled among the oscillators' by at most anchor.
func (st *steering) converge(s *settings, v view, maxSlew, anchor, dt float64) correction {
	*st = steering{offset: v.midpoint(offsetOf)}
	proven, gain := v.midpoint(provenOffset), min(dt/s.slowest(0), 0.5)
	base := v.own().base + rateOffset(v, maxSlew)*gain
	low, high := v.trimmed(func(s *sighting) float64 { return s.oscillator })
	return correction{
		shift: proven + clamp((st.offset-proven)*gain, acquiringCreep*dt),
		base:  base + clamp(min(max(base, low), high)-base, anchor)*gain,
	}
}

// rateOffset is the others' base rate, less our own. A young estimate counts
// only for what it proves.
func rateOffset(v view, maxSlew float64) float64 {
	base := v.own().base
	return v.mean(
		func(s *sighting) float64 { return shrink(s.base-base, max(2*s.rateNoise-maxSlew/2, 0)) },
		func(s *sighting) float64 { return min(s.rateNoise, maxSlew/4) })
}

// coast is a round without steering.
func (st *steering) coast() { st.pull, st.meanSlew = 0, 0 }

func (st *steering) sound() bool {
	return within(st.meanSlew, 1e7) && within(st.pull, 1e20) && within(st.offset, 1e20)
}
