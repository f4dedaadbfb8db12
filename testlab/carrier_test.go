package testlab_test

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

func TestASwitchThatRebootsStopsNoPin(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	awaitEdges(t, c, four...)
	runFor(t, c, 5*time.Second)
	const outage = 4 * time.Second
	from := c.Now()
	check(t, c.Apply(scenario.Event{Action: scenario.Flap, Nodes: four, For: outage}))
	runFor(t, c, outage+time.Second)
	labtest.AwaitLock(t, c)
	runFor(t, c, 3*time.Second)
	trace := c.Trace()
	for _, n := range trace.Nodes {
		if !slices.ContainsFunc(n.States, func(s verdict.Change) bool { return s.At > from && s.State == timekeeper.Holdover }) {
			t.Errorf("%s never went into holdover: %+v", n.Name, n.States)
		}
	}
	judgePins(t, trace)
}
