package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// crossWander, in ppb² a second, is assumed between the processor's oscillator and
	// the PHC's. It is generous: reports are frequent, and nothing precise rests on them.
	crossWander = 400.0
	// A reading's error is even within its uncertainty, whose square is then uniformVariances of its variance.
	uniformVariances = 3
	// The uncertainty grows by at most uncertaintyRise times at each report. One slow
	// reading says little about the filtered estimate.
	uncertaintyRise = 1.1
	// A reading is a jump if it is off by leastJump ns and jumpRate ppb of the time since
	// the last, beyond its errors. A false one costs the lock, so both are above what heat can do.
	leastJump, jumpRate = microsecond, 2e3
	// Jumps within missMemory of each other are in a row. That spans many reports.
	missMemory = 2 * time.Second
	// Local time is carried forward once the dispersion at the next report is within
	// readyDispersion ns and readyUncertainties of a reading. Only a known rate gives that.
	readyDispersion, readyUncertainties = microsecond, 16
)

// timescales relates the three clocks of one node, from the device's reports.
type timescales struct {
	known  bool // a valid report has come
	ready  bool // and another, so that Local can be carried forward
	unread bool // the PHC has jumped, and has not been read since
	era    uint32
	// misses counts the reports that showed a jump, each soon after the last. If
	// they keep coming, it is the estimate of the rate that is wrong.
	misses uint8
	missed stopwatch
	// cross is Free less Local.
	cross       filter
	uncertainty float64
	// phc is the PHC at its present frequency, and before at the one before,
	// which a late stamp may need.
	phc, before line
}

func (s *timescales) free(t timebase.Local) timebase.Free {
	return timebase.Free(int64(t) + s.cross.origin + roundToInt(s.cross.offsetAt(int64(t))))
}

func (s *timescales) freeOfPHC(t timebase.PHC) timebase.Free {
	if t < s.phc.reading {
		return s.before.when(t)
	}
	return s.phc.when(t)
}

// dispersion bounds the error of free.
func (s *timescales) dispersion(t timebase.Local) float64 {
	dt := math.Abs(seconds(int64(t) - s.cross.at))
	return s.uncertainty + sureDeviations*math.Sqrt(s.cross.varianceAfter(dt, crossWander))
}

// update takes a report, and tells whether the PHC has jumped. Free-running time
// is carried across a jump by local time.
func (s *timescales) update(r *device.Report, rateRange float64) (jumped bool) {
	if s.known && r.Era != s.era {
		s.unread, jumped = true, true
	}
	s.era = r.Era
	if s.known && !s.unread && r.FrequencyPPB != s.phc.rate {
		s.before = s.phc
		s.phc = s.phc.turned(s.phc.when(max(r.Since, s.phc.reading)), r.FrequencyPPB)
	}
	if !r.Valid || !inRange(r.PHC) || s.known && int64(r.Local) < s.cross.at {
		return jumped
	}

	uncertainty := math.Abs(float64(r.Uncertainty))
	variance := 1 + uncertainty*uncertainty/uniformVariances
	if !s.known {
		*s = timescales{known: true, era: r.Era, uncertainty: uncertainty}
		s.cross = newFilter(int64(r.Local), 0, variance, rateRange)
		s.restartPHC(r)
		return false
	}
	s.uncertainty = min(uncertainty, uncertaintyRise*s.uncertainty+1)
	if s.unread {
		s.restartPHC(r)
		return jumped
	}

	tolerance := leastJump + 2*uncertainty + 2*s.dispersion(r.Local) + jumpRate*seconds(int64(r.Local)-s.cross.at)
	residual := float64(s.freeOfPHC(r.PHC) - s.free(r.Local))
	if !within(residual, tolerance) {
		if !s.missed.recent(missMemory, r.Local) {
			s.misses = 0
		}
		s.missed.start(r.Local)
		if s.misses++; s.misses >= maxOutliers {
			s.cross = newFilter(int64(r.Local), int64(s.free(r.Local))-int64(r.Local), variance, rateRange)
			s.misses, s.ready = 0, false
		}
		s.restartPHC(r)
		return true
	}
	s.cross.advance(int64(r.Local), crossWander)
	s.cross.correct(residual, variance)
	s.ready = s.ready || s.dispersion(r.Local.Add(device.ReportInterval)) < readyDispersion+readyUncertainties*s.uncertainty
	return false
}

func (s *timescales) restartPHC(r *device.Report) {
	s.phc = line{at: s.free(r.Local), reading: r.PHC, rate: r.FrequencyPPB}
	s.before, s.unread = s.phc, false
}

func (s *timescales) valid(now timebase.Local) bool {
	if !s.known {
		return !s.ready
	}
	return s.cross.valid() && s.cross.at >= 0 && s.cross.at <= int64(now) && inRange(s.free(now)) &&
		between(s.uncertainty, 0, saneDelay) && s.phc.valid() && s.before.valid()
}
