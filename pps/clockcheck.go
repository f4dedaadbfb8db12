package pps

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
)

// A false alarm costs the lock, and the peers show up a smaller jump anyway, so
// these margins are generous.
const (
	leastJump = 20 * time.Microsecond
	// unknownRatePPB covers any two crystals, and rateChangePPB their wander.
	unknownRatePPB = 1e7
	rateChangePPB  = 5e4
	// slowestCall is how late a change of frequency may take effect.
	slowestCall = 100 * time.Millisecond
	rateWindow  = time.Second
)

// clockCheck predicts the clock from local time, to tell when something else has
// moved it, as linuxptp's clockcheck does.
type clockCheck struct {
	known  bool // false from a step until the next reading
	resets uint32
	local  timebase.Local // of the last reading

	// The prediction starts from here, and is good to slackNS.
	from    timebase.Local
	time    timebase.PHC
	slackNS float64
	// doubtPPB is a change of frequency that may or may not have happened.
	doubtPPB float64

	// The clock's own oscillator gains ratePPB on local time.
	hasRate               bool
	ratePPB, rateErrorPPB float64
	// What the prediction has missed by since windowStart, and how much of that may be noise.
	windowStart     timebase.Local
	missNS, noiseNS float64

	smallJumps smallJumps
}

func (c *clockCheck) predict(local timebase.Local, ppb float64) timebase.PHC {
	elapsed := local - c.from
	gainPPB := ppb + c.ratePPB + ppb*c.ratePPB*1e-9
	return c.time + timebase.PHC(elapsed) + timebase.PHC(math.Round(float64(elapsed)*gainPPB*1e-9))
}

// disturbed reports whether a reading shows a reset or a jump, and how far off it is.
func (c *clockCheck) disturbed(local timebase.Local, sample phc.Sample, ppb float64) (time.Duration, bool) {
	if !c.known {
		return 0, c.local != 0 && sample.Resets != c.resets
	}
	rateErrorPPB := unknownRatePPB
	if c.hasRate {
		rateErrorPPB = c.rateErrorPPB + rateChangePPB
	}
	allowed := float64(leastJump) + 2*(c.slackNS+float64(sample.Uncertainty)) +
		float64(local-c.local)*(rateErrorPPB+c.doubtPPB)*1e-9
	jump := time.Duration(sample.PHC - c.predict(local, ppb))
	if c.hasRate && c.doubtPPB == 0 {
		c.smallJumps.add(c, local, float64(jump), float64(sample.Uncertainty))
	}
	return jump, sample.Resets != c.resets || math.Abs(float64(jump)) > allowed || sample.Suspect && c.smallJumps.lately(local)
}

// follow takes a reading as the new starting point.
func (c *clockCheck) follow(local timebase.Local, sample phc.Sample, ppb float64) {
	uncertainty := float64(sample.Uncertainty)
	span := local.Sub(c.windowStart)
	if c.known {
		c.missNS += float64(sample.PHC - c.predict(local, ppb))
		c.noiseNS += float64(local-c.local) * c.doubtPPB * 1e-9
		if span >= rateWindow {
			c.ratePPB += c.missNS / span.Seconds()
			c.rateErrorPPB = (c.noiseNS + uncertainty) / span.Seconds()
			c.hasRate = true
		}
	}
	if !c.known || span >= rateWindow {
		c.windowStart, c.missNS, c.noiseNS = local, 0, uncertainty
	}
	c.known, c.resets, c.local = true, sample.Resets, local
	c.from, c.time, c.slackNS = local, sample.PHC, uncertainty
}

// steered notes a change of frequency, and returns the clock's reading at that instant.
func (c *clockCheck) steered(local timebase.Local, fromPPB, toPPB float64) timebase.PHC {
	c.time, c.from = c.predict(local, fromPPB), local
	slack := math.Abs(toPPB-fromPPB)*slowestCall.Seconds() + float64(local-c.local)*c.doubtPPB*1e-9
	c.slackNS += slack
	c.noiseNS += slack
	c.doubtPPB = 0
	return c.time
}

// steerFailed notes a change of frequency that failed.
func (c *clockCheck) steerFailed(changePPB float64) {
	c.doubtPPB = max(c.doubtPPB, math.Abs(changePPB))
}
