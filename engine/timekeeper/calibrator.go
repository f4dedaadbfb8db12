package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// calibratorWanders are the oscillators that a calibrator tries, as the variance that the
// rate gains each second, in ppb²: from a crystal to an OCXO.
var calibratorWanders = [...]float64{1, 1e-2, 1e-4, 1e-6}

const (
	// stepOutliers is how many outliers in a row, a second apart, make a step of the
	// references. Fewer are skipped, so that a glitch costs none of the averaging.
	stepOutliers = 8
	// startingRateSpread, in deviations of the given rate, is wide enough for the readings to decide.
	startingRateSpread = 10
	// Readings less than calibrationSpacing apart rest on the same pulse, and would count it twice.
	calibrationSpacing = time.Second
	// After longestCalibrationGap the phase says nothing more of the rate.
	longestCalibrationGap = time.Hour
)

// calibrator measures this node's oscillator against the references, for as long as
// that oscillator turns out to be worth averaging: of several filters, it takes
// the narrowest in bandwidth that agrees with the wider ones.
type calibrator struct {
	filters  [len(calibratorWanders)]filter
	started  bool
	outliers uint8
	rate     float64
}

// take is given the references' reading and rate, and the noise of each.
func (c *calibrator) take(free timebase.Free, reading timebase.PHC, rate, noise, rateNoise float64) {
	at, offset, first := int64(free), int64(reading)-int64(free), &c.filters[0]
	if since := time.Duration(at - first.at); !c.started || since < 0 || since > longestCalibrationGap || !c.valid() {
		*c = calibrator{started: true, rate: rate}
		for i := range c.filters {
			c.filters[i] = newFilter(at, offset, noise*noise, startingRateSpread*rateNoise)
			c.filters[i].rate = rate
		}
		return
	} else if since < calibrationSpacing {
		return
	}
	for i := range c.filters {
		c.filters[i].advance(at, calibratorWanders[i])
	}
	residual := func(f *filter) float64 { return float64(offset-f.origin) - f.offset }
	if within(residual(first), sureDeviations*math.Sqrt(first.offsetVariance+noise*noise)) {
		c.outliers = 0
	} else if c.outliers++; c.outliers >= stepOutliers {
		c.outliers = 0
		for i := range c.filters {
			c.filters[i].origin, c.filters[i].offset = offset, 0
			c.filters[i].forgetOffset()
		}
	}
	for i := range c.filters {
		f := &c.filters[i]
		if c.outliers == 0 {
			f.correct(residual(f), noise*noise)
		}
		if !within(f.rate-rate, sureDeviations*rateNoise) {
			f.rate, f.rateVariance, f.covariance = rate, rateNoise*rateNoise, 0
			f.origin, f.offset, f.offsetVariance = offset, 0, noise*noise
		}
		rate, rateNoise = f.rate, math.Sqrt(f.rateVariance)
	}
	c.rate = rate
}

func (c *calibrator) valid() bool {
	for i := range c.filters {
		if !c.filters[i].valid() {
			return false
		}
	}
	return within(c.rate, saneRate)
}
