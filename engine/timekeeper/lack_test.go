package timekeeper

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func TestAPeerThatIsNotMeasuredSaysWhatItLacks(t *testing.T) {
	lose := func(c *cluster, lost func(from, to int) bool) {
		usual := c.delay
		c.delay = func(from, to int) time.Duration {
			if lost(from, to) {
				return -1
			}
			return usual(from, to)
		}
	}
	// Each fault is of node 1, or of its frames to node 0.
	for name, tc := range map[string]struct {
		spoil         func(*cluster)
		atZero, atOne Lack
	}{
		"no fault": {func(*cluster) {}, LacksNothing, LacksNothing},
		"cut off":  {func(c *cluster) { c.cutOff(1) }, LacksFrames, LacksFrames},
		"one way":  {func(c *cluster) { lose(c, func(from, to int) bool { return from == 1 && to == 0 }) }, LacksFrames, LacksEcho},
		"every other frame": {func(c *cluster) {
			lose(c, func(from, to int) bool { return from == 1 && to == 0 && c.members[1].k.peers[0].sequence%2 == 0 })
		}, LacksConsecutive, LacksEcho},
		"a clock that cannot be read": {func(c *cluster) {
			c.members[1].reporting = func(r *device.Report) { r.Valid = false }
			c.members[1].restart()
		}, LacksPeersClock, LacksOwnClock},
		"a clock that keeps jumping": {func(c *cluster) {
			c.every(100*time.Millisecond, func() { c.members[1].jump(time.Millisecond) })
		}, LacksPeersClock, LacksOwnClock},
		"stamps that mean nothing": {func(c *cluster) {
			c.liar, c.forge = 1, func(_ int, b *Body) bool {
				b.Previous += timebase.Free(c.random.Int64N(int64(time.Hour)))
				return true
			}
		}, LacksFit, LacksFit},
	} {
		c := lockedCluster(t, 4, true, nil)
		tc.spoil(c)
		c.runUnchecked(3*time.Second, nil)
		var seen [2][LacksFit + 1]int
		c.runUnchecked(3*time.Second, func() {
			for node, m := range c.members[:2] {
				got := m.k.Peer(m.local(), 1-node)
				if seen[node][got.Lack]++; got.Fresh != (got.Lack == LacksNothing) {
					t.Errorf("%s: node %d has %+v", name, node, got)
				}
			}
		})
		for node, want := range []Lack{tc.atZero, tc.atOne} {
			if seen[node][want] == 0 || seen[node][want] != slices.Max(seen[node][:]) {
				t.Errorf("%s: node %d counts the lacks %v, want mostly number %d", name, node, seen[node], want)
			}
		}
	}
}
