package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// beatD is short, so that the time layer's exchanges, which go by the second,
// take little of a run. The beat itself only knows multiples of d.
const beatD = 500 * time.Microsecond

// usualRecovery, in units of d, is the most that the median may be at n = 4.
const usualRecovery = 700

var (
	beatAttacks = []string{"silent", "babble", "two-faced", "rushing", "spoiler", "replay", "impostor", "flood", "repeat-start", "outcast", "peek"}
	beatDrifts  = []float64{100, 2000}
)

// beatCell is one combination of the things that the beat's promises range over.
type beatCell struct {
	nodes   int
	attack  string
	drift   float64
	noQuick bool
}

func (c beatCell) String() string {
	return fmt.Sprintf("n=%d/%s/%vppm/quick=%v", c.nodes, c.attack, c.drift, !c.noQuick)
}

func beatCells(nodes int) []beatCell {
	var cells []beatCell
	for _, noQuick := range []bool{false, true} {
		for _, drift := range beatDrifts {
			for _, attack := range beatAttacks {
				cells = append(cells, beatCell{nodes, attack, drift, noQuick})
			}
		}
	}
	return cells
}

func (c beatCell) scenario(start scenario.Start) scenario.Scenario {
	s := scenario.New(c.nodes)
	s.MaxDelay, s.DriftPPM, s.NoQuickStart = beatD, c.drift, c.noQuick
	s.Byzantine, s.Attack, s.Start, s.ExchangeRate = s.Faults, c.attack, start, 1
	return s
}

// beatTally is what some runs showed, in units of d.
type beatTally struct {
	recoveries              []float64
	skew, shortest, longest float64
	bound                   float64
}

func (b *beatTally) add(o *sim.Outcome) {
	inD := func(t time.Duration) float64 { return float64(t) / float64(o.Trace.Scenario.MaxDelay) }
	seen := o.Result.Beat
	if len(b.recoveries) == 0 {
		b.shortest = inD(seen.PeriodMin)
	}
	b.recoveries = append(b.recoveries, inD(seen.Recoveries[0].Took))
	b.skew, b.bound = max(b.skew, inD(seen.MaxSkew)), inD(o.Trace.Promise.Bound)
	b.shortest, b.longest = min(b.shortest, inD(seen.PeriodMin)), max(b.longest, inD(seen.PeriodMax))
}

func (b *beatTally) median() float64 {
	return slices.Sorted(slices.Values(b.recoveries))[len(b.recoveries)/2]
}

func (b *beatTally) worst() float64 { return slices.Max(b.recoveries) }

func (b *beatTally) String() string {
	return fmt.Sprintf("%d runs: in step after %.0fd at the median and %.0fd at worst, of %.0fd; skew %.3fd; period %.0fd to %.0fd",
		len(b.recoveries), b.median(), b.worst(), b.bound, b.skew, b.shortest, b.longest)
}

func eachBeatRun(t *testing.T, s scenario.Scenario, seed uint64, runs int, opts sim.Options, each func(*sim.Outcome)) {
	t.Helper()
	opts.BeatOnly = true
	if err := sim.Many(t.Context(), s, seed, runs, opts, each); err != nil {
		t.Fatal(err)
	}
}

// holdsBeat demands every promise of the beat of each run: skew, period, and
// being in step by the bound. With beats set, a run ends after that many.
func holdsBeat(t *testing.T, s scenario.Scenario, seed uint64, runs, beats int) *beatTally {
	t.Helper()
	tally := &beatTally{}
	eachBeatRun(t, s, seed, runs, sim.Options{Beats: beats}, func(o *sim.Outcome) {
		if !o.Result.OK() {
			t.Errorf("%v\nreplay: %s", o.Result.Failures, o.Replay())
		}
		tally.add(o)
	})
	return tally
}

func TestBeatRecoversFromAnyState(t *testing.T) {
	sim.Long(t)
	// One cell in so many.
	for nodes, stride := range map[int]int{4: 1, 5: 2, 7: 4, 10: 11, 13: 23, 31: 36} {
		for i, cell := range beatCells(nodes) {
			if i%stride == nodes%min(stride, 4) {
				t.Run(cell.String(), func(t *testing.T) { holdsBeat(t, cell.scenario(scenario.Scrambled), uint64(i), 1, 4) })
			}
		}
	}
}

func TestBeatStartsColdWithin150d(t *testing.T) {
	for _, attack := range beatAttacks {
		s := beatCell{4, attack, 100, false}.scenario(scenario.Cold)
		if tally := holdsBeat(t, s, 1, 12, 3); tally.worst() > 150 {
			t.Errorf("%s: %v", attack, tally)
		}
	}
}

