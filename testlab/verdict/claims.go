package verdict

import (
	"cmp"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const (
	// stopLatency is how long a slow device takes to stop a pin, behind one other command.
	stopLatency = 100 * time.Millisecond
	// referenceSlewPPM is the most by which following the references moves the common rate.
	referenceSlewPPM = 50
)

// Error is the second that an edge marks less the true time of that edge, whole seconds included.
func (t *Trace) Error(e Edge) time.Duration {
	return time.Duration(e.Clock-timebase.PHC(t.Epoch)) - e.At
}

// Answers reports whether a node was honest and running, though perhaps cut off.
func Answers(outages []Outage, node int, at time.Duration) bool {
	return !slices.ContainsFunc(outages, func(o Outage) bool {
		action := o.Event.Action
		return o.Node == node && o.From <= at && at < o.To && (action == scenario.Turn || action == scenario.Kill || action == scenario.Freeze)
	})
}

// findLiability leaves out only what a node cannot help: being dead, frozen or corrupt.
func (j *timeJudge) findLiability(corrupt []spans) {
	down := j.byNode()
	for _, o := range j.Outages() {
		if o.Event.Action == scenario.Kill || o.Event.Action == scenario.Freeze {
			down[o.Node] = append(down[o.Node], span{o.From, o.To})
		}
	}
	for node := range j.Nodes {
		j.liable[node] = union(down[node], corrupt[node], j.upheavals).gaps(j.End)
	}
}

// vouched is an edge with the bound to which it is held.
type vouched struct {
	nodeEdge
	bound time.Duration
	// The pin gains rate on the true time, give or take doubt.
	rate, doubt float64
}

// checkPins holds each edge to what its node claimed, against every other
// pin's edges of the second before. So pins are compared whatever seconds they
// mark, and even if one stops just before the other starts.
func (j *timeJudge) checkPins() {
	var edges []vouched
	for node, n := range j.Nodes {
		for _, x := range j.liable[node] {
			own := during(n.Edges, x, edgeTime)
			for i, edge := range own {
				v := vouched{nodeEdge: nodeEdge{edge, node}, bound: j.boundOf(node, x, edge), doubt: steepestSlew + j.Scenario.DriftPPM*1e-6}
				if last := own[max(i-1, 0)]; time.Duration(edge.Clock-last.Clock) == time.Second && (edge.At-last.At-time.Second).Abs() < edgeSlack {
					v.rate, v.doubt = 1/(edge.At-last.At).Seconds()-1, referenceSlewPPM*1e-6
				}
				if v.bound > 0 {
					edges = append(edges, v)
				}
			}
		}
	}
	slices.SortFunc(edges, func(a, b vouched) int { return cmp.Compare(a.At, b.At) })
	from := 0
	for i, e := range edges {
		for e.At-edges[from].At > time.Second+edgeSlack {
			from++
		}
		for _, earlier := range edges[from:i] {
			if earlier.node != e.node {
				j.checkPair(earlier, e)
			}
		}
	}
}

// boundOf fails an edge that its node did not vouch for. One that was too late
// to stop, or whose node could not be asked, is held to the error limit.
func (j *timeJudge) boundOf(node int, life span, e Edge) time.Duration {
	switch {
	case !e.Claim.Known:
	case e.Claim.State != timekeeper.Acquiring:
		return max(1, e.Claim.Bound)
	case e.At-j.acquiringSince(node, life.from, e.At) > stopLatency:
		j.r.fail(WrongEdge, e.At, "node %d put out an edge while it claimed no bound", node)
	}
	return j.Limit
}

// acquiringSince is the last time up to at that a node had cause to stop its pin.
func (j *timeJudge) acquiringSince(node int, from, at time.Duration) time.Duration {
	for _, c := range during(j.Nodes[node].States, span{from, at}, changeTime) {
		if c.State == timekeeper.Acquiring {
			from = c.At
		}
	}
	for _, e := range j.Scenario.Timeline {
		if e.Action == scenario.Restart && e.At <= at && slices.Contains(e.Nodes, node) {
			from = max(from, e.At)
		}
	}
	return from
}

func (j *timeJudge) checkPair(a, b vouched) {
	// From one second to another, the agreed time itself moves against the true time.
	var between float64
	if a.Clock != b.Clock {
		between = float64(b.At - a.At)
	}
	var errors extent
	errors.add(j.Error(a.Edge) + time.Duration(between*a.rate))
	errors.add(j.Error(b.Edge))
	if bound := max(a.bound, b.bound); errors.width()-time.Duration(between*a.doubt) > bound {
		j.r.fail(WrongEdge, b.At, "the pins of nodes %d and %d were %v apart, and they claimed at most %v", a.node, b.node, errors.width(), bound)
	}
}
