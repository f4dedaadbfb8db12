package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
)

// sizes are the clusters, each with n = 3f+1.
var sizes = []int{4, 7, 10, 16, 22, 31, 46, 64, 100}

// variant is one curve.
type variant struct {
	name string
	kind consensus.Kind
	// alone leaves out the time layer's riders, which take 3(f+1)+2 rounds with
	// any routine. That is the paper's protocol.
	alone bool
	// largest is the largest cluster whose memory and time are affordable.
	largest int
}

var variants = []variant{
	{name: "phase king", kind: consensus.PhaseKing, largest: 100},
	{name: "Feldman–Micali", kind: consensus.FeldmanMicali, largest: 16},
	{name: "Feldman–Micali, beat alone", kind: consensus.FeldmanMicali, alone: true, largest: 22},
}

// largestPlain is the largest cluster that is simulated without quick start,
// where a run is several times as long.
const largestPlain = 31

// runsAt spends about the same on each size, as a run costs some n³.
func runsAt(nodes int) int { return min(9, max(1, 60_000/(nodes*nodes*nodes))) }

// curve is a variant's rows, one for each size.
type curve struct {
	variant
	rows []row
}

func (v variant) plannedCurve() (curve, error) {
	c := curve{variant: v}
	for _, nodes := range sizes {
		_, plan, err := v.setUp(nodes)
		if err != nil {
			return c, err
		}
		c.rows = append(c.rows, planned(v.name, plan))
	}
	return c, nil
}

// measure simulates one size, and extrapolates the larger ones from it.
func (c curve) measure(ctx context.Context, size int) error {
	s, plan, err := c.setUp(sizes[size])
	if err == nil {
		err = c.rows[size].simulate(ctx, s, plan)
	}
	if err != nil {
		return fmt.Errorf("%s with %d nodes: %w", c.name, sizes[size], err)
	}
	for larger := size + 1; larger < len(sizes); larger++ {
		c.rows[larger].extrapolate(c.rows[size])
	}
	return nil
}

// setUp raises d until the routine's messages fit into it. Every figure is in
// units of d, so that changes none.
func (v variant) setUp(nodes int) (s scenario.Scenario, plan *beat.Plan, err error) {
	s = scenario.New(nodes)
	s.Consensus, s.ExchangeRate = v.kind, 1
	for {
		params := s.Params()
		params.NoPassenger = v.alone
		plan, err = beat.Solve(params)
		switch {
		case plan == nil:
			return s, nil, err
		case err == nil, nodes > v.largest:
			return s, plan, nil
		}
		s.MaxDelay *= 2
	}
}

func inDelays(t time.Duration, plan *beat.Plan) float64 {
	return float64(t) / float64(plan.Params.MaxDelay)
}

func planned(name string, plan *beat.Plan) row {
	return row{
		routine: name, nodes: float64(plan.Params.Nodes), faults: float64(plan.Params.Faults), rounds: float64(plan.Top.Rounds),
		periodMax: inDelays(plan.PeriodMax, plan), active: inDelays(plan.Top.Tactive, plan),
		bound: inDelays(plan.Bound, plan), attempts: float64(plan.Attempts), confidence: plan.Confidence,
		bitsMax: 8 * plan.BytesPerSecond * plan.Params.MaxDelay.Seconds(),
	}
}

// extrapolate keeps each figure's ratio to the part of the plan that governs it,
// as that was in the largest cluster simulated. The plan has no counterpart of
// the traffic in step, so that stays unknown.
func (r *row) extrapolate(anchor row) {
	r.period = anchor.period * r.periodMax / anchor.periodMax
	r.quick.median = anchor.quick.median * r.active / anchor.active
	r.plain.median = anchor.plain.median * (r.bound / r.attempts) / (anchor.bound / anchor.attempts)
}

func (r *row) simulate(ctx context.Context, s scenario.Scenario, plan *beat.Plan) (err error) {
	runs := runsAt(s.Nodes)
	r.runs = float64(runs)
	err = simulate(ctx, s, *plan, 1, func(o *sim.Outcome) {
		r.period = inDelays(o.Result.Beat.PeriodMax, plan)
		r.bits = 8 * float64(o.Stats.BusiestLink) / inDelays(o.Trace.End, plan)
	})
	if err != nil {
		return err
	}
	s.Start, s.Byzantine, s.Attack = scenario.Scrambled, s.Faults, "two-faced"
	if r.quick, err = recovery(ctx, s, plan, runs); err != nil || s.Nodes > largestPlain {
		return err
	}
	s.NoQuickStart, s.Attack = true, "spoiler"
	r.plain, err = recovery(ctx, s, plan, runs)
	return err
}

func recovery(ctx context.Context, s scenario.Scenario, plan *beat.Plan, runs int) (spread, error) {
	var took []float64
	err := simulate(ctx, s, *plan, runs, func(o *sim.Outcome) {
		took = append(took, inDelays(o.Result.Beat.Recoveries[0].Took, plan))
	})
	if err != nil {
		return spread{}, err
	}
	slices.Sort(took)
	return spread{least: took[0], median: (took[(runs-1)/2] + took[runs/2]) / 2, most: took[runs-1]}, nil
}

// simulate hands on the runs that kept every promise, and fails if one did not.
func simulate(ctx context.Context, s scenario.Scenario, plan beat.Plan, runs int, each func(*sim.Outcome)) error {
	plan.Params.NoQuickStart = s.NoQuickStart
	var broken error
	err := sim.Many(ctx, s, 1, runs, sim.Options{Plan: &plan, BeatOnly: true, Beats: 3}, func(o *sim.Outcome) {
		if o.Result.OK() {
			each(o)
		} else {
			broken = fmt.Errorf("%v; replay it with: %s", o.Result.Failures[0], o.Replay())
		}
	})
	if err != nil {
		return err
	}
	return broken
}