func TestBeatMedianRecoveryIsWithin700d(t *testing.T) {
	sim.Long(t)
	for _, attack := range beatAttacks {
		if attack == "spoiler" {
			continue
		}
		s := beatCell{4, attack, 100, false}.scenario(scenario.Scrambled)
		if tally := holdsBeat(t, s, 1, 21, 3); tally.median() > usualRecovery {
			t.Errorf("%s: %v", attack, tally)
		}
	}
}

// If it could not, the runs under spoiler would not be testing the resync pulses.
func TestBeatSpoilerDefeatsQuickStart(t *testing.T) {
	// With block 0 captured, the first window can be two periods of block 1 away.
	for attack, late := range map[string]bool{"spoiler": true, "silent": false} {
		s := beatCell{4, attack, 100, false}.scenario(scenario.Scrambled)
		s.Liars = []int{0}
		if tally := holdsBeat(t, s, 1, 21, 3); (tally.worst() > tally.bound/2) != late {
			t.Errorf("%s: %v", attack, tally)
		}
	}
}

func TestBeatStaysInStepPastTheBound(t *testing.T) {
	staysInStep(t, "replay", 1, 2)
}

// staysInStep runs on until no time that scrambling planted can still come true.
func staysInStep(t *testing.T, attack string, seed uint64, runs int) *beatTally {
	s := beatCell{4, attack, 2000, false}.scenario(scenario.Scrambled)
	s.Duration = 3500 * beatD
	return holdsBeat(t, s, seed, runs, 0)
}

// restartsWithinTwoBeats restarts a node at so many points of one period, with
// liars making up the rest of f, and returns the longest absence in periods.
func restartsWithinTwoBeats(t *testing.T, nodes int, attack string, points int) (longest float64) {
	for point := range points {
		s := beatCell{nodes, attack, 100, false}.scenario(scenario.Cold)
		s.Byzantine--
		at := 700*beatD + 270*beatD*time.Duration(point)/time.Duration(points)
		s.Timeline = []scenario.Event{{At: at, Action: scenario.Restart, Nodes: []int{point % nodes}}}
		eachBeatRun(t, s, uint64(point), 1, sim.Options{}, func(o *sim.Outcome) {
			seen := o.Result.Beat
			// A second recovery would mean that the others lost step.
			if !o.Result.OK() || len(seen.Rejoins) != 1 || len(seen.Recoveries) != 1 {
				t.Fatalf("%v, %+v, %+v\nreplay: %s", o.Result.Failures, seen.Rejoins, seen.Recoveries, o.Replay())
			}
			back := seen.Rejoins[0]
			if longest = max(longest, float64(back.Took)/float64(seen.PeriodMax)); back.Took > 2*seen.PeriodMax {
				t.Errorf("back after %v, with a period of %v\nreplay: %s", back.Took, seen.PeriodMax, o.Replay())
			}
		})
	}
	return longest
}

func TestBeatTakesARestartedNodeBackWithinTwoBeats(t *testing.T) {
	restartsWithinTwoBeats(t, 4, "silent", 24)
	restartsWithinTwoBeats(t, 7, "two-faced", 4)
}

func TestBeatHoldsWithoutFaultsToTolerate(t *testing.T) {
	for nodes := 1; nodes <= 3; nodes++ {
		holdsBeat(t, beatCell{nodes, "silent", 2000, false}.scenario(scenario.Scrambled), 1, 10, 0)
	}
}

func TestBeatKeepsALongerPeriod(t *testing.T) {
	s := beatCell{4, "rushing", 2000, false}.scenario(scenario.Scrambled)
	s.Period = 600 * beatD
	if tally := holdsBeat(t, s, 1, 4, 4); tally.shortest < 600 {
		t.Error(tally)
	}
}

func TestBeatRecoversOnRandomisedConsensus(t *testing.T) {
	for _, cell := range []beatCell{{4, "two-faced", 100, false}, {4, "spoiler", 100, true}, {7, "rushing", 100, false}} {
		s := cell.scenario(scenario.Scrambled)
		s.Consensus = consensus.FeldmanMicali
		holdsBeat(t, s, 1, 2, 0)
	}
}

func TestBeatBreaksWithOneLiarTooMany(t *testing.T) {
	for _, attack := range []string{"silent", "two-faced", "rushing"} {
		s := beatCell{4, attack, 100, false}.scenario(scenario.Cold)
		s.Byzantine++
		eachBeatRun(t, s, 1, 1, sim.Options{}, func(o *sim.Outcome) {
			if !o.Result.Broke(verdict.InStep) && !o.Result.Broke(verdict.BeatSkew) && !o.Result.Broke(verdict.BeatPeriod) {
				t.Errorf("two %s liars of four broke nothing: %v", attack, o.Result.Failures)
			}
		})
	}
}
