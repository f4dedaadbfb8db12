package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// line is a clock that runs at a steady rate against free-running time.
type line struct {
	at       timebase.Free
	reading  timebase.PHC
	fraction float64 // of a nanosecond, so that rounding does not add up
	rate     float64
}

// gain is how far the line has run ahead of free-running time since its start.
func (l *line) gain(at timebase.Free) float64 { return l.fraction + l.rate*seconds(at-l.at) }

func (l *line) read(at timebase.Free) timebase.PHC {
	return l.reading + timebase.PHC(at-l.at) + timebase.PHC(whole(l.gain(at)))
}

// when is the inverse of read.
func (l *line) when(reading timebase.PHC) timebase.Free {
	run := reading - l.reading
	return l.at + timebase.Free(run) - timebase.Free(whole((l.fraction+l.rate*seconds(run))/(1+l.rate*ppb)))
}

// turned returns a line that meets l at the given time, and goes on at another rate.
func (l *line) turned(at timebase.Free, rate float64) line {
	gain := l.gain(at)
	return line{at, l.read(at), gain - float64(whole(gain)), rate}
}

func (l *line) check() int64 { return mix(int64(l.at), int64(l.reading), l.fraction, l.rate) }

func (l *line) sound() bool {
	return inRange(l.at) && inRange(l.reading) && within(l.fraction, 1) && within(l.rate, 5e8)
}

// crossWander is assumed between the processor's oscillator and the PHC's. It
// is generous: reports are frequent, and nothing precise rests on them.
const crossWander = 400.0

// scales relates the three clocks of one node, from the device's reports.
type scales struct {
	known bool // a valid report has come
	ready bool // and another, so that Local can be carried forward
	blind bool // the PHC has jumped, and has not been read since
	era   uint32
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

func (s *scales) free(t timebase.Local) timebase.Free {
	return timebase.Free(int64(t) + s.cross.origin + whole(s.cross.offsetAt(int64(t))))
}

func (s *scales) freeOfPHC(t timebase.PHC) timebase.Free {
	if t < s.phc.reading {
		return s.before.when(t)
	}
	return s.phc.when(t)
}

// doubt bounds the error of free.
func (s *scales) doubt(t timebase.Local) float64 {
	dt := math.Abs(seconds(int64(t) - s.cross.at))
	return s.uncertainty + 4*math.Sqrt(s.cross.varianceAfter(dt, crossWander))
}

// update takes a report, and tells whether the PHC has jumped. Free-running time
// is carried across a jump by local time.
func (s *scales) update(r *device.Report, rateRange float64) (jumped bool) {
	if s.known && r.Era != s.era {
		s.blind, jumped = true, true
	}
	s.era = r.Era
	if s.known && !s.blind && r.FrequencyPPB != s.phc.rate {
		s.before = s.phc
		s.phc = s.phc.turned(s.phc.when(max(r.Since, s.phc.reading)), r.FrequencyPPB)
	}
	if !r.Valid || !inRange(r.PHC) || s.known && int64(r.Local) < s.cross.at {
		return jumped
	}

	uncertainty := math.Abs(float64(r.Uncertainty))
	variance := 1 + uncertainty*uncertainty/3
	if !s.known {
		*s = scales{known: true, era: r.Era, uncertainty: uncertainty}
		s.cross = newFilter(int64(r.Local), 0, variance, rateRange)
		s.anchor(r)
		return false
	}
	// One slow reading says little about the filtered estimate.
	s.uncertainty = min(uncertainty, 1.1*s.uncertainty+1)
	if s.blind {
		s.anchor(r)
		return jumped
	}

	tolerance := microsecond + 2*uncertainty + 2*s.doubt(r.Local) + 2e3*seconds(int64(r.Local)-s.cross.at)
	surprise := float64(s.freeOfPHC(r.PHC) - s.free(r.Local))
	if !within(surprise, tolerance) {
		if !s.missed.recent(2*time.Second, r.Local) {
			s.misses = 0
		}
		s.missed.start(r.Local)
		if s.misses++; s.misses >= strikesOut {
			s.cross = newFilter(int64(r.Local), int64(s.free(r.Local))-int64(r.Local), variance, rateRange)
			s.misses, s.ready = 0, false
		}
		s.anchor(r)
		return true
	}
	s.cross.advance(int64(r.Local), crossWander)
	s.cross.correct(surprise, variance)
	s.ready = s.ready || s.doubt(r.Local.Add(device.ReportInterval)) < microsecond+16*s.uncertainty
	return false
}

func (s *scales) anchor(r *device.Report) {
	s.phc = line{at: s.free(r.Local), reading: r.PHC, rate: r.FrequencyPPB}
	s.before, s.blind = s.phc, false
}

func (s *scales) sound(now timebase.Local) bool {
	if !s.known {
		return !s.ready
	}
	return s.cross.sound() && s.cross.at >= 0 && s.cross.at <= int64(now) && inRange(s.free(now)) &&
		between(s.uncertainty, 0, 1e12) && s.phc.sound() && s.before.sound()
}
