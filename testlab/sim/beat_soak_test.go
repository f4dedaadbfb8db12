//go:build soak

package sim_test

import (
	"flag"
	"testing"

	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
)

var (
	soakRuns = flag.Uint64("runs", 10_000, "how many runs TestSoakBeatRecoversFromAnyState makes")
	soakSeed = flag.Uint64("seed", 1, "the seed of its first run")
)

func TestSoakBeatRecoversFromAnyState(t *testing.T) { recoversInHostileRuns(t, *soakSeed, *soakRuns) }

func TestSoakBeatMedianRecovery(t *testing.T) {
	for _, attack := range beatAttacks {
		tally := holdsBeat(t, beatCell{4, attack, 100, false}.scenario(scenario.Scrambled), 1000, 401, 3)
		if t.Logf("%s: %v", attack, tally); attack != "spoiler" && tally.median() > usualRecovery {
			t.Errorf("the median is over %dd", usualRecovery)
		}
	}
}

func TestSoakBeatStaysInStepPastTheBound(t *testing.T) {
	for i, attack := range beatAttacks {
		t.Logf("%s: %v", attack, staysInStep(t, attack, uint64(100*i), 40))
	}
}

func TestSoakBeatStartsColdWithin150d(t *testing.T) {
	for _, attack := range beatAttacks {
		tally := holdsBeat(t, beatCell{4, attack, 100, false}.scenario(scenario.Cold), 1000, 200, 3)
		if t.Logf("%s: %v", attack, tally); tally.worst() > 150 {
			t.Error("a cold start took over 150d")
		}
	}
}

func TestSoakBeatTakesARestartedNodeBack(t *testing.T) {
	t.Logf("n=4: back within %.3f periods", restartsWithinTwoBeats(t, 4, "silent", 520))
	for _, attack := range beatAttacks {
		t.Logf("n=7, %s: back within %.3f periods", attack, restartsWithinTwoBeats(t, 7, attack, 14))
	}
}

// Any nodes may be out here, more than f at once too.
func TestSoakBeatHoldsInMayhem(t *testing.T) {
	for seed := uint64(1); seed <= 1000; seed++ {
		eachBeatRun(t, mayhem(seed), seed, 1, sim.Options{}, func(o *sim.Outcome) {
			if len(o.Result.Failures) > 0 {
				t.Errorf("mayhem(%d): %v", seed, o.Result.Failures)
			}
		})
	}
}
