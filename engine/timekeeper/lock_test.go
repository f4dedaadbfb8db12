package timekeeper

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func TestHoldoverGrowsTheBoundAndThenSilencesThePins(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		c := lockedCluster(t, 4, hardware, nil)
		m, heal := c.members[0], c.cutOff(0)
		c.run(2 * time.Second)
		for last := m.status(); m.state.Pins; last = m.status() {
			m.turn()
			m.oscillatorPPB += 160 // 10 °C in half a minute
			c.run(time.Second)
			now := m.status()
			promised := last.Bound + time.Duration(last.GrowthPPB) + time.Microsecond
			if now.State == Holdover && (now.Bound <= last.Bound || now.Bound > promised || now.Bound > now.Limit) {
				t.Fatalf("the status went from %+v to %+v", last, now)
			}
		}
		if held := c.now - 20*time.Second; held < 20*time.Second || !slices.Equal(m.states, []State{Holdover, Acquiring}) {
			t.Errorf("went through %v in %v", m.states, held)
		}
		heal()
		c.run(20 * time.Second)
		c.wantLocked()
		c.wantSkew(2 * tight)
		c.wantUndisturbed(c.members[1:]...)
	})
}

func TestYoungEstimatesDoNotCutHoldoverShort(t *testing.T) {
	for measuring := range 12 {
		c := lockedCluster(t, 4, true, nil)
		m := c.members[0]
		for i := range m.k.peers {
			m.k.peers[i].path.samples = 0
		}
		c.run(time.Duration(measuring) * m.cfg.Interval / 2)
		c.cutOff(0)
		c.run(1500 * time.Millisecond)
		c.wantUndisturbed(m)
	}
}

func TestWiderLimitLengthensHoldover(t *testing.T) {
	c := lockedCluster(t, 4, true, func(m *member) { m.cfg.Limit = 10 * time.Millisecond })
	c.cutOff(2)
	c.run(5 * time.Minute)
	c.wantUndisturbed(c.members...)
}

func TestBoundCheckCatchesAnOscillatorThatBreaksTheAssumptions(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	m := c.members[0]
	c.cutOff(0)
	m.turn()
	m.oscillatorPPB += 4000
	var found bool
	c.runUnchecked(10*time.Second, func() {
		_, _, now := c.dishonest()
		found = found || now
	})
	if !found {
		t.Errorf("a skew of %v passed for a bound of %v", c.skew(), m.status().Bound)
	}
}

func TestBoundCoversAnAsymmetricPath(t *testing.T) {
	c := newCluster(t, 2, true, nil)
	c.delay = func(from, _ int) time.Duration { return time.Duration(from) * 20 * time.Microsecond }
	c.run(20 * time.Second)
	c.wantLocked()
	if skew := c.skew(); skew < 9*time.Microsecond {
		t.Errorf("the skew is %v, though half of the asymmetry cannot be seen", skew)
	}
}

func TestDelaysUpToDLeaveItHonestAndStill(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: it runs a cluster many times over")
	}
	delays := map[string]func(c *cluster, from, to int) time.Duration{
		"uniform":  func(c *cluster, _, _ int) time.Duration { return time.Duration(c.random.Int64N(int64(testDelay))) },
		"extremes": func(c *cluster, _, _ int) time.Duration { return testDelay * time.Duration(c.random.IntN(2)) },
		"ring":     func(_ *cluster, from, to int) time.Duration { return testDelay * time.Duration((to-from+4)%4/3) },
		"flipping": func(c *cluster, from, _ int) time.Duration {
			return testDelay * time.Duration((int(c.now/(7*time.Second))+from)%2)
		},
	}
	for name, delay := range delays {
		for _, limit := range []time.Duration{0, 10 * testDelay} {
			t.Run(name+"/"+limit.String(), func(t *testing.T) {
				c := newCluster(t, 4, false, func(m *member) {
					m.cfg.Limit, m.systemError = limit, time.Duration(m.cfg.Self)*year
				})
				c.delay = func(from, to int) time.Duration { return delay(c, from, to) }
				c.run(15 * time.Second)
				for _, m := range c.members {
					m.states, m.steps = nil, nil
				}
				for range 90 {
					c.run(time.Second)
					c.wantSkew(2 * testDelay)
				}
				for _, m := range c.members {
					if len(m.steps) > 0 || slices.Contains(m.states, Acquiring) {
						t.Errorf("node %d stepped by %v and went through %v", m.cfg.Self, m.steps, m.states)
					}
				}
				if limit > 0 {
					c.wantLocked()
				}
			})
		}
	}
}

