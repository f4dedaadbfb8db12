package timekeeper

import (
	"slices"
	"testing"
	"time"
)

// crash restarts a member from its last checkpoint, with a system clock that is wrong.
func (m *member) crash(change func(*Checkpoint)) {
	m.cfg.Checkpoint, m.systemError = m.status().Checkpoint, 300*time.Millisecond
	if change != nil {
		change(&m.cfg.Checkpoint)
	}
	m.state.Pins = false
	m.restart()
}

func TestEveryNodeResumesFromItsClock(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		c := lockedCluster(t, 4, hardware, nil)
		before := c.members[0].offset()
		for _, m := range c.members {
			m.crash(nil)
		}
		c.run(5 * time.Second)
		c.wantLocked()
		c.wantUndisturbed(c.members...)
		if c.wantSkew(10 * tight); (c.members[0].offset() - before).Abs() > time.Millisecond {
			t.Errorf("the time moved by %v", c.members[0].offset()-before)
		}
	})
}

func TestClockThatWasResetIsNotResumedFrom(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	for _, m := range c.members {
		m.crash(nil)
		m.jump(-37 * time.Second)
	}
	c.run(30 * time.Second)
	if c.wantLocked(); (c.members[0].offset() - 300*time.Millisecond).Abs() > 5*time.Millisecond {
		t.Errorf("the cluster is %v from the true time, and not on its system clocks", c.members[0].offset())
	}
}

// Three machines reboot, and lose their time. The fourth is still pulsing on the old one.
func TestRebootedMajorityWaitsOutTheSurvivor(t *testing.T) {
	for _, cutOff := range []bool{true, false} {
		for _, remembers := range []bool{true, false} {
			c := lockedCluster(t, 4, true, nil)
			if cutOff {
				c.cutOff(3)
			}
			for _, m := range c.members[:3] {
				m.crash(func(earlier *Checkpoint) {
					if *earlier = (Checkpoint{Promised: earlier.Promised}); !remembers {
						earlier.Promised = 0
					}
				})
			}
			var wrong, waited bool
			c.runUnchecked(35*time.Second, func() {
				_, _, found := c.dishonest()
				wrong, waited = wrong || found, waited || c.members[0].status().Waiting > 0
			})
			// Without their promises they lock at once, which only a survivor that hears them can notice.
			if wrong != (cutOff && !remembers) || waited != remembers || c.members[0].status().State != Locked {
				t.Errorf("cut off %v, remembering %v: wrong %v, waited %v, %+v", cutOff, remembers, wrong, waited, c.members[0].status())
			}
		}
	}
}

func TestRebootedNodeRejoinsAtOnceThoughAMemberIsDead(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	c.cutOff(3)
	c.run(3 * time.Second)
	c.members[0].crash(func(earlier *Checkpoint) { *earlier = Checkpoint{Promised: earlier.Promised} })
	c.run(5 * time.Second)
	if c.wantUndisturbed(c.members[1:3]...); c.members[0].status().State != Locked {
		t.Errorf("its status is %+v", c.members[0].status())
	}
}

func TestOnlyARestartOfAllStepsToFarReferences(t *testing.T) {
	for restarted, steps := range map[int]bool{3: false, 4: true} {
		s := &sky{}
		c := lockedCluster(t, 4, true, s.holding(3, nil))
		s.offset = time.Hour
		for _, m := range c.members[:restarted] {
			m.crash(nil)
			m.systemError = 0
		}
		c.run(20 * time.Second)
		if c.wantLocked(); slices.ContainsFunc(c.members, func(m *member) bool { return len(m.steps) > 0 != steps }) {
			t.Errorf("after %d restarts node 0 stepped by %v", restarted, c.members[0].steps)
		}
	}
}

func TestOscillatorThatBreaksItsEnvelopeSaysSo(t *testing.T) {
	c := lockedCluster(t, 4, true, func(m *member) { m.cfg.Oscillators = slices.Repeat([]Oscillator{OCXO}, 4) })
	c.run(2 * time.Minute)
	m := c.members[0]
	if s := m.status(); s.Unstable || !s.Checkpoint.Anchored {
		t.Fatalf("a perfect oscillator has the status %+v", s)
	}
	for range 60 {
		m.turn()
		m.oscillatorPPB += 3
		c.run(time.Second)
	}
	if !m.status().Unstable || c.members[1].status().Unstable {
		t.Fatalf("it has the status %+v, and a peer %+v", m.status(), c.members[1].status())
	}
	c.cutOff(0)
	if c.run(30 * time.Second); m.state.Pins {
		t.Errorf("it holds over for longer than a crystal: %+v", m.status())
	}
}
