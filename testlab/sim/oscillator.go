package sim

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// ramp is a clock at a constant rate: at the true time from, it read whole + part
// nanoseconds. The reading is kept apart from its fraction because a float
// cannot hold today's date to the nanosecond.
type ramp struct {
	from  time.Duration
	whole int64
	part  float64
	gain  float64 // its rate, less one
}

func (r *ramp) split(at time.Duration) (whole int64, part float64) {
	exact := r.part + float64(at-r.from)*r.gain
	floor := math.Floor(exact)
	return r.whole + int64(at-r.from) + int64(floor), exact - floor
}

func (r *ramp) read(at time.Duration) int64 {
	whole, _ := r.split(at)
	return whole
}

// when returns the first true time at which the clock has reached a reading.
func (r *ramp) when(reading int64) time.Duration {
	ahead := reading - r.whole
	return r.from + time.Duration(ahead) + time.Duration(math.Ceil(-(r.part+float64(ahead)*r.gain)/(1+r.gain)))
}

// turn returns the clock with a new rate from a time on.
func (r *ramp) turn(at time.Duration, gain float64) ramp {
	whole, part := r.split(at)
	return ramp{from: at, whole: whole, part: part, gain: gain}
}

// oscillator is a bare frequency. Only its walk is held within the tolerance:
// the temperature's part is added on top, so that none of it is reflected away.
type oscillator struct {
	walk    float64 // the drift and the random walk, as a gain
	sigma   float64 // of the walk, from one poll to the next
	slope   float64 // per °C
	climate scenario.Climate
}

func newOscillator(m scenario.Model, driftPPM float64, climate scenario.Climate) oscillator {
	return oscillator{
		walk: driftPPM * 1e-6, sigma: m.WanderPPB * 1e-9 * math.Sqrt(pollInterval.Seconds()), slope: m.SlopePPB * 1e-9, climate: climate,
	}
}

// gain returns the mean rate, less one, from a time until the next poll.
func (o *oscillator) gain(from time.Duration) float64 {
	return o.walk + o.slope*o.climate.At(from+pollInterval/2)
}

// wander takes one step of a frequency's random walk, which is reflected at the
// limits of the oscillator's tolerance.
func wander(random *rand.Rand, gain, sigma, limit float64) float64 {
	gain += sigma * random.NormFloat64()
	if over := math.Abs(gain) - limit; over > 0 {
		gain = math.Copysign(max(0, limit-over), gain)
	}
	return gain
}
