package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// referenceStale is how long a reference outlives its last reading. Some
	// drivers lose an edge whenever the clock is read.
	referenceStale = 4500 * time.Millisecond
	// maxOutliers impossible measurements in a row mean that the estimate is what is wrong.
	maxOutliers = 3
	// referenceReach is a residual that is learnt from however unlikely it seems,
	// since a reference may be noisier than expected.
	referenceReach = 50 * microsecond
	// The oscillator is taken to wander by at least leastRefclockWander ppb² a second, and
	// worse is forgotten in refclockWanderMemory seconds.
	leastRefclockWander, refclockWanderMemory, mostRefclockWander = 2.0, 10.0, 1e6
)

// refclock tracks this node's own reference against free-running time.
type refclock struct {
	filter
	samples  uint8 // stops at its maximum; 0 means that there is no estimate
	outliers uint8
	read     stopwatch
	wander   float64
	// bias is the recent mean of the residuals, in standard deviations. It stays
	// near zero unless the filter is too narrow.
	bias float64
	// jitter is the variance of one reading, judged from the change between
	// two residuals, which a lagging estimate does not inflate.
	jitter, lastResidual float64
}

// report takes what the device has seen of a reference of this kind.
func (r *refclock) report(now timebase.Local, kind ReferenceKind, seen *device.Report, sc *timescales, rateRange float64) {
	if kind == NoReference || !seen.Valid || !sc.known || sc.unread || !inRange(seen.System) {
		return
	}
	if r.samples > 0 && (!r.valid() || r.at > int64(sc.free(now.Add(time.Second)))) {
		r.samples = 0
	}
	if kind == SystemReference {
		if at := sc.freeOfPHC(seen.PHC); !seen.SystemUnsure && (r.samples == 0 || int64(at)-r.at > int64(device.ReportInterval/2)) {
			r.take(now, at, seen.System, 100+math.Abs(float64(seen.Uncertainty)), rateRange)
		}
		return
	}

	// A stale event may be repeated for ever.
	age := time.Duration(seen.PHC - seen.Pulse)
	if !seen.HasPulse || age < -time.Millisecond || age > 2*time.Second {
		return
	}
	at := sc.freeOfPHC(seen.Pulse)
	if r.samples > 0 && int64(at)-r.at < int64(time.Second/2) {
		return
	}
	about := int64(seen.System) - int64(age)
	if seen.SystemUnsure {
		if r.samples < enoughSamples {
			return
		}
		about = int64(at) + r.origin + roundToInt(r.offsetAt(int64(at)))
	}
	r.take(now, at, timebase.TAI(time.Duration(about).Round(time.Second)), 30, rateRange)
}

// take adds a reading, whose noise is expected to be about the given size.
func (r *refclock) take(now timebase.Local, at timebase.Free, reading timebase.TAI, noise, rateRange float64) {
	offset := int64(reading) - int64(at)
	if r.samples == 0 {
		*r = refclock{filter: newFilter(int64(at), offset, noise*noise, rateRange), samples: 1, wander: leastRefclockWander, jitter: noise * noise}
		r.read.start(now)
		return
	}
	dt := seconds(int64(at) - r.at)
	r.advance(int64(at), r.wander)
	residual := float64(offset-r.origin) - r.offset
	if !within(towardZero(residual, referenceReach), 8*math.Sqrt(r.offsetVariance+r.jitter)) {
		if r.outliers++; r.outliers >= maxOutliers {
			r.samples = 0
		}
		return
	}
	r.adapt(residual, dt)
	// An outlier moves the estimate no more than a residual of three standard deviations.
	total := r.offsetVariance + r.jitter
	r.correct(residual, r.jitter+total*max(math.Abs(residual)/math.Sqrt(total)/3-1, 0))
	r.outliers, r.samples = 0, min(r.samples, math.MaxUint8-1)+1
	r.read.start(now)
}

// adapt learns the reference's noise, and widens the filter while the
// residuals keep to one side: gradually, or at once if they are large.
func (r *refclock) adapt(residual, dt float64) {
	deviation := math.Sqrt(r.offsetVariance + r.jitter)
	score, last := residual/deviation, r.lastResidual/deviation
	if r.offsetVariance < 16*r.jitter {
		change := residual - r.lastResidual
		r.jitter += (min(max(change*change/2, 4), 10*r.jitter) - r.jitter) / 16
	}
	r.lastResidual = residual
	r.bias += (clamp(score, 3) - r.bias) / 8
	switch {
	case score*last > 0 && math.Abs(last) > 2.5 && math.Abs(score) > max(math.Abs(last), 3.5):
		r.wander *= 8
		r.offsetVariance += residual * residual / 4
		r.rateVariance += residual * residual / 16 / max(dt*dt, 1)
	case math.Abs(r.bias) > 0.9 && score*r.bias > 0:
		r.wander *= 1.6
	default:
		r.wander /= 1 + dt/refclockWanderMemory
	}
	r.wander = min(max(r.wander, leastRefclockWander), mostRefclockWander)
}

// against is the reference less the agreed clock.
func (r *refclock) against(now timebase.Local, free timebase.Free, clock *agreedClock) (offset float64, ok bool) {
	if r.samples < enoughSamples || !r.read.recent(referenceStale, now) || !r.valid() {
		return 0, false
	}
	offset = float64(int64(free)+r.origin-int64(clock.read(free))) + r.offsetAt(int64(free))
	return offset, math.Abs(offset) < maxTime
}

func (r *refclock) valid() bool {
	return r.filter.valid() && r.outliers < maxOutliers && between(r.wander, leastRefclockWander, mostRefclockWander) && within(r.bias, 3) &&
		between(r.jitter, 1, 1e20) && within(r.lastResidual, 1e20)
}
