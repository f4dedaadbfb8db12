package timekeeper

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func TestColdStartTakesTheSystemsTimeInOneStep(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		for n := 1; n <= 7; n++ {
			c := newCluster(t, n, hardware, func(m *member) { m.systemError = time.Duration(m.cfg.Self) * time.Millisecond })
			c.run(5 * time.Second)
			c.wantLocked()
			c.wantSkew(20 * tight)
			for _, m := range c.members {
				if len(m.steps) != 1 || m.offset().Abs() > 7*time.Millisecond {
					t.Errorf("n = %d: steps of %v left a clock %v from the true time", n, m.steps, m.offset())
				}
			}
			c.run(10 * time.Second)
			c.wantSkew(tight)
		}
	})
}

func TestRestartKeepsTheDevicesTimeAndDisturbsNobody(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		for _, n := range []int{2, 3, 4} {
			c := lockedCluster(t, n, hardware, nil)
			m, frequency := c.members[0], c.members[0].state.FrequencyPPB
			m.systemError = time.Hour
			m.restart()
			c.run(5 * time.Second)
			c.wantLocked()
			c.wantUndisturbed(c.members...)
			c.wantSkew(10 * tight)
			if first := m.commands[0]; first.Action == device.Steer && math.Abs(first.FrequencyPPB-frequency) > 1000 {
				t.Errorf("n = %d: the restart moved the frequency from %g to %g", n, frequency, first.FrequencyPPB)
			}
		}
	})
}

func TestLearntFrequencyIsRestoredBeforeAnyPeerIsHeard(t *testing.T) {
	c := newCluster(t, 4, true, func(m *member) { m.cfg.FrequencyPPB, m.cfg.HasFrequency = 12345, true })
	c.cutOff(0)
	c.run(time.Second)
	if got := c.members[0].state.FrequencyPPB; got != 12345 {
		t.Errorf("the frequency is %g", got)
	}
}

func TestPinsLeftRunningAreStoppedBeforeTheClockMoves(t *testing.T) {
	c := newCluster(t, 4, true, func(m *member) { m.state.Pins = true })
	c.run(5 * time.Second)
	if first := c.members[0].commands[0]; first.Action != device.PinsOff {
		t.Errorf("the first command is %+v", first)
	}
}

func TestStepThatMissesIsMeasuredAgainBeforeTheLock(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		c := newCluster(t, 4, hardware, func(m *member) {
			m.stepMiss = time.Duration(m.cfg.Self-1) * 4800 * time.Microsecond / 2
		})
		for c.now < 7*time.Second {
			c.run(50 * time.Millisecond)
			if !slices.ContainsFunc(c.members, func(m *member) bool { return !m.state.Pins }) {
				c.wantSkew(10 * tight)
			}
		}
		c.wantLocked()
	})
}

func TestClockThatRefusesNeverLocksAndHarmsNobody(t *testing.T) {
	c := newCluster(t, 4, true, func(m *member) {
		if m.cfg.Self == 0 {
			// It even reads the right time, at the right rate.
			m.refuses, m.ahead = true, 0
		}
		m.oscillatorPPB = 0
	})
	c.run(30 * time.Second)
	if m := c.members[0]; len(m.states) > 0 || m.state.Pins {
		t.Errorf("it went through %v, and has pins %v", m.states, m.state.Pins)
	}
	if states := c.members[1].states; !slices.Equal(states, []State{Locked}) {
		t.Errorf("a peer went through %v", states)
	}
}

func TestClockThatStopsRespondingLosesItsLock(t *testing.T) {
	for name, fail := range map[string]func(*member){
		"refuses":    func(m *member) { m.refuses, m.state.FrequencyPPB = true, m.state.FrequencyPPB+20 },
		"unreadable": func(m *member) { m.reporting = func(r *device.Report) { r.Valid = false } },
	} {
		c := lockedCluster(t, 4, true, nil)
		m := c.members[0]
		m.turn()
		fail(m)
		c.run(time.Minute)
		if !slices.Equal(m.states, []State{Holdover, Acquiring}) || m.state.Pins {
			t.Errorf("%s: it went through %v, and has pins %v", name, m.states, m.state.Pins)
		}
		c.wantUndisturbed(c.members[1:]...)
	}
}

