package timekeeper

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// timescale is the agreed time, as a line over free-running time. It runs at
// base, plus the slew that closes an offset.
type timescale struct {
	line
	base float64
}

// move shifts the clock, and lets it run on at base plus slew.
func (t *timescale) move(free timebase.Free, shift, slew float64) {
	t.line = t.turned(free, t.base+slew)
	t.shift(shift)
}

// shift moves a line, unless that would take it out of range.
func (l *line) shift(by float64) {
	if within(float64(l.reading)+by, 0.99*farthest) {
		exact := l.fraction + by
		l.reading, l.fraction = l.reading+timebase.PHC(whole(exact)), exact-float64(whole(exact))
	}
}

// ahead is how far a line is ahead of another, to a fraction of a nanosecond.
func (l *line) ahead(other *line, at timebase.Free) float64 {
	return float64(int64(l.reading-other.reading)-int64(l.at-other.at)) + l.gain(at) - other.gain(at)
}
