package sim_test

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
)

const (
	fewestNodes, mostNodes = 4, 31
	// rarity is the power of n by which sizes grow rarer. A run costs about n³.
	rarity = 4.1
)

func drawSize(random *rand.Rand) int {
	for {
		if n := fewestNodes + random.IntN(mostNodes-fewestNodes+1); random.Float64() < math.Pow(fewestNodes/float64(n), rarity) {
			return n
		}
	}
}

// hostile draws a scrambled cluster with f liars. It follows from the seed alone.
func hostile(seed uint64) scenario.Scenario {
	random := rand.New(rand.NewPCG(seed, 0xbea7))
	oneIn := func(n int) bool { return random.IntN(n) == 0 }
	attacks := adversary.Names()
	if !oneIn(4) {
		attacks = beatAttacks // the rest lie mostly about time
	}
	cell := beatCell{drawSize(random), attacks[random.IntN(len(attacks))], beatDrifts[random.IntN(len(beatDrifts))], oneIn(4)}
	s := cell.scenario(scenario.Scrambled)
	if oneIn(16) {
		s.Period = time.Duration(200+random.IntN(800)) * beatD
	}
	if oneIn(8) {
		return randomised(s)
	}
	return s
}

// randomised uses Feldman–Micali, if its messages fit into any d up to the default.
func randomised(s scenario.Scenario) scenario.Scenario {
	for _, scale := range []time.Duration{1, 2, 4, 8, 20} {
		r := s
		r.Consensus, r.MaxDelay, r.Period = consensus.FeldmanMicali, scale*s.MaxDelay, scale*s.Period
		if _, err := beat.Solve(r.Params()); err == nil {
			return r
		}
	}
	return s
}

// hostileRow is the runs of one size and routine.
type hostileRow struct {
	routine consensus.Kind
	nodes   int
}

type hostileTally struct {
	beatTally
	// closest is the largest share of its own bound that a run took.
	closest float64
	seed    uint64
}

// recoversInHostileRuns demands every promise of the beat, and prints a table by size.
func recoversInHostileRuns(t *testing.T, first, runs uint64) {
	var (
		rows    = map[hostileRow]*hostileTally{}
		next    atomic.Uint64
		mutex   sync.Mutex
		workers sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < runs; i = next.Add(1) - 1 {
				s := hostile(first + i)
				o, err := sim.Run(t.Context(), s, first+i, sim.Options{BeatOnly: true, Beats: 4})
				if err != nil {
					t.Errorf("seed %d: %v", first+i, err)
					return
				}
				if !o.Result.OK() || len(o.Result.Beat.Rounds) == 0 {
					t.Errorf("%v after %d beats\nreplay: %s", o.Result.Failures, len(o.Result.Beat.Rounds), o.Replay())
					continue
				}
				mutex.Lock()
				row := hostileRow{cmp.Or(s.Consensus, consensus.PhaseKing), s.Nodes}
				if rows[row] == nil {
					rows[row] = &hostileTally{}
				}
				rows[row].add(o, first+i)
				mutex.Unlock()
			}
		})
	}
	workers.Wait()
	t.Logf("seeds %d to %d, in units of d:\n%s", first, first+runs-1, hostileTable(rows))
}

func (y *hostileTally) add(o *sim.Outcome, seed uint64) {
	y.beatTally.add(o)
	if share := float64(o.Result.Beat.Recoveries[0].Took) / float64(o.Trace.Promise.Bound); share > y.closest {
		y.closest, y.seed = share, seed
	}
}

func hostileTable(rows map[hostileRow]*hostileTally) string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "routine\tn\truns\tmedian\tworst\tclosest to its bound\twidest skew")
	for _, row := range slices.SortedFunc(maps.Keys(rows), func(a, b hostileRow) int {
		return cmp.Or(cmp.Compare(b.routine, a.routine), cmp.Compare(a.nodes, b.nodes))
	}) {
		y := rows[row]
		fmt.Fprintf(table, "%s\t%d\t%d\t%.0f\t%.0f\t%.0f%% (seed %d)\t%.3f\n",
			row.routine, row.nodes, len(y.recoveries), y.median(), y.worst(), 100*y.closest, y.seed, y.skew)
	}
	_ = table.Flush() // a Builder takes everything
	return text.String()
}

func TestBeatRecoversInHostileRuns(t *testing.T) {
	sim.Long(t)
	recoversInHostileRuns(t, 1, 100)
}
