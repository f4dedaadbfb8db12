package consensus

import (
	"fmt"
	"math"
	"slices"
	"testing"
)

var measuredSizes = []int{4, 7, 10}

// chance counts how often something happened.
type chance struct{ hits, runs int }

func (c *chance) add(hit bool) {
	c.runs++
	c.hits += int(bitValue(hit))
}

// interval is Wilson's, at 99.9% confidence.
func (c chance) interval() (low, high float64) {
	const z = 3.29
	runs, hits := float64(c.runs), float64(c.hits)
	middle := (hits + z*z/2) / (runs + z*z)
	half := z / (runs + z*z) * math.Sqrt(hits*(runs-hits)/runs+z*z/4)
	return middle - half, middle + half
}

func (c chance) String() string {
	low, high := c.interval()
	return fmt.Sprintf("%.3f [%.3f, %.3f]", float64(c.hits)/float64(c.runs), low, high)
}

// bearsOut wants the measurement to prove the floor, and not to refute the proven bound.
func (c chance) bearsOut(floor, proven float64) bool {
	low, high := c.interval()
	return low >= floor && high >= proven
}

// measuredRuns gives an interval of about ±0.11, and ±0.02 in a soak.
const measuredRuns = 200 * effort

func measureCoin(a *arena, by attack, liars int) (common chance, sides [2]chance) {
	for range measuredRuns {
		a.corrupt(liars)
		outputs := a.run(a.equalInputs(0), by)
		common.add(agreed(outputs))
		sides[0].add(slices.Max(outputs) == 0)
		sides[1].add(slices.Min(outputs) == 1)
	}
	return common, sides
}

func TestCoinIsCommonAndFallsOnEachSide(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: its statistics take seconds of tosses")
	}
	underEveryAttack(t, buildToss, measuredSizes, binaryAttacks, func(t *testing.T, a *arena, by attack) {
		common, sides := measureCoin(a, by, a.group.Faults)
		t.Logf("%d tosses: common %v, all 0 %v, all 1 %v", common.runs, common, sides[0], sides[1])
		proven := commonChance(a.group)
		if !common.bearsOut(0.5, proven) || !sides[0].bearsOut(0.15, proven/2) || !sides[1].bearsOut(0.15, proven/2) {
			t.Errorf("want a common coin with probability %.3f, and half of that for each side", proven)
		}
	})
}

func TestControlOneLiarTooManyOwnsTheCoin(t *testing.T) {
	a := newArena(buildToss, 4, 1)
	if common, _ := measureCoin(a, lastMover, 2); common.bearsOut(0.5, commonChance(a.group)) {
		t.Errorf("the coin was common with probability %v against f+1 liars", common)
	}
}

func TestCutOffAgreesAtLeastHalfOfTheTime(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: its statistics take seconds of tosses")
	}
	underEveryAttack(t, silentBuilder(FeldmanMicali), measuredSizes, binaryAttacks, func(t *testing.T, a *arena, by attack) {
		var agreement, tossed chance
		for range measuredRuns {
			a.corrupt(a.group.Faults)
			agreement.add(agreed(a.run(a.mixedInputs(), by)))
			tossed.add(a.busiestLink() > a.group.gridBytes())
		}
		t.Logf("%d runs: agreed %v, tossed in %d", agreement.runs, agreement, tossed.hits)
		if proven := commonChance(a.group); !agreement.bearsOut(0.5, proven) {
			t.Errorf("want agreement with probability %.3f", proven)
		}
		if by.name == lastMover.name && tossed.hits < tossed.runs {
			t.Error("the attack on the coin did not force a toss, so it measured nothing")
		}
	})
}

// uncutBuilder gives the bare routine so many attempts.
func uncutBuilder(attempts int) builder {
	return func(g Group, random Random) Routine {
		return &cutOff{newFeldmanMicali(g, random), attempts * attemptRounds}
	}
}

// decisionRound is the round by which all correct nodes had decided, or 0 if one has not.
func decisionRound(a *arena) int {
	last := 0
	for _, node := range a.correct {
		m := a.nodes[node].(*cutOff).openEnded.(*feldmanMicali)
		if !m.decided() {
			return 0
		}
		last = max(last, m.decidedIn)
	}
	return last
}

func TestUncutRoutineAlwaysAgreesInExpectedConstantRounds(t *testing.T) {
	const attempts, runs = 20, 20 * effort
	underEveryAttack(t, uncutBuilder(attempts), measuredSizes, binaryAttacks, func(t *testing.T, a *arena, by attack) {
		total := 0
		for run := range runs {
			a.corrupt(a.group.Faults)
			a.start(a.mixedInputs())
			for round := 1; round <= attempts*attemptRounds && decisionRound(a) == 0; round++ {
				a.step(round, by)
			}
			if decisionRound(a) == 0 || !agreed(a.outputs()) {
				t.Fatalf("run %d: decided by round %d on %v", run, decisionRound(a), a.outputs())
			}
			total += decisionRound(a)
		}
		// Attempts are geometric, with a deviation below one; allow four standard errors.
		mean, proven := float64(total)/runs, attemptRounds/commonChance(a.group)+attemptToss
		t.Logf("%d runs: %.1f rounds on average, proven at most %.1f", runs, mean, proven)
		if mean > proven+4*attemptRounds/math.Sqrt(runs) {
			t.Error("too many rounds")
		}
	})
}
