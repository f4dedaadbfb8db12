package testlab

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// taiLessUTC is what the lab's own leap-second table says at the start.
const taiLessUTC = 37 * time.Second

func newClock(path string, s *scenario.Scenario, node int) (*phc.TestBench, error) {
	clock, random := s.Clocks.Each[node], rand.New(rand.NewPCG(s.Seed, uint64(node)))
	// A software oscillator turns every 17 s, by about as much as a random walk would in that time.
	wander := min(s.Clocks.WanderPPB*math.Sqrt(17), s.DriftPPM*1000)
	drift := clock.DriftPPM
	if room := s.DriftPPM - wander/1000; math.Abs(drift) <= s.DriftPPM {
		drift = min(max(drift, -room), room)
	}
	return phc.NewTestBench(path, phc.Oscillator{
		Offset: time.Duration(random.Int64N(int64(1000 * time.Hour))), DriftPPM: drift, WanderPPB: wander, Seed: random.Uint64(),
	}, taiLessUTC+clock.Offset)
}

// leaps returns the times of the run at which a second is inserted: the first
// whole second of the system clock after each Leap event.
func (c *Cluster) leaps() []time.Duration {
	var times []time.Duration
	for _, e := range c.scenario.Timeline {
		if e.Action == scenario.Leap {
			times = append(times, c.nextSecond(e.At))
		}
	}
	return times
}

// nextSecond is the first time after at that is a whole second of true TAI.
func (c *Cluster) nextSecond(at time.Duration) time.Duration {
	return at + time.Second - (time.Duration(c.epoch)+at)%time.Second
}

// writeLeapTable gives the nodes a table of the lab's own, so that a run does
// not depend on the machine's and can have a leap second.
func (c *Cluster) writeLeapTable() error {
	const ntpToUnix, start2017 = 2208988800, 3692217600
	offset := int64(taiLessUTC / time.Second)
	ntp := func(at time.Duration) int64 { return (int64(c.epoch)+int64(at))/1e9 - offset + ntpToUnix }
	text := fmt.Sprintf("#@ %d\n%d %d\n", ntp(365*24*time.Hour), start2017, offset)
	for _, at := range c.leaps() {
		text += fmt.Sprintln(ntp(at), offset+1)
		offset++
	}
	return os.WriteFile(c.leapFile(), []byte(text), 0o644)
}

// outside is what a node's clock is fed from the world.
type outside struct {
	systemError time.Duration
	pulse       phc.Pulse
}

// driveClocks brings each node's system clock and reference pulse up to date.
func (c *Cluster) driveClocks() error {
	c.conditions.mu.Lock()
	defer c.conditions.mu.Unlock()
	if c.conditions.fed == nil {
		c.conditions.fed = make([]outside, len(c.Nodes))
	}
	for i, n := range c.Nodes {
		want := c.outsideAt(i, c.Now())
		if want == c.conditions.fed[i] {
			continue
		}
		if err := cmp.Or(n.Clock.SetSystemError(want.systemError), n.Clock.SetPulse(want.pulse)); err != nil {
			return fmt.Errorf("%s: %w", n.Name, err)
		}
		c.conditions.fed[i] = want
	}
	return nil
}

func (c *Cluster) outsideAt(node int, now time.Duration) outside {
	s := c.scenario
	o := outside{systemError: s.Clocks.Each[node].SystemOffset}
	for _, at := range c.leaps() {
		if now >= at {
			o.systemError -= time.Second
		}
	}
	i := slices.IndexFunc(s.References.Holders, func(r scenario.Reference) bool { return r.Node == node })
	if i < 0 {
		return o
	}
	// The receiver sets its host's system clock too, which numbers its seconds.
	r := s.References.Holders[i]
	o.systemError += r.Error(now)
	if r.Kind != timekeeper.PulseReference || c.conditions.unreferenced[node] > 0 {
		return o
	}
	// A pulse marks each time at which the reference reads a whole second.
	var from time.Duration
	if now < r.From {
		r = scenario.Reference{}
	} else {
		from = r.From
	}
	rate := 1 + r.RampPPB*1e-9
	wait := c.nextSecond(from+r.Offset) - (from + r.Offset)
	o.pulse = phc.Pulse{At: c.start + timebase.Host(from+time.Duration(float64(wait)/rate)), LatePPB: 1e9/rate - 1e9}
	return o
}
