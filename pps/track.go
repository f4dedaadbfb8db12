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

// track predicts the clock from local time, to tell when something else has moved it.
type track struct {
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

	slips slips
}

func (t *track) predict(local timebase.Local, ppb float64) timebase.PHC {
	elapsed := local - t.from
	gainPPB := ppb + t.ratePPB + ppb*t.ratePPB*1e-9
	return t.time + timebase.PHC(elapsed) + timebase.PHC(math.Round(float64(elapsed)*gainPPB*1e-9))
}

// upset reports whether a reading shows a reset or a jump, and how far off it is.
func (t *track) upset(local timebase.Local, sample phc.Sample, ppb float64) (time.Duration, bool) {
	if !t.known {
		return 0, t.local != 0 && sample.Resets != t.resets
	}
	rateErrorPPB := unknownRatePPB
	if t.hasRate {
		rateErrorPPB = t.rateErrorPPB + rateChangePPB
	}
	allowed := float64(leastJump) + 2*(t.slackNS+float64(sample.Uncertainty)) +
		float64(local-t.local)*(rateErrorPPB+t.doubtPPB)*1e-9
	jump := time.Duration(sample.PHC - t.predict(local, ppb))
	if t.hasRate && t.doubtPPB == 0 {
		t.slips.take(t, local, float64(jump), float64(sample.Uncertainty))
	}
	return jump, sample.Resets != t.resets || math.Abs(float64(jump)) > allowed || sample.Suspect && t.slips.lately(local)
}

// follow takes a reading as the new starting point.
func (t *track) follow(local timebase.Local, sample phc.Sample, ppb float64) {
	uncertainty := float64(sample.Uncertainty)
	span := local.Sub(t.windowStart)
	if t.known {
		t.missNS += float64(sample.PHC - t.predict(local, ppb))
		t.noiseNS += float64(local-t.local) * t.doubtPPB * 1e-9
		if span >= rateWindow {
			t.ratePPB += t.missNS / span.Seconds()
			t.rateErrorPPB = (t.noiseNS + uncertainty) / span.Seconds()
			t.hasRate = true
		}
	}
	if !t.known || span >= rateWindow {
		t.windowStart, t.missNS, t.noiseNS = local, 0, uncertainty
	}
	t.known, t.resets, t.local = true, sample.Resets, local
	t.from, t.time, t.slackNS = local, sample.PHC, uncertainty
}

// turn notes a change of frequency, and returns the clock's reading at that instant.
func (t *track) turn(local timebase.Local, fromPPB, toPPB float64) timebase.PHC {
	t.time, t.from = t.predict(local, fromPPB), local
	slack := math.Abs(toPPB-fromPPB)*slowestCall.Seconds() + float64(local-t.local)*t.doubtPPB*1e-9
	t.slackNS += slack
	t.noiseNS += slack
	t.doubtPPB = 0
	return t.time
}

// doubt notes a change of frequency that failed.
func (t *track) doubt(changePPB float64) {
	t.doubtPPB = max(t.doubtPPB, math.Abs(changePPB))
}
