package timekeeper

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// sky is what the receivers of a cluster see.
type sky struct {
	dark   bool
	offset time.Duration // the pulses' time less the true time
}

// holding gives the first nodes a receiver each.
func (s *sky) holding(holders int, more func(*member)) func(*member) {
	return func(m *member) {
		m.cfg.References = make([]ReferenceKind, m.cfg.Nodes)
		for i := range holders {
			m.cfg.References[i] = PulseReference
		}
		m.cfg.ReferenceFaults = (holders - 1) / 2
		var last time.Duration
		m.reporting = func(r *device.Report) {
			r.System += timebase.TAI(s.offset)
			age := (testEpoch + m.now + s.offset) % time.Second
			if at := m.now - age; !s.dark && at > last && age < device.ReportInterval {
				rate := compound(m.oscillatorPPB, m.state.FrequencyPPB)
				last, r.HasPulse = at, true
				r.Pulse = r.PHC - timebase.PHC(age) - timebase.PHC(rate*age.Seconds()+10*m.random.NormFloat64())
			}
		}
		if more != nil {
			more(m)
		}
	}
}

func wantOnReference(c *cluster, s *sky) {
	c.t.Helper()
	for _, m := range c.members {
		if off := m.offset() - s.offset; off.Abs() > 100*time.Nanosecond || !m.status().Following {
			c.t.Fatalf("at %v node %d is %v from the references: %+v", c.now, m.cfg.Self, off, m.status())
		}
	}
}

func TestReferenceThatComesLateIsSlewedTo(t *testing.T) {
	s := &sky{dark: true}
	c := lockedCluster(t, 4, true, s.holding(1, func(m *member) {
		m.oscillatorPPB, m.systemError = m.oscillatorPPB/20, time.Millisecond
	}))
	s.dark = false
	for range 360 {
		c.run(time.Second)
		c.wantSkew(100 * time.Nanosecond)
	}
	wantOnReference(c, s)
	c.wantUndisturbed(c.members...)
}

func TestStepToAReferenceAfterTheFirstLockNeedsLeave(t *testing.T) {
	for _, allowed := range []bool{true, false} {
		s := &sky{}
		c := lockedCluster(t, 4, true, s.holding(3, func(m *member) { m.cfg.StepToReference = allowed }))
		s.offset = time.Hour
		c.runUnchecked(30*time.Second, nil)
		if allowed {
			wantOnReference(c, s)
			if steps := c.members[3].steps; len(steps) != 1 {
				t.Errorf("the steps are %v", steps)
			}
			continue
		}
		c.members[0].restart()
		c.run(10 * time.Second)
		c.wantUndisturbed(c.members...)
		if off := c.members[3].status().ReferenceOffset - time.Hour; off.Abs() > time.Millisecond {
			t.Errorf("the status is %v from telling the offset", off)
		}
	}
}

func TestTwoOfThreeReferencesAreFollowedOnlyWhileTheyAgree(t *testing.T) {
	s := &sky{}
	c := lockedCluster(t, 4, true, s.holding(3, nil))
	c.members[0].reporting = nil
	c.run(20 * time.Second)
	wantOnReference(c, s)
	c.members[1].systemError = time.Second
	c.run(20 * time.Second)
	if m := c.members[3]; m.status().Following || m.offset().Abs() > time.Microsecond {
		t.Errorf("it is %v from the true time: %+v", m.offset(), m.status())
	}
}

func TestStaleInputEventAdjustsNothing(t *testing.T) {
	c := lockedCluster(t, 4, true, (&sky{}).holding(1, nil))
	m := c.members[0]
	stale := m.phc() - m.phc()%timebase.PHC(time.Second)
	m.reporting = func(r *device.Report) { r.HasPulse, r.Pulse = true, stale }
	c.run(20 * time.Second)
	c.wantUndisturbed(c.members...)
	if s := m.status(); s.Following || s.References > 0 || m.offset().Abs() > time.Microsecond {
		t.Errorf("it is %v from the true time: %+v", m.offset(), s)
	}
}

func TestPulsesKeepTheirNumbersThroughALeapSecondAndGaps(t *testing.T) {
	s := &sky{}
	c := lockedCluster(t, 4, true, s.holding(1, nil))
	m, receive := c.members[0], c.members[0].reporting
	m.reporting = func(r *device.Report) {
		receive(r)
		r.HasPulse = r.HasPulse && c.now/time.Second%3 == 0
		r.System, r.SystemUnsure = r.System-timebase.TAI(time.Second), true
	}
	for range 30 {
		c.run(time.Second)
		wantOnReference(c, s)
	}
}

func TestNoisySystemClocksAreFollowedAsOne(t *testing.T) {
	c := lockedCluster(t, 4, false, func(m *member) {
		m.cfg.References, m.cfg.ReferenceFaults = slices.Repeat([]ReferenceKind{SystemReference}, 4), 1
		m.systemError = time.Duration(m.cfg.Self*m.cfg.Self-2) * time.Millisecond
		m.reporting = func(r *device.Report) { r.System += timebase.TAI(5e3 * m.random.NormFloat64()) }
	})
	c.run(time.Minute)
	c.wantUndisturbed(c.members...)
	c.wantSkew(500 * time.Nanosecond)
	if m := c.members[0]; (m.offset()-500*time.Microsecond).Abs() > 10*time.Microsecond || !m.status().Following {
		t.Errorf("it is %v from the true time: %+v", m.offset(), m.status())
	}
}
