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
	// strikesOut impossible measurements in a row mean that the estimate is what is wrong.
	strikesOut = 3
	// referenceReach is a surprise that is learnt from however unlikely it seems,
	// since a reference may be noisier than expected.
	referenceReach = 50 * microsecond
	// The oscillator is taken to wander by at least calmWander ppb² a second, and
	// worse is forgotten in wanderMemory seconds.
	calmWander, wanderMemory, mostWander = 2.0, 10.0, 1e6
)

// receiver tracks this node's own reference against free-running time.
type receiver struct {
	filter
	samples uint8 // stops at its maximum; 0 means that there is no estimate
	strikes uint8
	read    stopwatch
	wander  float64
	// lean is the recent mean of the surprises, in standard deviations. It stays
	// near zero unless the filter is too stiff.
	lean float64
	// scatter is the variance of one reading, judged from the change between
	// two surprises, which a lagging estimate does not inflate.
	scatter, lastSurprise float64
}

// report takes what the device has seen of a reference of this kind.
func (r *receiver) report(now timebase.Local, kind ReferenceKind, seen *device.Report, sc *scales, rateRange float64) {
	if kind == NoReference || !seen.Valid || !sc.known || sc.blind || !inRange(seen.System) {
		return
	}
	if r.samples > 0 && (!r.sound() || r.at > int64(sc.free(now.Add(time.Second)))) {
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
		about = int64(at) + r.origin + whole(r.offsetAt(int64(at)))
	}
	r.take(now, at, timebase.TAI(time.Duration(about).Round(time.Second)), 30, rateRange)
}

// take adds a reading, whose noise is expected to be about the given size.
func (r *receiver) take(now timebase.Local, at timebase.Free, reading timebase.TAI, noise, rateRange float64) {
	offset := int64(reading) - int64(at)
	if r.samples == 0 {
		*r = receiver{filter: newFilter(int64(at), offset, noise*noise, rateRange), samples: 1, wander: calmWander, scatter: noise * noise}
		r.read.start(now)
		return
	}
	dt := seconds(int64(at) - r.at)
	r.advance(int64(at), r.wander)
	surprise := float64(offset-r.origin) - r.offset
	if !within(shrink(surprise, referenceReach), 8*math.Sqrt(r.offsetVariance+r.scatter)) {
		if r.strikes++; r.strikes >= strikesOut {
			r.samples = 0
		}
		return
	}
	r.adapt(surprise, dt)
	// An outlier has no more pull than a surprise of three standard deviations.
	total := r.offsetVariance + r.scatter
	r.correct(surprise, r.scatter+total*max(math.Abs(surprise)/math.Sqrt(total)/3-1, 0))
	r.strikes, r.samples = 0, min(r.samples, math.MaxUint8-1)+1
	r.read.start(now)
}

// adapt learns the reference's noise, and makes the filter nimbler while the
// surprises keep to one side: gradually, or at once if they are large.
func (r *receiver) adapt(surprise, dt float64) {
	deviation := math.Sqrt(r.offsetVariance + r.scatter)
	score, last := surprise/deviation, r.lastSurprise/deviation
	if r.offsetVariance < 16*r.scatter {
		change := surprise - r.lastSurprise
		r.scatter += (min(max(change*change/2, 4), 10*r.scatter) - r.scatter) / 16
	}
	r.lastSurprise = surprise
	r.lean += (clamp(score, 3) - r.lean) / 8
	switch {
	case score*last > 0 && math.Abs(last) > 2.5 && math.Abs(score) > max(math.Abs(last), 3.5):
		r.wander *= 8
		r.offsetVariance += surprise * surprise / 4
		r.rateVariance += surprise * surprise / 16 / max(dt*dt, 1)
	case math.Abs(r.lean) > 0.9 && score*r.lean > 0:
		r.wander *= 1.6
	default:
		r.wander /= 1 + dt/wanderMemory
	}
	r.wander = min(max(r.wander, calmWander), mostWander)
}

// against is the reference less the agreed clock.
func (r *receiver) against(now timebase.Local, free timebase.Free, clock *timescale) (offset float64, ok bool) {
	if r.samples < enoughSamples || !r.read.recent(referenceStale, now) || !r.sound() {
		return 0, false
	}
	offset = float64(int64(free)+r.origin-int64(clock.read(free))) + r.offsetAt(int64(free))
	return offset, math.Abs(offset) < farthest
}

func (r *receiver) sound() bool {
	return r.filter.sound() && r.strikes < strikesOut && between(r.wander, calmWander, mostWander) && within(r.lean, 3) &&
		between(r.scatter, 1, 1e20) && within(r.lastSurprise, 1e20)
}
