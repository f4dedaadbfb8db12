package verdict

import (
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// cutOff takes node 3 away at 20.5 s, for good.
func cutOff(t *Trace, action scenario.Action) { t.happen(action, 20500*ms, time.Hour, 3) }

// giveUp has node 3 stop claiming a bound some time before its last edge, at 30 s.
func giveUp(t *Trace, before time.Duration) {
	cutOff(t, scenario.Partition)
	t.Nodes[3].States = append(t.Nodes[3].States, Change{At: 30*sec - before, State: timekeeper.Acquiring})
	t.claim(30*sec, 31*sec, timekeeper.Acquiring, 0, 3)
	t.dropEdges(31*sec, forever, 3)
}

// stepTogether has nodes pause their pins from 30 s to 34 s, and step back by 300 ms.
// Unless that is wrong, it takes them to the reference.
func stepTogether(t *Trace, wrong bool, nodes ...int) {
	t.Scenario.References = scenario.References{Holders: []scenario.Reference{{Offset: -300 * ms}}, Step: true}
	if wrong {
		t.Scenario.References.Holders[0].Offset = 0
	}
	t.dropEdges(30*sec, 34*sec, nodes...)
	t.shiftEdges(300*ms, nodes...)
	t.changeClocks(30*sec, forever, func(_ time.Duration, r *Reading) { *r = Reading{Offset: r.Offset - 300*ms} }, nodes...)
	for _, node := range nodes {
		t.Nodes[node].Steps = []Step{{At: 30 * sec, Delta: -300 * ms}}
	}
}

// outlive restarts every node but 3, which loses its lock and steps a second later.
func outlive(t *Trace, by time.Duration) {
	t.happen(scenario.Restart, 20*sec, 0, 0, 1, 2)
	t.dropEdges(20*sec, 26*sec, everyNode...)
	t.claim(19*sec, 20*sec, timekeeper.Holdover, 90*us, 3)
	t.changeClocks(20*sec, 25*sec, func(_ time.Duration, r *Reading) { r.Bound = 0 }, everyNode...)
	t.Nodes[3].Steps = []Step{{At: 21 * sec, Delta: by}}
}

func TestJudgeHoldsEachPinToItsClaim(t *testing.T) {
	judgeAll(t, []spoilt{
		{"an edge at its bound", func(t *Trace) { t.edge(3, 30).At += 70 }, ""},
		{"an edge past its bound", func(t *Trace) { t.edge(3, 30).At += 71 }, WrongEdge},
		{"the larger bound counts", func(t *Trace) {
			cutOff(t, scenario.Flap)
			t.shiftEdges(5*us, 3)
			t.claim(30*sec, forever, timekeeper.Holdover, 6*us, 3)
		}, ""},
		{"cut off and past its bound", func(t *Trace) { cutOff(t, scenario.Flap); t.shiftEdges(5*us, 3) }, WrongEdge},
		{"cut off and over half a second late", func(t *Trace) { cutOff(t, scenario.Partition); t.shiftEdges(600*ms, 3) }, WrongEdge},
		{"cut off and whole seconds late", func(t *Trace) { cutOff(t, scenario.Partition); t.shiftEdges(7*sec, 3) }, WrongEdge},
		{"a pin that takes over from the rest", func(t *Trace) { takeOver(t, 0) }, ""},
		{"a pin that takes over elsewhere", func(t *Trace) { takeOver(t, 200*us) }, WrongEdge},
		{"a dead node's pin drifts", func(t *Trace) { cutOff(t, scenario.Kill); t.shiftEdges(ms, 3) }, ""},
		{"a node that could not be asked", func(t *Trace) { t.edge(3, 30).At += 5 * us; t.edge(3, 30).Claim = Claim{} }, ""},

		{"an edge too late to stop", func(t *Trace) { giveUp(t, 90*ms) }, ""},
		{"an edge that could have been stopped", func(t *Trace) { giveUp(t, 110*ms) }, WrongEdge},
		{"a restart leaves the pin running", func(t *Trace) {
			t.happen(scenario.Restart, 29500*ms, 0, 3)
			t.claim(30*sec, 31*sec, timekeeper.Acquiring, 0, 3)
		}, WrongEdge},
		{"a restart excuses no wrong edge", func(t *Trace) { t.happen(scenario.Restart, 29500*ms, 0, 3); t.edge(3, 30).At += us }, WrongEdge},

		{"a step to the reference", func(t *Trace) { stepTogether(t, false, everyNode...) }, ""},
		{"a step away from the reference", func(t *Trace) { stepTogether(t, true, everyNode...) }, NoStep},
		{"a step while an absent node pulses", func(t *Trace) { cutOff(t, scenario.Partition); stepTogether(t, false, 0, 1, 2) }, WrongEdge},
		{"a survivor closes what it may have drifted", func(t *Trace) { outlive(t, 300*us) }, ""},
		{"a survivor steps to the restarted nodes", func(t *Trace) { outlive(t, ms) }, NoStep},
		{"leave to step to a reference excuses no other step", func(t *Trace) {
			outlive(t, 358*ms)
			t.Scenario.References = scenario.References{Holders: []scenario.Reference{{}}, Step: true}
		}, NoStep},
	})
}

// takeOver has node 3 silent from 25 s, and alone from 30 s.
func takeOver(t *Trace, late time.Duration) {
	cutOff(t, scenario.Partition)
	t.happen(scenario.Kill, 29500*ms, 0, 0, 1, 2)
	t.claim(24*sec, 25*sec, timekeeper.Holdover, 90*us, 3)
	t.dropEdges(25*sec, 30*sec, 3)
	t.shiftEdges(late, 3)
}

// holdOver cuts node 3 off, with a bound that it keeps until its last edge.
func holdOver(action scenario.Action, longest, bound, lastEdge time.Duration) func(*Trace) {
	return func(t *Trace) {
		cutOff(t, action)
		t.Scenario.MaxHoldover = longest
		t.claim(21*sec, forever, timekeeper.Holdover, bound, 3)
		t.dropEdges(lastEdge+ms, forever, 3)
	}
}

func TestJudgeDemandsHoldover(t *testing.T) {
	judgeAll(t, []spoilt{
		{"a pin that runs on", holdOver(scenario.Flap, 0, us, time.Hour), ""},
		{"a pin that stops with its carrier", holdOver(scenario.Flap, 0, us, 20*sec), MissingEdge},
		{"a pin that stops in a partition", holdOver(scenario.Partition, 0, us, 25*sec), MissingEdge},
		{"a pin that stops near the limit", holdOver(scenario.Partition, 0, 60*us, 25*sec), ""},
		{"a pin that stops for a bound that grows fast", func(t *Trace) {
			holdOver(scenario.Partition, 0, us, 25*sec)(t)
			t.edge(3, 25).Claim.GrowthPPB = 30_000
		}, ""},
		{"a pin that stops at max_holdover", holdOver(scenario.Flap, 10*sec, us, 30*sec), ""},
		{"a pin that stops long before", holdOver(scenario.Flap, 10*sec, us, 27*sec), MissingEdge},
		{"a pin that outlasts it without carrier", holdOver(scenario.Flap, 10*sec, us, 31*sec), WrongEdge},
		{"a pin that outlasts it in a partition", holdOver(scenario.Partition, 10*sec, us, 31*sec), WrongEdge},
		{"a pin that outlasts it among the dead", func(t *Trace) {
			t.Scenario.MaxHoldover = 10 * sec
			t.happen(scenario.Kill, 20*sec, 0, 0, 1)
		}, WrongEdge},
		{"a pin that stops when its peers restart", func(t *Trace) {
			t.happen(scenario.Restart, 20500*ms, 0, 0, 1, 2)
			t.dropEdges(21*sec, 26*sec, everyNode...)
		}, MissingEdge},
	})
}
