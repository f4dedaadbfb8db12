package verdict

import (
	"slices"
	"time"
)

// mending is how long after a step a device may still be making good what it missed by.
const mending = 5 * time.Second

func (j *timeJudge) checkSteps() {
	for node, n := range j.Nodes {
		allowed := union(j.allowedSteps(node))
		for i, step := range n.Steps {
			if !j.steady[node].contains(step.At) && (!j.hasLocked(node, step.At) || allowed.contains(step.At) || j.closesGap(node, i)) {
				continue
			}
			j.r.fail(NoStep, step.At, "node %d stepped its clock by %v after it had locked (%s)", node, step.Delta, step.Reason)
			if step.Delta < 0 {
				j.r.fail(Backwards, step.At, "node %d set its clock back by %v", node, -step.Delta)
			}
		}
	}
}

// hasLocked reports whether a node was steady at some time, and has been intact since.
func (j *timeJudge) hasLocked(node int, at time.Duration) bool {
	return slices.ContainsFunc(j.intact[node], func(life span) bool {
		return at <= life.to && slices.ContainsFunc(j.steady[node], func(x span) bool { return life.from <= x.from && x.from <= at })
	})
}

// closesGap reports whether a step is no more than a node that lost its lock to
// an outage can have drifted since. Only corruption can open a larger gap, or
// peers that came back with another time.
func (j *timeJudge) closesGap(node, index int) bool {
	steps := j.Nodes[node].Steps
	step := steps[index]
	if step.Delta.Abs() > 3*j.Scenario.MaxDelay {
		return false
	}
	for _, sample := range slices.Backward(during(j.Samples, span{0, step.At}, sampleTime)) {
		if index > 0 && steps[index-1].At >= sample.At {
			return true // it mends the step before, which was judged
		}
		if sample.Clocks[node].Bound > 0 {
			drift := float64(step.At-sample.At) * (2*j.Scenario.DriftPPM + referenceSlewPPM) * 1e-6
			return step.Delta.Abs() <= j.Limit+time.Duration(drift)
		}
	}
	return true
}

// allowedSteps are the times around the steps to a reference that the configuration permits.
func (j *timeJudge) allowedSteps(node int) []span {
	if !j.Scenario.References.Step {
		return nil
	}
	var allowed []span
	mendedBy := -forever
	for _, step := range j.Nodes[node].Steps {
		if j.reachesReferences(node, step) {
			mendedBy = step.At + mending
		}
		if step.At <= mendedBy {
			allowed = append(allowed, span{step.At - time.Second, step.At + time.Second})
		}
	}
	return allowed
}

// reachesReferences reports whether a step took a clock most of the way to its references.
func (j *timeJudge) reachesReferences(node int, step Step) bool {
	var references extent
	for _, holder := range j.Scenario.References.Holders {
		references.add(holder.Error(step.At))
	}
	before := during(j.Samples, span{0, step.At - 1}, sampleTime)
	if len(before) == 0 {
		return true
	}
	landing, slack := before[len(before)-1].Clocks[node].Offset+step.Delta, step.Delta.Abs()/2
	return references.count > 0 && references.low-slack <= landing && landing <= references.high+slack
}
