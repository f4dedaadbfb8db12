// Package verdict judges a run from its ground truth. The simulator and the lab
// share it, so a promise means the same in both. It reads no clock and no
// node: only the Trace.
package verdict

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// Source says what kind of run a figure comes from.
type Source string

// The kinds of run.
const (
	Simulated Source = "simulated"
	Lab       Source = "lab"
)

// Trace is what really happened in one run. Every time is true time from the
// run's start, and every list is in order of time.
type Trace struct {
	Source Source
	// Scenario is resolved. Its timeline has the times at which events really took effect.
	Scenario *scenario.Scenario
	Promise  Promise
	// Epoch is the true TAI time of the run's start.
	Epoch timebase.TAI
	End   time.Duration
	// Limit is the error bound beyond which the nodes said that their pins go quiet.
	Limit time.Duration

	Nodes   []Node
	Samples []Sample
	Stalls  []Stall
}

// Promise is what the plan says of the beat, in true time.
type Promise struct {
	PeriodMin, PeriodMax time.Duration
	// Bound is the printed bound: the plan's, plus the link's handshake.
	Bound time.Duration
}

// Node is one node's history, across restarts. What it did while faulty may be
// there or not: the judge knows the timeline.
type Node struct {
	Name   string
	Beats  []time.Duration
	Edges  []Edge
	States []Change // a node is acquiring from each start until it says otherwise
	Steps  []Step
}

// Edge is a rising edge on a node's output pin.
type Edge struct {
	At time.Duration
	// Clock is what the PHC read then: in output mode pps, a whole second.
	Clock timebase.PHC
	Claim Claim
}

// Claim is what a node said of its clock at the instant of an edge.
type Claim struct {
	// Known is false if the node was lying, or could not be asked.
	Known bool
	State timekeeper.State
	// Bound is 0 while acquiring. It grows by GrowthPPB if nothing more is heard.
	Bound     time.Duration
	GrowthPPB float64
	// Class is the clock class that it would have had ptp4l announce.
	Class uint8
}

// Change is a node's entering a state.
type Change struct {
	At     time.Duration
	State  timekeeper.State
	Reason string
}

// Step is a step of a node's PHC that the node itself made.
type Step struct {
	At, Delta time.Duration
	Reason    string
}

// Sample is a look at every clock at one instant. A few a second are enough.
type Sample struct {
	At     time.Duration
	Clocks []Reading // by node
}

// Reading is one clock in a Sample.
type Reading struct {
	// Offset is the PHC less the true time.
	Offset time.Duration
	// Bound is the error bound that the node claimed for that instant. It is 0
	// if it claimed none, or could not be asked.
	Bound time.Duration
}

// Stall is a time in which the test bed itself broke d: the machine held up a
// process, or the wire lost a message with all its repeats. It must be measured
// without looking at the beats. It excuses the one beat that it overlaps and
// the recovery from that, and never a PPS edge.
type Stall struct {
	From, To time.Duration
}
