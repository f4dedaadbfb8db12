package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// calibratorWanders are the oscillators that a calibrator tries, as the variance that the
// rate gains each second: from a crystal to an OCXO.
var calibratorWanders = [...]float64{1, 1e-2, 1e-4, 1e-6}

// stepOutliers is how many outliers in a row make a step of the references.
const stepOutliers = 8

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
	if since := time.Duration(at - first.at); !c.started || since < 0 || since > time.Hour || !c.valid() {
		*c = calibrator{started: true, rate: rate}
		for i := range c.filters {
			c.filters[i] = newFilter(at, offset, noise*noise, 10*rateNoise)
			c.filters[i].rate = rate
		}
		return
	} else if since < time.Second {
		return
	}
	for i := range c.filters {
		c.filters[i].advance(at, calibratorWanders[i])
	}
	residual := func(f *filter) float64 { return float64(offset-f.origin) - f.offset }
	if within(residual(first), 4*math.Sqrt(first.offsetVariance+noise*noise)) {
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
		if !within(f.rate-rate, 4*rateNoise) {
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
	return within(c.rate, 1e8)
}
