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
	// maxOutliers impossible measurements in a row mean that the estimate is what is
	// wrong. Fewer may be a glitch, which must not cost it.
	maxOutliers = 3
	// referenceReach, in ns, is a residual that is learnt from however unlikely it seems,
	// since a reference may be noisier than expected.
	referenceReach = 50 * microsecond
	// The oscillator is taken to wander by at least leastRefclockWander ppb² a second, and
	// worse is forgotten in refclockWanderMemory seconds. The least suits a crystal,
	// and at the most the filter follows each reading.
	leastRefclockWander, refclockWanderMemory, mostRefclockWander = 2.0, 10.0, 1e6
)

const (
	// The first guesses at one reading's noise, in ns: a GNSS receiver's pulse, and
	// the system clock beyond the uncertainty of reading it.
	pulseNoise, systemNoise = 30, 100
	// A pulse is new if it is at most oldestPulse old, which lets one report be missed,
	// and closestPulses after the last. It may seem newestPulse ahead of the reading that came with it.
	oldestPulse, newestPulse, closestPulses = 2 * time.Second, time.Millisecond, time.Second / 2
	// huberDeviations is the residual beyond which a reading counts for no more. Normal noise seldom passes it.
	huberDeviations = 3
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
			r.take(now, at, seen.System, systemNoise+math.Abs(float64(seen.Uncertainty)), rateRange)
		}
		return
	}

	// A stale event may be repeated for ever.
	age := time.Duration(seen.PHC - seen.Pulse)
	if !seen.HasPulse || age < -newestPulse || age > oldestPulse {
		return
	}
	at := sc.freeOfPHC(seen.Pulse)
	if r.samples > 0 && int64(at)-r.at < int64(closestPulses) {
		return
	}
	about := int64(seen.System) - int64(age)
	if seen.SystemUnsure {
		if r.samples < enoughSamples {
			return
		}
		about = int64(at) + r.origin + roundToInt(r.offsetAt(int64(at)))
	}
	r.take(now, at, timebase.TAI(time.Duration(about).Round(time.Second)), pulseNoise, rateRange)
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
	if !within(towardZero(residual, referenceReach), wildDeviations*math.Sqrt(r.offsetVariance+r.jitter)) {
		if r.outliers++; r.outliers >= maxOutliers {
			r.samples = 0
		}
		return
	}
	r.adapt(residual, dt)
	// An outlier moves the estimate no more than a residual of huberDeviations.
	total := r.offsetVariance + r.jitter
	r.correct(residual, r.jitter+total*max(math.Abs(residual)/math.Sqrt(total)/huberDeviations-1, 0))
	r.outliers, r.samples = 0, min(r.samples, math.MaxUint8-1)+1
	r.read.start(now)
}

// How a refclock adapts. Quicker figures would lag heat less, and pass on more of the reference's noise.
const (
	// The jitter is averaged over jitterMemory readings, and the bias over biasMemory.
	jitterMemory, biasMemory = 16, 8
	// One reading counts for at least leastJitter ns², a stamp's resolution, and at
	// most mostJitterRise times the jitter so far, so that a glitch does not inflate it.
	leastJitter, mostJitterRise = 4, 10
	// Two growing residuals to one side, beyond these standard deviations, are a sudden change.
	firstAlarm, secondAlarm = 2.5, 3.5
	// That multiplies the wander by suddenRise. The offset is then taken to be off by
	// one part in suddenOffsetParts of the residual, and the rate by one in suddenRateParts a reading.
	suddenRise, suddenOffsetParts, suddenRateParts = 8, 2, 4
	// A bias beyond biasAlarm standard deviations of a reading, which is 3.5 of its
	// own, multiplies the wander by biasRise at each reading that adds to it.
	biasAlarm, biasRise = 0.9, 1.6
)

// adapt learns the reference's noise, and widens the filter while the
// residuals keep to one side: gradually, or at once if they are large.
func (r *refclock) adapt(residual, dt float64) {
	deviation := math.Sqrt(r.offsetVariance + r.jitter)
	score, last := residual/deviation, r.lastResidual/deviation
	if r.offsetVariance < sureDeviations*sureDeviations*r.jitter {
		change := residual - r.lastResidual
		r.jitter += (min(max(change*change/2, leastJitter), mostJitterRise*r.jitter) - r.jitter) / jitterMemory
	}
	r.lastResidual = residual
	r.bias += (clamp(score, huberDeviations) - r.bias) / biasMemory
	switch {
	case score*last > 0 && math.Abs(last) > firstAlarm && math.Abs(score) > max(math.Abs(last), secondAlarm):
		r.wander *= suddenRise
		r.offsetVariance += residual * residual / (suddenOffsetParts * suddenOffsetParts)
		r.rateVariance += residual * residual / (suddenRateParts * suddenRateParts) / max(dt*dt, 1)
	case math.Abs(r.bias) > biasAlarm && score*r.bias > 0:
		r.wander *= biasRise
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
	return r.filter.valid() && r.outliers < maxOutliers && between(r.wander, leastRefclockWander, mostRefclockWander) && within(r.bias, huberDeviations) &&
		between(r.jitter, 1, saneNumber) && within(r.lastResidual, saneNumber)
}
