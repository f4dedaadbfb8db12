package beat

import (
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
)

func TestEverySizeHasAPlan(t *testing.T) {
	for n := 1; n <= maxNodes; n++ {
		for _, p := range []Params{
			{Nodes: n, Faults: (n - 1) / 3, DriftPPM: maxDriftPPM, MaxDelay: minDelay},
			{Nodes: n, Faults: n / 7, DriftPPM: maxDriftPPM, MaxDelay: d, Period: time.Hour},
			{Nodes: n, Faults: (n - 1) / 3, MaxDelay: time.Minute},
		} {
			plan, err := Solve(p)
			if err != nil {
				t.Fatalf("%+v: %v", p, err)
			}
			if plan.Confidence != 1 || plan.Attempts != 1 || p.Faults > 0 && plan.PeriodMin < p.Period {
				t.Errorf("%+v: %+v", p, plan)
			}
			for node := range n {
				for _, level := range plan.Path(node) {
					if !level.Has(node) || level.Nodes <= 3*level.Faults {
						t.Fatalf("%+v: node %d is in %+v", p, node, level)
					}
				}
			}
		}
	}
}

// The model's clocks are never slow, and real ones can be.
func TestTimeoutsHoldOnTheFastestAndTheSlowestClock(t *testing.T) {
	plan, err := Solve(Params{Nodes: 4, Faults: 1, MaxDelay: d, DriftPPM: maxDriftPPM})
	if err != nil {
		t.Fatal(err)
	}
	const fastest, slowest = 1.002, 0.998
	if got := time.Duration(float64(plan.Top.T1) / fastest); (got - 3*d).Abs() > 1 {
		t.Errorf("T1 takes %v on the fastest clock, want 3d", got)
	}
	if block := plan.Top.Blocks[1]; (time.Duration(float64(block.X)/slowest) - block.PeriodMax).Abs() > 1 {
		t.Errorf("the slowest leader's period is not %v", block.PeriodMax)
	}
}

func TestBrokenConditionsAreNoticed(t *testing.T) {
	s := solver{params: Params{MaxDelay: d, Consensus: consensus.PhaseKing}, theta: 1.004, slowest: 1}
	v, err := s.solve(0, 0, 7, 2)
	if err != nil {
		t.Fatal(err)
	}
	for i, timeout := range []*float64{
		&v.tau, &v.s0, &v.s1, &v.s2, &v.s3, &v.t1, &v.tquorum, &v.tlisten, &v.tcons, &v.twait, &v.tactive,
		&v.tvote, &v.tidle, &v.tatt, &v.psi, &v.tmute, &v.tmin[1],
		&v.x[0], &v.x[1], &v.phiMin[0], &v.phiMin[1], &v.phiMax[0], &v.phiMax[1],
	} {
		right := *timeout
		if *timeout *= 0.99; s.brokenCondition(v) == "" {
			t.Errorf("timeout %d can be 1%% shorter", i)
		}
		*timeout = right
	}
	s.theta = 1.2
	if _, err := s.solve(0, 0, 7, 2); err == nil {
		t.Error("timeouts were found for ϑ = 1.2, where the iteration diverges")
	}
}

// A node refuses a lead that is not shorter than the period, so the least period
// must stay above the first release's, and a restart takes two of the longest.
func TestPeriodsLieWithinTheFirstReleases(t *testing.T) {
	for faults, was := range map[int][2]time.Duration{1: {132, 238}, 2: {150, 274}, 5: {204, 382}, 10: {294, 563}} {
		plan := mustSolve(t, Params{Nodes: 3*faults + 1, Faults: faults})
		if plan.PeriodMin < (was[0]+1)*d || plan.PeriodMax > was[1]*d {
			t.Errorf("f = %d: %v to %v", faults, plan.PeriodMin, plan.PeriodMax)
		}
	}
}

func TestRandomisedBoundHasItsProbability(t *testing.T) {
	plan := mustSolve(t, Params{Nodes: 4, Faults: 1, Consensus: consensus.FeldmanMicali})
	cost, _ := consensus.Describe(consensus.FeldmanMicali, 4, 1)
	risk := 1.0
	for range plan.Attempts {
		risk *= 1 - cost.Agreement
	}
	if plan.Confidence < wantedConfidence || plan.Confidence > 1-risk+1e-12 {
		t.Errorf("%d attempts at %v give %v", plan.Attempts, cost.Agreement, plan.Confidence)
	}
}

func TestLoadIsAnUpperBound(t *testing.T) {
	for _, kind := range []consensus.Kind{consensus.PhaseKing, consensus.FeldmanMicali} {
		c := newCluster(t, Params{Nodes: 10, Faults: 3, Consensus: kind}, 1)
		for self := range c.members {
			c.boot(self, steady{})
		}
		c.run(10 * c.plan.PeriodMax)
		rate := float64(c.members[0].sentToNext) / time.Duration(c.now).Seconds()
		if rate > c.plan.BytesPerSecond || kind == consensus.PhaseKing && rate < c.plan.BytesPerSecond/4 {
			t.Errorf("%s: %.0f bytes a second, planned %.0f", kind, rate, c.plan.BytesPerSecond)
		}
	}
}
