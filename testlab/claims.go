package testlab

import (
	"cmp"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/downstream"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// statusHistory is what one node has answered, in order of time.
type statusHistory struct {
	answers []answer
	grader  downstream.Grader
}

type answer struct {
	at time.Duration
	verdict.Claim
}

// add ignores an answer that it has already.
func (t *statusHistory) add(st status.Node, at time.Duration) {
	claim := verdict.Claim{Known: true, State: parseState(st.State), Bound: time.Duration(st.BoundNS)}
	if len(t.answers) > 0 {
		last := t.answers[len(t.answers)-1]
		if at <= last.at {
			return
		}
		// A bound in holdover grows ever faster, so its past growth errs on the tight side.
		if claim.State == timekeeper.Holdover && last.State != timekeeper.Acquiring {
			claim.GrowthPPB = max(0, float64(claim.Bound-last.Bound)/(at-last.at).Seconds())
		}
	}
	claim.Class = t.grader.Class(st.State, st.Reference, claim.State != timekeeper.Acquiring && st.BoundNS <= st.LimitNS)
	t.answers = append(t.answers, answer{at, claim})
}

// claimAt is the last answer before an instant, grown to it. If that is stale,
// or the log has another state by then, it is the next answer, taken back.
func (t *statusHistory) claimAt(at time.Duration, states []verdict.Change) verdict.Claim {
	next, _ := slices.BinarySearchFunc(t.answers, at, func(a answer, at time.Duration) int { return cmp.Compare(a.at, at) })
	changed := func(a, b time.Duration) bool {
		return slices.ContainsFunc(states, func(c verdict.Change) bool { return min(a, b) < c.At && c.At <= max(a, b) })
	}
	around := t.answers[max(next-1, 0):min(next+1, len(t.answers))]
	if len(states) == 0 && (len(around) < 2 || around[0].State != around[1].State) {
		return verdict.Claim{} // its log is lost, so nothing tells which answer held
	}
	for _, a := range around {
		if !changed(a.at, at) && (at-a.at).Abs() < 2*askInterval {
			a.Bound += time.Duration(a.GrowthPPB * (at - a.at).Seconds())
			return a.Claim
		}
	}
	return verdict.Claim{}
}

// vouch gives each of a node's edges its claim.
func (t *statusHistory) vouch(edges []verdict.Edge, states []verdict.Change) {
	for i, e := range edges {
		edges[i].Claim = t.claimAt(e.At, states)
	}
}
