package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Estimates are float64: offsets in nanoseconds, spans in seconds, and so rates
// in ppb. Absolute times stay in integers, which a float64 could not hold.
const (
	ppb         = 1e-9
	microsecond = 1e3
	millisecond = 1e6
	second      = 1e9
)

// How far out, in standard deviations, a value is no longer put down to noise.
const (
	// sureDeviations is for a decision that later measurements can undo. Normal
	// noise passes it once in 16,000 times.
	sureDeviations = 4
	// boundDeviations is for a bound that is relied on: once in 1.7 million.
	boundDeviations = 5
	// wildDeviations is for noise whose tails may be far from normal.
	wildDeviations = 8
)

// These keep a divisor above zero, and are too small to change any other result.
const (
	tinySpan        = 1e-3  // s
	tinyDeviation   = 1e-9  // ns or ppb
	tinyVariance    = 1e-12 // ns², or its inverse
	tinyInformation = 1e-30 // 1/ns², under a square root
)

func seconds[T ~int64](span T) float64 { return float64(span) * (1 / second) }

func inRange[T ~int64](t T) bool { return t > -maxTime && t < maxTime }

// within is false for NaN, which makes it the test for a damaged number.
func within(x, limit float64) bool { return x >= -limit && x <= limit }

func between(x, low, high float64) bool { return x >= low && x <= high }

// clamp limits x to ±limit, and turns NaN into 0.
func clamp(x, limit float64) float64 {
	switch {
	case within(x, limit):
		return x
	case x > limit:
		return limit
	case x < -limit:
		return -limit
	default:
		return 0
	}
}

// towardZero takes a margin off the size of x: what is left is proven.
func towardZero(x, margin float64) float64 { return x - clamp(x, margin) }

// maxRounded, in ns, is nearly the largest difference of two times, and still fits an int64.
const maxRounded = 1.9 * maxTime

func roundToInt(x float64) int64 { return int64(math.Floor(clamp(x, maxRounded) + 1.0/2)) }

func duration(x float64) time.Duration { return time.Duration(roundToInt(x)) }

// compound is the rate of a clock that gains a on a clock that gains b.
func compound(a, b float64) float64 { return a + b + a*b*ppb }

// checksum makes a word by which damage to its arguments can be told. That of
// zeros is zero.
func checksum(a, b int64, x, y float64) int64 {
	// Multiplying by an odd number loses no bit, and this one spreads them well.
	const odd = 0x1E3779B97F4A7C15
	return ((a*odd+b)*odd+int64(math.Float64bits(x)))*odd + int64(math.Float64bits(y))
}

// stopwatch measures how long something has been so.
type stopwatch struct {
	running bool
	since   timebase.Local
}

func (w *stopwatch) start(now timebase.Local) { *w = stopwatch{true, now} }

// keep runs the stopwatch while the condition holds, and clears it otherwise.
func (w *stopwatch) keep(condition bool, now timebase.Local) {
	if !condition {
		w.running = false
	} else if !w.running || w.since > now || w.since < 0 {
		w.start(now)
	}
}

// past reports whether the stopwatch has run for at least span.
func (w *stopwatch) past(span time.Duration, now timebase.Local) bool {
	return w.running && w.since <= now.Add(-span)
}

// recent reports whether the stopwatch was started within span.
func (w *stopwatch) recent(span time.Duration, now timebase.Local) bool {
	return w.running && w.since.Within(span, now)
}

// band is a range of rates.
type band struct{ low, high float64 }

func everyRate() band { return band{math.Inf(-1), math.Inf(1)} }

func (b band) and(other band) band          { return band{max(b.low, other.low), min(b.high, other.high)} }
func (b band) holds(rate float64) bool      { return between(rate, b.low, b.high) }
func (b band) nearest(rate float64) float64 { return min(max(rate, b.low), b.high) }
