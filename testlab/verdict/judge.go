package verdict

import (
	"slices"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// Judge checks every promise. It may be called on a run in progress, to see
// whether the Result is Done.
func Judge(t *Trace) *Result {
	r := new(Result)
	judgeBeat(t, r)
	judgeTime(t, r)
	return r.conclude(t)
}

// JudgeBeat checks the beat's promises alone.
func JudgeBeat(t *Trace) *Result {
	r := new(Result)
	judgeBeat(t, r)
	return r.conclude(t)
}

func (r *Result) conclude(t *Trace) *Result {
	slices.SortStableFunc(r.Failures, func(a, b Failure) int { return int(a.At - b.At) })
	after := confirming * t.Promise.PeriodMax
	for _, e := range t.Scenario.Timeline {
		r.waitUnless(t.End >= e.At+e.For+e.Over+after)
	}
	r.Done = !r.waiting || slices.ContainsFunc(r.Failures, func(f Failure) bool { return !f.doubt && t.End >= f.At+after })
	return r
}

// limits returns the scenario's limits for this kind of run.
func (t *Trace) limits() scenario.Limits {
	if lab := t.Scenario.Limits.Lab; t.Source == Lab && lab != nil {
		return *lab
	}
	return t.Scenario.Limits
}

// PromiseOf returns what a plan promises once the link is under it.
func PromiseOf(plan *beat.Plan) Promise {
	return Promise{PeriodMin: plan.PeriodMin, PeriodMax: plan.PeriodMax, Bound: plan.Bound + wire.Handshake(plan.Params.MaxDelay)}
}
