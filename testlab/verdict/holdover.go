package verdict

import (
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const (
	// foresight is how early a node may stop its pin for a limit that is drawing near.
	foresight = 2 * time.Second
	// stepPause is how far from an allowed step the pins may stop for it.
	stepPause = 10 * time.Second
)

// checkHoldover demands that a pin runs on through an outage for as long as it
// may, and no longer.
func (j *timeJudge) checkHoldover() {
	var pauses []span
	for node := range j.Nodes {
		for _, step := range j.allowedSteps(node) {
			pauses = append(pauses, span{step.from - stepPause, step.to + stepPause})
		}
	}
	cutOff, pausing := j.findCutOff(), union(pauses)
	for node := range j.Nodes {
		j.checkRunsOn(node, union(cutOff[node], j.isolated[node]), pausing)
		j.checkStops(node, cutOff[node])
	}
}

// checkRunsOn takes the times in which the node may have measured too few clocks.
func (j *timeJudge) checkRunsOn(node int, isolated, pausing spans) {
	longest := j.Scenario.MaxHoldover
	for _, life := range j.liable[node] {
		edges := during(j.Nodes[node].Edges, life, edgeTime)
		for i, e := range edges {
			due, late := e.At+time.Second, e.At+time.Second+edgeSlack
			if late > life.to || i+1 < len(edges) && edges[i+1].At <= late || !j.wellInside(e.Claim) || pausing.contains(due) {
				continue
			}
			if !slices.ContainsFunc(j.trusted[node], func(x span) bool { return x.from <= e.At && late <= x.to }) {
				continue // it was restarted
			}
			for _, x := range isolated {
				if x.from <= due && due <= x.to && (longest == 0 || due < x.from+longest-foresight) {
					j.r.fail(MissingEdge, due, "node %d stopped its pin %v into an outage, with a bound of %v; the limit is %v",
						node, (due - x.from).Round(time.Millisecond), e.Claim.Bound, j.Limit)
				}
			}
		}
	}
}

// wellInside reports whether a bound would stay within half of the limit until after the next edge.
func (j *timeJudge) wellInside(c Claim) bool {
	return c.Known && c.State != timekeeper.Acquiring && float64(c.Bound)+c.GrowthPPB*foresight.Seconds() <= float64(j.Limit)/2
}

func (j *timeJudge) checkStops(node int, cutOff spans) {
	longest := j.Scenario.MaxHoldover
	if longest == 0 {
		return
	}
	for _, x := range cutOff {
		for _, e := range during(j.Nodes[node].Edges, span{x.from + longest + stopLatency, x.to}, edgeTime) {
			if j.liable[node].contains(e.At) {
				j.r.fail(WrongEdge, e.At, "node %d put out an edge %v after it was cut off; max_holdover is %v", node, (e.At - x.from).Round(time.Millisecond), longest)
			}
		}
	}
}

// findCutOff returns, by node, the times in which it cannot have heard n−f
// clocks, its own among them. A liar counts as heard.
func (j *timeJudge) findCutOff() []spans {
	unheard := j.byNode()
	partitions := map[time.Duration]Outage{}
	for _, o := range j.Outages() {
		switch o.Event.Action {
		case scenario.Kill, scenario.Freeze, scenario.Flap:
			unheard[o.Node] = union(unheard[o.Node], []span{{o.From, o.To}})
		case scenario.Partition:
			partitions[o.From] = o
		}
	}
	cutOff := j.byNode()
	for node := range j.Nodes {
		lost := slices.Clone(unheard)
		for _, o := range partitions {
			for peer := range lost {
				if slices.Contains(o.Event.Nodes, peer) != slices.Contains(o.Event.Nodes, node) {
					lost[peer] = union(lost[peer], []span{{o.From, o.To}})
				}
			}
		}
		cutOff[node] = crowded(lost, j.Scenario.Faults)
		if j.Scenario.Faults+1 < len(j.Nodes) {
			cutOff[node] = union(cutOff[node], unheard[node])
		}
	}
	return cutOff
}
