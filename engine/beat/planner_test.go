package beat

import (
	"math/rand/v2"
	"testing"
	"time"
)

// latestRecovery searches for the plot that keeps a cluster out of step for
// longest. It climbs from several random plots, then on from the best of them,
// and stops early once one has passed the bound.
func latestRecovery(tb testing.TB, plan *Plan, seed uint64, starts, plays int) time.Duration {
	r := plotter{rand.New(rand.NewPCG(seed, 0x91a7)), plan}
	climb := func(p *plot, plays int) (*plot, time.Duration) {
		latest := newGame(tb, plan, p).play(false)
		for ; plays > 0 && latest <= plan.Bound; plays-- {
			next := r.variant(p, latest)
			// Equal plots are taken too, since most gains need several changes.
			if took := newGame(tb, plan, next).play(false); took >= latest {
				p, latest = next, took
			}
		}
		return p, latest
	}
	var (
		best   *plot
		latest time.Duration
	)
	for i := 0; i < starts && latest <= plan.Bound; i++ {
		if p, took := climb(r.fresh(), plays/2/starts); took > latest {
			best, latest = p, took
		}
	}
	best, latest = climb(best, plays/2)

	g := newGame(tb, plan, best)
	if lasting := g.play(true); lasting != latest {
		tb.Errorf("the cluster found step after %v, and lost it again until %v", latest, lasting)
	}
	if g.slowest >= d {
		tb.Errorf("the liars cheated: a message took %v", g.slowest)
	}
	return latest
}

// staysWithinTheBound also fails if the search gets no further than floor, as a share of the bound.
func staysWithinTheBound(t *testing.T, p Params, seed uint64, starts, plays int, floor float64) {
	plan := mustSolve(t, p)
	latest := latestRecovery(t, plan, seed, starts, plays)
	share := float64(latest) / float64(plan.Bound)
	t.Logf("n = %d, %d plays: %dd of %dd, or %.1f%%", p.Nodes, plays, latest/d, plan.Bound/d, 100*share)
	if share > 1 || share < floor {
		t.Errorf("want between %.0f%% and 100%%", 100*floor)
	}
}

func TestLiarsThatPlanComeCloseToTheBound(t *testing.T) {
	if testing.Short() {
		t.Skip("plays thousands of games")
	}
	staysWithinTheBound(t, Params{Nodes: 4, Faults: 1}, 1, 8, 8000, 0.9)
}

func TestLiarsThatPlanPassTheBoundOfWeakerRules(t *testing.T) {
	if testing.Short() {
		t.Skip("plays thousands of games")
	}
	for name, weaken := range map[string]func(*Level){
		"block 0 is never muted":  func(l *Level) { l.Tmute = 0 },
		"block 1 is always heard": func(l *Level) { l.Blocks[1].Tmin = 0 },
	} {
		plan := mustSolve(t, Params{Nodes: 4, Faults: 1})
		weaken(plan.Top)
		if latest := latestRecovery(t, plan, 1, 16, 16_000); latest <= plan.Bound {
			t.Errorf("%s: the latest recovery is %dd, within the bound of %dd", name, latest/d, plan.Bound/d)
		}
	}
}
