package consumers

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/interval"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// sampler holds one node's intervals against the true readings of other clocks.
type sampler struct {
	t      *testing.T
	clock  *interval.Clock
	widths []time.Duration
}

// misses takes a sample, and returns by how much the furthest of the clocks is outside it.
func (s *sampler) misses(clocks []*testlab.Node) (time.Duration, error) {
	before := hostclock.Now()
	now, err := s.clock.Now()
	after := hostclock.Now()
	if err != nil {
		return 0, err
	}
	s.widths = append(s.widths, time.Duration(now.Latest-now.Earliest))
	var worst int64
	for _, node := range clocks {
		first, firstErr := node.Clock.At(before)
		last, lastErr := node.Clock.At(after)
		if err := errors.Join(firstErr, lastErr); err != nil {
			s.t.Fatal(err)
		}
		worst = max(worst, int64(first)-now.Latest, now.Earliest-int64(last))
	}
	return time.Duration(worst), nil
}

// hold samples for a while, and fails at the first interval that misses a clock.
func (s *sampler) hold(what string, span time.Duration, clocks []*testlab.Node) {
	s.t.Helper()
	s.widths = nil
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(5 * time.Millisecond) {
		// Only the later samples of a burst are free of the cache misses that would blur the check.
		for range 5 {
			if miss, err := s.misses(clocks); err == nil && miss > 0 {
				s.t.Fatalf("%s: a clock is %v outside an interval %v wide", what, miss, s.widths[len(s.widths)-1])
			}
		}
	}
	if len(s.widths) < 100 {
		s.t.Fatalf("%s: only %d samples had a time", what, len(s.widths))
	}
	slices.Sort(s.widths)
	s.t.Logf("%s: %d samples, median width %v, widest %v", what, len(s.widths), s.widths[len(s.widths)/2], s.widths[len(s.widths)-1])
}

func (s *sampler) await(what string, want error) {
	s.t.Helper()
	eventually(s.t, what, func() error {
		if _, err := s.clock.Now(); !errors.Is(err, want) {
			return fmt.Errorf("got %w, want %w", err, want)
		}
		return nil
	})
}

func TestTheIntervalHoldsTheTruthUntilTheNodeDies(t *testing.T) {
	s := scenario.New(4)
	s.Byzantine, s.Liars, s.Attack = 1, []int{3}, "split-clock"
	c := start(t, s)
	correct := c.Nodes[:3]
	samples := sampler{t: t}
	eventually(t, "the file", func() (err error) {
		samples.clock, err = interval.Open(correct[0].Settings.IntervalPath())
		return err
	})
	defer samples.clock.Close()

	samples.await("locked", nil)
	labtest.AwaitLock(t, c)
	samples.hold("beside a liar", 6*time.Second, correct)

	// From here on the first node is the one fault.
	apply(t, c, scenario.Restart, 3)
	labtest.AwaitLock(t, c)
	apply(t, c, scenario.Partition, 0)
	samples.hold("in holdover", 3*time.Second, c.Nodes)
	apply(t, c, scenario.Heal)
	samples.hold("healed", 2*time.Second, c.Nodes)

	apply(t, c, scenario.Kill, 0)
	samples.hold("just killed", 2*time.Second, c.Nodes)
	if _, err := samples.clock.Now(); !errors.Is(err, interval.ErrStopped) {
		t.Fatalf("two seconds after the kill: %v", err)
	}
	apply(t, c, scenario.Restart, 0)
	samples.await("restarted", nil)
	samples.hold("restarted", time.Second, c.Nodes)

	// The negative control: a clock that is really elsewhere must be noticed.
	if err := c.Nodes[2].Clock.Jump(10 * time.Millisecond); err != nil {
		t.Fatal(err)
	}
	if miss, err := samples.misses(c.Nodes); err != nil || miss <= 0 {
		t.Errorf("a clock 10 ms away was not noticed: %v", err)
	}
}