func TestSlowLostAndUnreadableCallsCostNoEdge(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		c := lockedCluster(t, 4, hardware, func(m *member) {
			m.latency = 73 * time.Millisecond
			m.loses = func(device.Command) bool { return m.random.IntN(10) == 0 }
			m.reporting = func(r *device.Report) {
				switch m.random.IntN(8) {
				case 0:
					r.Valid, r.Local, r.PHC = false, 0, 0
				case 1:
					r.Uncertainty = 36 * time.Millisecond
					r.PHC += timebase.PHC(m.random.Int64N(int64(r.Uncertainty)))
				}
			}
		})
		c.run(60 * time.Second)
		c.wantUndisturbed(c.members...)
		c.wantSkew(2 * tight)
	})
}

func TestJumpDropsTheLockAndLeavesPeersAlone(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		for _, by := range []time.Duration{-37 * time.Second, 5 * time.Millisecond, -20 * time.Microsecond} {
			for _, noticed := range []bool{true, false} {
				c := lockedCluster(t, 4, hardware, nil)
				m := c.members[2]
				if noticed {
					m.jump(by)
					m.state.FrequencyPPB = 0
				} else {
					m.ahead += by
				}
				c.runUnchecked(device.ReportInterval, nil)
				if m.state.Pins || m.status().State != Acquiring {
					t.Fatalf("after a jump of %v: %+v", by, m.status())
				}
				c.run(5 * time.Second)
				c.wantLocked()
				c.run(10 * time.Second)
				c.wantSkew(tight)
				c.wantUndisturbed(c.members[0], c.members[1], c.members[3])
			}
		}
	})
}

func TestLateAndLostStampsAreCountedAndNeverPaired(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	var frames int
	c.members[0].stamping = func(*timebase.Stamp) time.Duration {
		// Every other frame is a received one, whose lateness is ignored.
		if frames++; frames <= 12 {
			return []time.Duration{time.Second, time.Hour}[frames%2]
		}
		return 0
	}
	for range 50 {
		c.run(100 * time.Millisecond)
		c.wantSkew(50 * time.Nanosecond)
	}
	if s := c.members[0].status(); s.LateStamps == 0 || s.LostStamps == 0 || s.LateStamps+s.LostStamps != 6 {
		t.Errorf("of 6 stamps, %d are late and %d lost", s.LateStamps, s.LostStamps)
	}
}

func TestStampsOfMixedSourcesLeaveTheHardwaresPrecision(t *testing.T) {
	c := lockedCluster(t, 4, true, func(m *member) {
		m.stamping = func(s *timebase.Stamp) time.Duration {
			if m.random.IntN(10) == 0 {
				*s = timebase.Stamp{Source: timebase.Kernel, Local: m.local()}
			}
			return 0
		}
	})
	c.run(20 * time.Second)
	c.wantSkew(80 * time.Nanosecond)
	if limit := c.members[0].status().Limit; limit != hardwareLimit {
		t.Errorf("the limit is %v", limit)
	}
}

func TestRealClockLocksWithoutAnyStamps(t *testing.T) {
	c := lockedCluster(t, 4, true, func(m *member) {
		m.stamping = func(s *timebase.Stamp) time.Duration {
			*s = timebase.Stamp{}
			return 0
		}
	})
	c.wantSkew(time.Microsecond)
	if limit := c.members[0].status().Limit; limit != softwareLimit {
		t.Errorf("the limit is %v", limit)
	}
}

func TestEdgeFollowsEachBeatWhileTheClockIsStepped(t *testing.T) {
	const lead, period = 200 * time.Millisecond, 510 * time.Millisecond
	for phase := time.Duration(0); phase < period; phase += 30 * time.Millisecond {
		c := newCluster(t, 4, true, func(m *member) {
			m.cfg.Output, m.cfg.Lead = OutputBeat, lead
			m.latency, m.stepMiss = 40*time.Millisecond, 4*time.Millisecond
		})
		m := c.members[0]
		var beats []time.Duration
		c.after(phase, func() {
			c.every(period, func() { beats = append(beats, c.now); m.k.Beat(m.local()) })
		})
		c.run(8 * time.Second)
		if len(m.steps) == 0 || len(m.edges) < len(beats)-1 {
			t.Fatalf("%d steps, and %d edges for %d beats", len(m.steps), len(m.edges), len(beats))
		}
		for i, edge := range m.edges {
			if off := edge - beats[i] - lead; off.Abs() > 250*time.Microsecond {
				t.Fatalf("edge %d is %v off", i, off)
			}
		}
	}
}
