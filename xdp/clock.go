package xdp

import (
	"math"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// A rate taken over this long is good to a part in a million.
	rateBaselineNS = 10e6
	// Time daemons slew by at most 10%: anything faster was a step.
	maxSlew = 0.11
	// A clock that strays from its rate by more than this was stepped or re-steered.
	strayNS, strayRate = 1000, 20e-6
	// A stamp older than this is no use to anyone, and more likely a wrong one.
	maxAgeNS = 60e9
)

// anchor is one instant on a steered clock and on the raw one.
type anchor struct{ steered, raw int64 }

// converter moves stamps to CLOCK_MONOTONIC_RAW from a clock that the host's
// time daemon steers: the kernel stamps with CLOCK_REALTIME, and XDP with
// CLOCK_MONOTONIC. An offset alone would not do: at 100 ppm, a stamp that waited
// a millisecond would be 100 ns off.
type converter struct {
	system system
	clock  int32

	latest, base anchor
	rate         float64 // what the raw clock gains on the steered one
	// Between the anchor before this one and this one, the clock did something
	// unforeseen, so nothing stamped earlier can be placed exactly.
	trusted int64
}

func newConverter(s system, clock int32) converter {
	c := converter{system: s, clock: clock}
	c.latest = c.read()
	c.base = c.latest
	return c
}

// read brackets the steered clock between two readings of the raw one. All three
// are the same call, so the middle is unbiased. The narrowest bracket is the one
// that no interrupt or cache miss fell into.
func (c *converter) read() anchor {
	var best anchor
	narrowest := int64(math.MaxInt64)
	before := c.system.now(unix.CLOCK_MONOTONIC_RAW)
	for range 3 {
		steered := c.system.now(c.clock)
		after := c.system.now(unix.CLOCK_MONOTONIC_RAW)
		if width := after - before; width < narrowest {
			narrowest, best = width, anchor{steered, before + width/2}
		}
		before = after
	}
	return best
}

func (c *converter) project(steered int64) int64 {
	elapsed := steered - c.latest.steered
	return c.latest.raw + elapsed + int64(float64(elapsed)*c.rate)
}

func (c *converter) refresh() {
	next := c.read()
	stray := math.Abs(float64(next.raw - c.project(next.steered)))
	if stray > strayNS+strayRate*float64(next.raw-c.latest.raw) {
		c.trusted = next.raw
	}
	c.latest = next
	if raw := next.raw - c.base.raw; raw >= rateBaselineNS {
		steered := next.steered - c.base.steered
		if rate := float64(raw-steered) / float64(steered); math.Abs(rate) <= maxSlew {
			c.rate = rate
		}
		c.base = next
	}
}

// convert takes a stamp that has just been collected. It fails if the clock
// was stepped since about then.
func (c *converter) convert(steered int64) (timebase.Host, bool) {
	c.refresh()
	raw := c.project(steered)
	return timebase.Host(raw), raw >= c.trusted && raw <= c.latest.raw && c.latest.raw-raw < maxAgeNS
}
