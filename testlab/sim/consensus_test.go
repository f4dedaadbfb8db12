package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
)

var consensusKinds = []consensus.Kind{consensus.PhaseKing, consensus.FeldmanMicali}

// keepsStep demands one unbroken stretch of so many beats.
func keepsStep(t *testing.T, kind consensus.Kind, cell beatCell, beats int) {
	t.Run(fmt.Sprintf("%s/%v", kind, cell), func(t *testing.T) {
		s := cell.scenario(scenario.Scrambled)
		s.Consensus = kind
		// A first, short run of the same seed tells how long the stretch must be.
		eachBeatRun(t, s, uint64(beats), 1, sim.Options{Beats: 3}, func(o *sim.Outcome) {
			s.Duration = o.Trace.End + time.Duration(beats)*o.Trace.Promise.PeriodMax
		})
		eachBeatRun(t, s, uint64(beats), 1, sim.Options{}, func(o *sim.Outcome) {
			if seen := o.Result.Beat; !o.Result.OK() || len(seen.Recoveries) != 1 || len(seen.Rounds) < beats {
				t.Errorf("%d beats, %v, %+v\nreplay: %s", len(seen.Rounds), o.Result.Failures, seen.Recoveries, o.Replay())
			}
		})
	})
}

// The stretches outlast the slower block's period, so resync pulses fall into them.
func TestConsensusKeepsStepOnceItHasIt(t *testing.T) {
	sim.Long(t)
	for _, kind := range consensusKinds {
		for _, attack := range []string{"babble", "two-faced", "rushing", "spoiler"} {
			keepsStep(t, kind, beatCell{4, attack, 2000, false}, 60)
		}
		keepsStep(t, kind, beatCell{7, "two-faced", 100, false}, 30)
	}
}

// recoversAtRandom demands of every run the bound that the plan gives for the
// randomised routine, and returns how many took longer than one of its attempts.
func recoversAtRandom(t *testing.T, cell beatCell, seed uint64, runs int) (tally *beatTally, slow int) {
	s := cell.scenario(scenario.Scrambled)
	s.Consensus = consensus.FeldmanMicali
	plan, err := beat.Solve(s.Params())
	if err != nil {
		t.Fatal(err)
	}
	if plan.Attempts < 2 || plan.Confidence < 0.999 || plan.Confidence >= 1 {
		t.Fatalf("the plan allows %d attempts, for a confidence of %v", plan.Attempts, plan.Confidence)
	}
	tally = holdsBeat(t, s, seed, runs, 4)
	for _, took := range tally.recoveries {
		if took > tally.bound/float64(plan.Attempts) {
			slow++
		}
	}
	return tally, slow
}

func TestConsensusRandomisedRecoversFromAnyState(t *testing.T) {
	sim.Long(t)
	// One cell in so many, which the soak has all of.
	for nodes, stride := range map[int]int{4: 1, 7: 5} {
		for i, cell := range beatCells(nodes) {
			if i%stride == 0 {
				t.Run(cell.String(), func(t *testing.T) { recoversAtRandom(t, cell, uint64(i), 1) })
			}
		}
	}
}

func TestConsensusRandomisedLocksTheClocks(t *testing.T) {
	s := scenario.New(4)
	s.Consensus, s.Byzantine, s.Start = consensus.FeldmanMicali, 1, scenario.Scrambled
	o, err := sim.Run(t.Context(), s, 1, sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if !o.Result.OK() || len(o.Result.Time.Seconds) == 0 {
		t.Errorf("%d seconds measured, %v\nreplay: %s", len(o.Result.Time.Seconds), o.Result.Failures, o.Replay())
	}
}
