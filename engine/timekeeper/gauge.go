package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// gaugeWanders are the oscillators that a gauge tries, as the variance that the
// rate gains each second: from a crystal to an OCXO.
var gaugeWanders = [...]float64{1, 1e-2, 1e-4, 1e-6}

// longestUpset is how many surprising readings in a row make a step of the references.
const longestUpset = 8

// gauge measures this node's oscillator against the references, for as long as
// that oscillator turns out to be worth averaging: of several filters, it takes
// the stiffest that agrees with the nimbler ones.
type gauge struct {
	filters [len(gaugeWanders)]filter
	started bool
	upsets  uint8
	rate    float64
}

// take is given the references' reading and rate, and the noise of each.
func (g *gauge) take(free timebase.Free, reading timebase.PHC, rate, noise, rateNoise float64) {
	at, offset, first := int64(free), int64(reading)-int64(free), &g.filters[0]
	if since := time.Duration(at - first.at); !g.started || since < 0 || since > time.Hour || !g.sound() {
		*g = gauge{started: true, rate: rate}
		for i := range g.filters {
			g.filters[i] = newFilter(at, offset, noise*noise, 10*rateNoise)
			g.filters[i].rate = rate
		}
		return
	} else if since < time.Second {
		return
	}
	for i := range g.filters {
		g.filters[i].advance(at, gaugeWanders[i])
	}
	surprise := func(f *filter) float64 { return float64(offset-f.origin) - f.offset }
	if within(surprise(first), 4*math.Sqrt(first.offsetVariance+noise*noise)) {
		g.upsets = 0
	} else if g.upsets++; g.upsets >= longestUpset {
		g.upsets = 0
		for i := range g.filters {
			g.filters[i].origin, g.filters[i].offset = offset, 0
			g.filters[i].loosen()
		}
	}
	for i := range g.filters {
		f := &g.filters[i]
		if g.upsets == 0 {
			f.correct(surprise(f), noise*noise)
		}
		if !within(f.rate-rate, 4*rateNoise) {
			f.rate, f.rateVariance, f.covariance = rate, rateNoise*rateNoise, 0
			f.origin, f.offset, f.offsetVariance = offset, 0, noise*noise
		}
		rate, rateNoise = f.rate, math.Sqrt(f.rateVariance)
	}
	g.rate = rate
}

func (g *gauge) sound() bool {
	for i := range g.filters {
		if !g.filters[i].sound() {
			return false
		}
	}
	return within(g.rate, 1e8)
}
