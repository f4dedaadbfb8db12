package consensus

import (
	"errors"
	"slices"
	"testing"
)

func TestOneFaultTakesTwoRoundsInAGroupOfAnySize(t *testing.T) {
	for _, s := range subjects {
		if !s.certain {
			continue
		}
		for nodes, runs := range map[int]int{7: 200 * effort, 13: 50 * effort, maxNodes: effort} {
			a := newArenaOf(s.build, Group{Nodes: nodes, Faults: 1}, 1)
			if rounds := a.nodes[0].Rounds(); rounds != 2 {
				t.Fatalf("%s among %d takes %d rounds", s.name, nodes, rounds)
			}
			for range runs {
				a.corrupt(1)
				by := s.attacks[a.rand.IntN(len(s.attacks))]
				err := errors.Join(checkValidity(s, a, by), checkAgreement(s, a, by))
				if s.silent {
					err = errors.Join(err, checkSilence(s, a, by))
				}
				if err != nil {
					t.Fatalf("%s, %s, liar %v: %v", s.name, caseName(nodes, by), a.liars, err)
				}
			}
		}
	}
}

// A node that has just booted may read 1970, and must not set the others' time.
func TestTwoRoundValueTakesTheMiddleOfThreeWhenOneIsSilent(t *testing.T) {
	a := newArena(buildMedian, 4, 1)
	for range 8 {
		a.corrupt(1)
		if outputs := a.run([]int64{0, 1000, 1001}, mute); !slices.Equal(outputs, a.equalInputs(1000)) {
			t.Fatalf("without node %d the outputs are %v", a.liars[0], outputs)
		}
	}
}
