package timekeeper

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// cable feeds one path with 16 frames a second each way, between two crystals.
type cable struct {
	path
	with   pairing
	random *rand.Rand
	now    float64 // seconds

	offset, rate, drift float64
	floors              [2]float64
	// wait draws a frame's time in a queue. It may be nil.
	wait func(d direction) float64
}

func newCable(seed uint64) *cable {
	s, _ := newSettings(Config{Nodes: 2, MaxDelay: time.Millisecond, Interval: time.Second / 16, DriftPPM: 100})
	c := &cable{with: s.pairing(Crystal, Crystal, true), random: rand.New(rand.NewPCG(seed, 1)), floors: [2]float64{1500, 1500}}
	c.offset, c.rate = 1e9*c.random.Float64(), 200e3*(2*c.random.Float64()-1)
	return c
}

// port waits for frames of up to longest ns, while a draw is below the load.
func (c *cable) port(load, longest float64) (wait float64) {
	for c.random.Float64() < load {
		wait += longest * c.random.Float64()
	}
	return wait
}

// plateau lets one frame in 22 through, and holds the rest for the same time.
func (c *cable) plateau() float64 {
	if c.random.IntN(22) == 0 {
		return 50 * c.random.NormFloat64()
	}
	return 11600
}

func (c *cable) cross(d direction) transit {
	const dt = 1.0 / 32
	c.now += dt
	c.offset += c.rate * dt
	c.rate += c.drift*dt + math.Sqrt(2*dt)*c.random.NormFloat64()
	delay := c.floors[d] + 28*c.random.NormFloat64()
	if c.wait != nil {
		delay += c.wait(d)
	}
	ours := timebase.Free(c.now * 1e9)
	if d == outward {
		return transit{ours, ours + timebase.Free(roundToInt(c.offset+delay))}
	}
	return transit{ours + timebase.Free(roundToInt(c.offset-delay)), ours}
}

// miss is the estimate less the truth.
func (c *cable) miss() float64 {
	return float64(c.origin) + c.estimateAt(int64(c.now*1e9)).offset - c.offset
}

// run returns the RMS and the largest miss, and checks the error bound throughout.
func (c *cable) run(t *testing.T, span float64) (rms, worst float64) {
	t.Helper()
	var count float64
	for end := c.now + span; c.now < end; count++ {
		if c.samples == 0 {
			c.start(c.cross(outward), c.cross(inward), &c.with)
		}
		c.frame(outward, c.cross(outward), &c.with)
		c.frame(inward, c.cross(inward), &c.with)
		if !c.valid() {
			t.Fatalf("at %.2f s the path is invalid: %+v %+v %+v", c.now, c.kalman, c.legs, c.wander)
		}
		if bound, _ := c.errors(0, 0, &c.with); math.Abs(c.miss()) > bound {
			t.Fatalf("at %.2f s it misses by %.0f ns, and claims %.0f", c.now, c.miss(), bound)
		}
		rms, worst = rms+c.miss()*c.miss(), max(worst, math.Abs(c.miss()))
	}
	return math.Sqrt(rms / count), worst
}

func TestPathFindsItsFloorsUnderAnyLoad(t *testing.T) {
	for name, world := range map[string]struct {
		wait func(c *cable, d direction) float64
		rms  float64
	}{
		"idle":               {func(*cable, direction) float64 { return 0 }, 8},
		"80% both ways":      {func(c *cable, _ direction) float64 { return c.port(0.8, 12000) }, 16},
		"90% one way":        {func(c *cable, d direction) float64 { return c.port(0.9*float64(d), 12000) }, 16},
		"jumbo frames":       {func(c *cable, _ direction) float64 { return c.port(0.8, 72000) }, 16},
		"waits in the noise": {func(c *cable, d direction) float64 { return c.port(0.8*float64(d), 51) }, 20},
		"plateau":            {func(c *cable, _ direction) float64 { return c.plateau() }, 70},
		"plateau one way":    {func(c *cable, d direction) float64 { return float64(d) * c.plateau() }, 70},
	} {
		t.Run(name, func(t *testing.T) {
			var sum, top float64
			for seed := range uint64(100) {
				c := newCable(seed)
				c.wait = func(d direction) float64 { return world.wait(c, d) }
				c.run(t, 12)
				rms, _ := c.run(t, 60)
				if sum, top = sum+rms/100, max(top, rms); rms > world.rms {
					t.Errorf("seed %d: %.0f ns RMS, want at most %g", seed, rms, world.rms)
				}
			}
			t.Logf("%.1f ns RMS, at worst %.1f", sum, top)
		})
	}
}

func settledCable(t *testing.T, load float64) *cable {
	c := newCable(1)
	c.wait = func(direction) float64 { return c.port(load, 12000) }
	c.run(t, 30)
	return c
}

func TestNewRouteLeavesTheOffsetAlone(t *testing.T) {
	for _, load := range []float64{0, 0.5} {
		for name, floors := range map[string][2]float64{
			"longer both ways": {6500, 6500}, "longer one way": {6500, 1500}, "shorter both ways": {700, 700}, "longer and shorter": {900, 9000},
		} {
			c := settledCable(t, load)
			for _, route := range [][2]float64{floors, {1500, 1500}} {
				c.floors = route
				if rms, worst := c.run(t, 40); rms > 30 || worst > 80 {
					t.Errorf("%s at %g load, %v: it misses by %.0f ns RMS, and %.0f at worst", name, load, route, rms, worst)
				}
				if delay := (route[0] + route[1]) / 2; !within(c.delay()-delay, 30) {
					t.Errorf("%s at %g load: the delay is %.0f, want %g", name, load, c.delay(), delay)
				}
			}
		}
	}
}

