package testlab_test

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// systemError is far more than any oscillator drifts during a test.
const systemError = 350 * time.Millisecond

// restartAstray restarts daemons together, with system clocks that have gone
// wrong. It returns when that began, and how far the cluster's time has moved.
func restartAstray(t *testing.T, c *testlab.Cluster, nodes []int, meanwhile func(*testlab.Node)) (from, shift time.Duration) {
	t.Helper()
	awaitEdges(t, c, four...)
	runFor(t, c, 2*time.Second)
	before := c.Trace().Samples
	from = c.Now()
	for _, node := range nodes {
		check(t, c.Nodes[node].Stop())
		check(t, c.Nodes[node].Clock.SetSystemError(systemError))
		meanwhile(c.Nodes[node])
	}
	check(t, c.Apply(scenario.Event{Action: scenario.Restart, Nodes: nodes}))
	labtest.AwaitLock(t, c)
	awaitEdges(t, c, four...)
	// A step that is agreed on the beat would come within a few of them.
	awaitStep(t, c, four...)
	runFor(t, c, 8*time.Second)
	after := c.Trace().Samples
	for node := range c.Nodes {
		shift = max(shift, (after[len(after)-1].Clocks[node].Offset - before[len(before)-1].Clocks[node].Offset).Abs())
	}
	return from, shift
}

func TestThreeRestartsOfFourMoveNoClock(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	from, shift := restartAstray(t, c, []int{0, 1, 2}, func(*testlab.Node) {})
	if shift > systemError/4 {
		t.Errorf("the time moved by %v", shift)
	}
	trace := c.Trace()
	if steps := trace.Nodes[3].Steps; slices.ContainsFunc(steps, func(s verdict.Step) bool { return s.At > from }) {
		t.Errorf("the node that ran on was stepped after %v: %+v", from, steps)
	}
	judgePins(t, trace)
}

func TestControlWithEveryClockResetTheTimeMoves(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	if _, shift := restartAstray(t, c, four, func(n *testlab.Node) { check(t, n.Clock.Reset(-time.Hour)) }); shift <= systemError/4 {
		t.Errorf("with nothing but wrong system clocks to go by, the time moved by only %v", shift)
	}
}