func TestLastingOneWayDelayEndsInSilenceAndNotInAWrongEdge(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, _ time.Duration) {
		c := lockedCluster(t, 4, hardware, nil)
		usual, m := c.delay, c.members[0]
		c.delay = func(from, to int) time.Duration { return usual(from, to) + time.Duration(from)*testDelay }
		for m.state.Pins && c.now < 10*time.Minute {
			if !slices.ContainsFunc(c.members, func(m *member) bool { return !m.state.Pins }) {
				c.wantSkew(m.status().Limit)
			}
			c.run(100 * time.Millisecond)
		}
		if m.state.Pins {
			t.Errorf("the pins are still on: %+v", m.status())
		}
		c.delay = usual
		c.run(10 * time.Second)
		c.wantLocked()
	})
}

func TestBurstOfLoadIsCoastedThrough(t *testing.T) {
	c := lockedCluster(t, 4, false, nil)
	usual := c.delay
	c.delay = func(from, to int) time.Duration {
		return usual(from, to) + time.Duration(float64(from)*30e3*c.random.ExpFloat64())
	}
	for range 10 {
		c.run(time.Second)
		c.wantSkew(500 * time.Nanosecond)
	}
}

func TestLiarCannotWidenTheBoundAndIsNamed(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	before := c.members[0].status()
	c.liar, c.forge = 3, func(to int, b *Body) bool {
		b.Clock += timebase.PHC(time.Duration(2*to-1) * time.Second)
		b.MaxSlewPPB, b.Flags = 1e6, b.Flags&^Hardware
		return true
	}
	c.run(20 * time.Second)
	m := c.members[0]
	if s := m.status(); s.Bound > before.Bound*5/4 || s.GrowthPPB > before.GrowthPPB*5/4 || s.Limit != before.Limit {
		t.Errorf("the status went from %+v to %+v", before, s)
	}
	honest, lying := m.k.Peer(m.local(), 1), m.k.Peer(m.local(), 3)
	if honest.Trimmed > 0 || lying.Trimmed < 300 || (lying.Offset+time.Second).Abs() > time.Microsecond {
		t.Errorf("the honest peer is %+v, and the liar %+v", honest, lying)
	}
	if (honest.Delay - time.Microsecond).Abs() > 50*time.Nanosecond {
		t.Errorf("the delay is %v", honest.Delay)
	}
}

func TestLiarsUnstampedFramesDoNotWidenTheLimit(t *testing.T) {
	m := lockedCluster(t, 4, true, nil).members[0]
	m.every(time.Millisecond, func() { m.k.Timed(m.local(), 3, 0, sampleBody.Append(nil), timebase.Stamp{}) })
	m.run(3 * time.Second)
	if s := m.status(); s.Limit != hardwareLimit || s.State != Locked {
		t.Errorf("the status is %+v", s)
	}
}

func TestStrayRateIsBroughtBack(t *testing.T) {
	c := lockedCluster(t, 4, true, func(m *member) { m.oscillatorPPB = 0 })
	c.liar, c.forge = 3, func(_ int, b *Body) bool {
		b.Clock, b.BasePPB = b.Clock+10_000, b.BasePPB+1000
		return true
	}
	c.run(time.Minute)
	for _, m := range c.members {
		m.k.apply(m.local(), correction{base: m.k.clock.base + 1000})
		m.k.updateChecksum()
	}
	c.run(10 * time.Minute)
	if rate := c.members[0].status().FrequencyPPB; !within(rate, 100) {
		t.Errorf("the common rate is %g ppb from the oscillators'", rate)
	}
}

func TestEveryExchangeRateLocks(t *testing.T) {
	for _, rate := range []time.Duration{1, 3, 10, 1024} {
		c := newCluster(t, 4, true, func(m *member) { m.cfg.Interval = time.Second / rate })
		c.run(4*time.Second + 80*time.Second/rate)
		c.wantLocked()
		c.wantSkew(100 * time.Nanosecond)
	}
}