func TestLoadIsNotTakenForANewRoute(t *testing.T) {
	c := settledCable(t, 0)
	c.wait = func(d direction) float64 { return c.port(0.98*float64(d), 12000) }
	if _, worst := c.run(t, 120); worst > 50 || c.legs[inward].floor.shift != 0 {
		t.Errorf("it misses by up to %.0f ns, with a floor shifted by %.0f", worst, c.legs[inward].floor.shift)
	}
}

func TestFloorThatWasHiddenFromTheStartIsTakenUp(t *testing.T) {
	c := newCable(1)
	c.wait = func(d direction) float64 { return 11600 * float64(d) }
	if c.run(t, 30); !within(c.miss()+5800, 50) {
		t.Fatalf("it misses by %.0f ns, though half of the wait cannot be seen", c.miss())
	}
	c.wait = nil
	c.run(t, 6)
	if rms, _ := c.run(t, 10); rms > 20 {
		t.Errorf("it misses by %.0f ns RMS", rms)
	}
}

func TestHeatIsNotTakenForANewRoute(t *testing.T) {
	for seed := range uint64(300) {
		c := newCable(seed)
		age, pause, load := []float64{2, 7, 30}[seed%3], []float64{0, 0.4, 3, 10}[seed/3%4], 0.6*float64(seed/12%2)
		c.wait = func(direction) float64 { return c.port(load, 12000) }
		c.run(t, age)
		c.drift = 340 * float64(1-2*int(seed/24%2))
		for end := c.now + pause; c.now < end; {
			c.cross(outward)
		}
		c.run(t, 20)
		if rms, _ := c.run(t, 10); rms > 40 {
			t.Errorf("seed %d, %g s old, at %g load, after %g s without frames: it misses by %.0f ns RMS: %+v", seed, age, load, pause, rms, c.legs[outward].floor)
		}
	}
}

func TestOneBadStampMovesLittle(t *testing.T) {
	for _, by := range []float64{-400, -1e6, 1e6} {
		c := settledCable(t, 0)
		x := c.cross(outward)
		x.received += timebase.Free(by)
		if c.frame(outward, x, &c.with); !within(c.miss(), 25) {
			t.Errorf("a stamp %g ns off made it miss by %.0f", by, c.miss())
		}
		if _, worst := c.run(t, 10); worst > 30 {
			t.Errorf("after a stamp %g ns off it missed by %.0f", by, worst)
		}
	}
}

func TestAsymmetryIsBelievedOnlyOfAKnownPath(t *testing.T) {
	c := newCable(1)
	for _, step := range []struct {
		span, outward, least, most float64
	}{{5, 1500, 1400, 2000}, {10, 1500, 50, 100}, {10, 2500, 500, 600}} {
		c.floors[outward] = step.outward
		c.run(t, step.span)
		if bound, _ := c.errors(0, 100, &c.with); !between(bound, step.least, step.most) {
			t.Errorf("at %.0f s the bound is %.0f ns, want %g to %g", c.now, bound, step.least, step.most)
		}
	}
}

func TestMatchingHelpsOnlyWhereDelaysHaveSpeeds(t *testing.T) {
	for name, world := range map[string]struct {
		wait func(*rand.Rand) float64
		most float64 // of the coarse estimate's error
	}{
		"two speeds": {func(r *rand.Rand) float64 { return 400 * float64(r.IntN(2)) }, 0.6},
		"none":       {func(r *rand.Rand) float64 { return 300 * (r.ExpFloat64() + r.ExpFloat64()) }, 1.1},
	} {
		c := newCable(1)
		c.with.stamps, c.wait = &softwareStamps, func(direction) float64 { return world.wait(c.random) }
		c.run(t, 15)
		var fine, coarse float64
		for range 600 {
			c.run(t, 0.5)
			fine, coarse = fine+math.Pow(c.miss(), 2), coarse+math.Pow(float64(c.origin)+c.offsetAt(int64(c.now*1e9))-c.offset, 2)
		}
		if ratio := math.Sqrt(fine / coarse); ratio > world.most {
			t.Errorf("%s: matching leaves %.2f of the error", name, ratio)
		}
	}
}

func TestMatchingStillHelpsWhereQueuesLeaveFewFrames(t *testing.T) {
	var fine, coarse float64
	for seed := range uint64(40) {
		c := newCable(seed)
		c.with.stamps = &softwareStamps
		c.wait = func(direction) float64 { return 600 + 200*c.random.NormFloat64() + c.port(0.9, 120e3) }
		c.run(t, 15)
		for range 100 {
			c.run(t, 0.5)
			fine, coarse = fine+math.Pow(c.miss(), 2), coarse+math.Pow(float64(c.origin)+c.offsetAt(int64(c.now*1e9))-c.offset, 2)
		}
	}
	if ratio := math.Sqrt(fine / coarse); ratio > 0.88 {
		t.Errorf("matching leaves %.2f of the error", ratio)
	}
}
