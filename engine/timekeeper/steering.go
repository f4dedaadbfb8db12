package timekeeper

import "math"

// Time constants, in seconds.
const (
	// The loops are quick, since the paths' filters have done the averaging, and any
	// lag shows as skew under heat. Software stamps leave more noise to be smoothed.
	hardwarePhaseTime, softwarePhaseTime = 0.1, 0.5
	hardwareRateTime, softwareRateTime   = 0.2, 0.5
	// slewLasts is about how long a slew goes on, and meanSlewTime what it is averaged
	// over: long enough to leave only what lasts, which the PHC is given as a rate.
	slewLasts, meanSlewTime = 0.17, 2.0
	// meanOffsetTime is what the offset is averaged over before the others are told of it.
	// That is a few rounds, so that one round's noise is not passed on.
	meanOffsetTime = 0.25
	// The approach to a goal closes its distance in approachTime, and takes up its rate in
	// matchTime. Each is a few times slower than the loop inside it, lest they ring.
	approachTime, matchTime = 3.0, 1.0
)

const (
	// acquiringCreep bounds, in ppb, how fast an acquiring clock follows an offset
	// that is not proven, and so how fast an asymmetric path can carry it off.
	acquiringCreep = 200e3
	// leastRateChange, in ppb a second, keeps a cluster of quiet oscillators by its flywheels.
	leastRateChange = 8.0
	// maxReferenceSlew is the fastest that the cluster closes on its references, in ppb.
	// More would arrive sooner, and be harder for whatever follows the pins.
	maxReferenceSlew = 50e3
	// The rate is moved towards the flywheels by up to biasMargin times what liars can
	// bias it by. Less would lose to them, and more would pass on more of their lies.
	biasMargin = 1.5
	// mostGain is the largest share of an offset that is closed in one round. The peers
	// move too, and with more two of them would pass each other.
	mostGain = 0.5
	// A rate's noise counts for at most one part in rateNoiseParts of the limit on the
	// slew. Beyond that, rateOffset takes the noise off the value instead.
	rateNoiseParts = 4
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
	// meanOffset is the offset's recent mean, and meanSlew the slew's.
	meanOffset, meanSlew float64
}

// limits are what steering may do.
type limits struct {
	// gently is set if the goal is the flywheels, and is near.
	hardware, gently bool
	maxSlew          float64
	// aims bounds the rate that is aimed for, and rates the one that the clock is given.
	aims, rates band
}

// follow is a round of a node whose clock others rely on. Liars can bias the
// agreement by the noise in every round, and the approach to the goal takes that out again.
func (st *steering) follow(s *settings, v view, to goal, within limits, dt float64) correction {
	phaseTime, rateTime := softwarePhaseTime, softwareRateTime
	if within.hardware {
		phaseTime, rateTime = hardwarePhaseTime, hardwareRateTime
	}
	st.offset = v.mean(offsetOf, noiseOf)
	st.meanOffset += (st.offset - st.meanOffset) * min(dt/s.slowest(meanOffsetTime), 1)
	// On asymmetric paths, or with liars' help, every node can find the others ahead.
	// Following that would close no distance, and only carry the cluster off.
	common := towardZero(v.midpoint(func(c *candidate) float64 { return c.meanOffset }), v.ofQuorum(noiseOf))
	slew := clamp((st.offset-common)/s.slowest(phaseTime), within.maxSlew)
	st.meanSlew += (slew - st.meanSlew) * dt / meanSlewTime

	// The approach starts braking in time, since the rate can change only so fast.
	base, most := v.own().base, s.maxRateChange(within.maxSlew)
	if within.gently {
		// Liars can show each node another flywheel, so it steers only hard enough to beat their bias.
		most = min(most, max(biasMargin*v.ofQuorum(rateNoiseOf)/rateTime, leastRateChange))
	}
	approach := clamp(to.offset/approachTime, min(math.Sqrt(most*math.Abs(to.offset)), maxReferenceSlew))
	aim := within.aims.nearest(to.rate + approach)
	rateChange := clamp((aim-base-st.meanSlew)/s.slowest(matchTime), most)
	// A liar and a node that is still acquiring could otherwise take the rate anywhere.
	base = within.rates.nearest(base + dt*(rateChange+rateOffset(v, within.maxSlew)/s.slowest(rateTime)))
	return correction{base: base, slew: band{within.rates.low - base, within.rates.high - base}.nearest(slew)}
}

// converge is a round of a node that owes nobody anything. The proven part of
// its offset is taken at once; that never leads outside the correct clocks.
// A rate outside the range of the oscillators' is drawn back by at most centring.
func (st *steering) converge(s *settings, v view, maxSlew, centring, dt float64) correction {
	*st = steering{offset: v.midpoint(offsetOf)}
	proven, gain := v.midpoint(provenOffset), min(dt/s.slowest(0), mostGain)
	base := v.own().base + rateOffset(v, maxSlew)*gain
	centred := v.trimmedAmongAll(func(c *candidate) float64 { return c.oscillator }).nearest(base)
	return correction{
		shift: proven + clamp((st.offset-proven)*gain, acquiringCreep*dt),
		base:  base + clamp(centred-base, centring)*gain,
	}
}

// rateOffset is the others' base rate, less our own. A young estimate counts
// only for what it proves.
func rateOffset(v view, maxSlew float64) float64 {
	base := v.own().base
	return v.mean(
		func(c *candidate) float64 { return towardZero(c.base-base, max(2*c.rateNoise-maxSlew/2, 0)) },
		func(c *candidate) float64 { return min(c.rateNoise, maxSlew/rateNoiseParts) })
}

// coast is a round without steering.
func (st *steering) coast() { st.meanOffset, st.meanSlew = 0, 0 }

func (st *steering) valid() bool {
	return within(st.meanSlew, saneSlew) && within(st.meanOffset, saneNumber) && within(st.offset, saneNumber)
}
