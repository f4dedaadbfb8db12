package phc

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Oscillator is an imperfect crystal, as a pure function of host time. The zero
// value is a perfect one.
type Oscillator struct {
	Offset   time.Duration // not negative
	DriftPPM float64
	// WanderPPB is the most that the frequency strays from DriftPPM. It moves in
	// a straight line to a new random value every 17 s.
	WanderPPB float64
	Seed      uint64
}

const (
	knotBits = 34
	knotSpan = 1 << knotBits
)

// Local returns the oscillator's reading at a host time. It never runs backwards.
func (o Oscillator) Local(h timebase.Host) timebase.Local {
	return timebase.Local(int64(h) + int64(o.Offset) + int64(math.Floor(o.gain(h))))
}

// Host returns the first host time at which the oscillator reads l or more.
// Times too far off to matter, such as timebase.Never, give the greatest host time.
func (o Oscillator) Host(l timebase.Local) timebase.Host {
	if l > math.MaxInt64/2 {
		return math.MaxInt64
	}
	elapsed := max(l, 0) - timebase.Local(o.Offset)
	h := timebase.Host(elapsed) - timebase.Host(float64(elapsed)*o.DriftPPM/(1e6+o.DriftPPM))
	return firstReaching(h, int64(max(l, 0)), func(h timebase.Host) int64 { return int64(o.Local(h)) })
}

// gain is how far the oscillator has run ahead of the host, in nanoseconds.
func (o Oscillator) gain(h timebase.Host) float64 {
	gain := float64(h) * o.DriftPPM * 1e-6
	if o.WanderPPB == 0 {
		return gain
	}
	// A quadratic B-spline through random knots: its slope is continuous, and
	// it needs no history.
	k := uint64(h >> knotBits)
	u := float64(h&(knotSpan-1)) / knotSpan
	spline := o.knot(k)*(1-u)*(1-u)/2 + o.knot(k+1)*(0.5+u*(1-u)) + o.knot(k+2)*u*u/2
	return gain + spline*o.WanderPPB*1e-9*knotSpan
}

// knot hashes k into [-0.5, 0.5) with the SplitMix64 finaliser.
func (o Oscillator) knot(k uint64) float64 {
	x := o.Seed*0xd1342543de82ef95 + k*0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return float64((x^x>>31)>>11)/(1<<53) - 0.5
}

// firstReaching inverts a clock that never runs backwards and whose rate is
// within a few percent of the host's, starting from a guess.
func firstReaching(h timebase.Host, target int64, read func(timebase.Host) int64) timebase.Host {
	miss := target - read(h)
	for miss > 2 || miss < -2 {
		h += timebase.Host(miss)
		miss = target - read(h)
	}
	for read(h) < target {
		h++
	}
	for read(h-1) >= target {
		h--
	}
	return h
}
