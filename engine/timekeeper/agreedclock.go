package timekeeper

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// agreedClock is the agreed time, as a line over free-running time. It runs at
// base, plus the slew that closes an offset.
type agreedClock struct {
	line
	base float64
}

// move shifts the clock, and lets it run on at base plus slew.
func (c *agreedClock) move(free timebase.Free, shift, slew float64) {
	c.line = c.turned(free, c.base+slew)
	c.shift(shift)
}
