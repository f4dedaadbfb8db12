package timekeeper

import "github.com/pulseapp/pulseapp/internal/base/timebase"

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
	return l.reading + timebase.PHC(at-l.at) + timebase.PHC(roundToInt(l.gain(at)))
}

// when is the inverse of read.
func (l *line) when(reading timebase.PHC) timebase.Free {
	run := reading - l.reading
	return l.at + timebase.Free(run) - timebase.Free(roundToInt((l.fraction+l.rate*seconds(run))/(1+l.rate*ppb)))
}

// turned returns a line that meets l at the given time, and goes on at another rate.
func (l *line) turned(at timebase.Free, rate float64) line {
	gain := l.gain(at)
	return line{at, l.read(at), gain - float64(roundToInt(gain)), rate}
}

func (l *line) checksum() int64 { return checksum(int64(l.at), int64(l.reading), l.fraction, l.rate) }

func (l *line) valid() bool {
	return inRange(l.at) && inRange(l.reading) && within(l.fraction, 1) && within(l.rate, saneFrequency)
}

// maxShifted, in ns, leaves a shifted line more than a year to run before maxTime.
const maxShifted = 0.99 * maxTime

// shift moves a line, unless that would take it out of range.
func (l *line) shift(by float64) {
	if within(float64(l.reading)+by, maxShifted) {
		exact := l.fraction + by
		l.reading, l.fraction = l.reading+timebase.PHC(roundToInt(exact)), exact-float64(roundToInt(exact))
	}
}

// ahead is how far a line is ahead of another, to a fraction of a nanosecond.
func (l *line) ahead(other *line, at timebase.Free) float64 {
	return float64(int64(l.reading-other.reading)-int64(l.at-other.at)) + l.gain(at) - other.gain(at)
}
