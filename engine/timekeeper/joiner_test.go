package timekeeper

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// scatter puts each member's clock somewhere, after all have measured each other.
func scatter(c *cluster, offsets ...time.Duration) {
	for i, by := range offsets {
		m := c.members[i]
		m.k.enter(m.local(), Acquiring, "")
		m.k.apply(m.local(), correction{shift: float64(by), base: m.k.clock.base})
		m.k.updateChecksum()
	}
}

// holdStill keeps acquiring members from moving, except by the riders.
func holdStill(c *cluster, span time.Duration) {
	for end := c.now + span; c.now < end; c.runUnchecked(20*time.Millisecond, nil) {
		for _, m := range c.members {
			m.k.joiner.holdOff.start(m.local())
		}
	}
	for _, m := range c.members {
		m.k.joiner.holdOff = stopwatch{}
	}
}

func agreedClocks(c *cluster) (low, high time.Duration) {
	var offsets []time.Duration
	for _, m := range c.correct() {
		offsets = append(offsets, m.offset()+duration(m.k.gap(m.local())))
	}
	return slices.Min(offsets), slices.Max(offsets)
}

// firstTick starts a run, and returns the correct members' inputs.
func firstTick(c *cluster) (resets []bool, readings []int64) {
	for _, m := range c.members {
		m.k.RunStarts(m.local())
	}
	for _, m := range c.correct() {
		reset, reading := m.k.FirstTick(m.local())
		resets, readings = append(resets, reset), append(readings, reading)
	}
	return resets, readings
}

// evasions are the ways in which a liar can deny a node any proof about it.
var evasions = map[string]func(to int, b *Body) bool{
	"silence": func(int, *Body) bool { return false },
	"wide intervals": func(_ int, b *Body) bool {
		b.Previous -= timebase.Free(30 * testDelay)
		b.EchoReceived += timebase.Free(30 * testDelay)
		b.Epoch += b.Sequence / 64
		return true
	},
}

// Two nodes are near each other and the third is far. With no word from the
// liar, the two can prove neither that n−f clocks are near nor that more than f
// are far, and one apart node is too few for a reset.
func TestLiarCannotKeepANodeBetweenTogetherAndApart(t *testing.T) {
	for name, evade := range evasions {
		for _, byBeat := range []bool{true, false} {
			c := lockedCluster(t, 4, false, nil)
			c.liar, c.forge = 3, evade
			c.run(5 * time.Second)
			scatter(c, 0, 0, year)
			holdStill(c, 300*time.Millisecond)
			if byBeat {
				if resets, _ := firstTick(c); slices.Contains(resets, true) {
					t.Fatalf("%s: the inputs for a reset are %v", name, resets)
				}
			} else {
				c.run(100 * time.Millisecond)
			}
			if low, high := agreedClocks(c); high-low > time.Millisecond || high > time.Second {
				t.Fatalf("%s: the clocks are between %v and %v", name, low, high)
			}
			c.run(5 * time.Second)
			c.wantLocked()
		}
	}
}

func TestJoinNeedsMoreThanFThatAgree(t *testing.T) {
	c := lockedCluster(t, 4, false, nil)
	scatter(c, 0, time.Hour, 2*time.Hour, 3*time.Hour)
	holdStill(c, 300*time.Millisecond)
	m := c.members[0]
	m.k.RunStarts(m.local())
	for _, from := range []int{1, 3} {
		m.k.Message(m.local(), from, AppendFlag(nil, false))
	}
	m.k.FirstTick(m.local())
	if gap := m.k.gap(m.local()); !within(gap, millisecond) {
		t.Errorf("it moved by %v", duration(gap))
	}
}

func TestResetLandsOnTheAgreedReadingPlusTheTimeSince(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	scatter(c, -year, time.Hour, year, 2*year)
	holdStill(c, 300*time.Millisecond)
	resets, readings := firstTick(c)
	if slices.Contains(resets, false) {
		t.Fatalf("the inputs for a reset are %v", resets)
	}
	holdStill(c, time.Second)
	for _, m := range c.members {
		m.k.Decided(m.local(), true, readings[1])
	}
	c.run(5 * time.Second)
	c.wantLocked()
	if off := c.members[0].offset() - time.Hour; off.Abs() > 5*time.Millisecond {
		t.Errorf("the cluster is %v from the agreed reading", off)
	}
}

func TestResetThatNobodyNeedsMovesNothing(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	c.liar, c.forge = 3, func(_ int, b *Body) bool { b.Clock += timebase.PHC(year); return true }
	c.run(time.Second)
	resets, readings := firstTick(c)
	if slices.Contains(resets, true) {
		t.Fatalf("the inputs for a reset are %v", resets)
	}
	for _, m := range c.correct() {
		m.k.Decided(m.local(), true, readings[0]+int64(time.Hour))
	}
	c.run(3 * time.Second)
	c.wantUndisturbed(c.correct()...)
}

func TestResetToAValueThatNobodyReadIsIgnored(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	scatter(c, 0, time.Hour, 2*time.Hour, 3*time.Hour)
	holdStill(c, 300*time.Millisecond)
	_, readings := firstTick(c)
	for _, m := range c.members {
		m.k.Decided(m.local(), true, readings[3]+int64(time.Hour))
	}
	if _, high := agreedClocks(c); high > 3*time.Hour+time.Second {
		t.Errorf("a clock is at %v", high)
	}
}

func TestDelayAloneProvesNobodyApart(t *testing.T) {
	c := lockedCluster(t, 4, true, func(m *member) { m.cfg.Limit = time.Millisecond })
	c.delay = func(from, _ int) time.Duration { return time.Duration(from) * 25 * testDelay }
	for range 20 {
		c.run(time.Second)
		if resets, _ := firstTick(c); slices.Contains(resets, true) {
			t.Fatalf("the inputs for a reset are %v", resets)
		}
	}
	c.wantUndisturbed(c.members...)
	c.wantSkew(time.Microsecond)
}
