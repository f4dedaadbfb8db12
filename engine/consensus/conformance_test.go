package consensus

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pulseapp/pulseapp/internal/base/scramble"
)

// subject is a routine under the suite, and what it promises.
type subject struct {
	name    string
	build   builder
	attacks []attack
	values  int64 // inputs are drawn below this
	silent  bool
	certain bool // it always agrees
}

var subjects = []subject{
	{name: "phase-king", build: silentBuilder(PhaseKing), attacks: binaryAttacks, values: 2, silent: true, certain: true},
	{name: "feldman-micali", build: silentBuilder(FeldmanMicali), attacks: binaryAttacks, values: 2, silent: true},
	{name: "median", build: buildMedian, attacks: medianAttacks, values: medianValues, certain: true},
}

func buildMedian(g Group, _ Random) Routine { return NewMedian(g) }

// From 4 to 6 nodes f is 1, so phase-king and median are the routines of two rounds.
var conformanceSizes = []int{1, 3, 4, 5, 6, 7, 10}

// conforms runs a check on every routine, size and attack, with new liars each time.
func conforms(t *testing.T, runs int, check func(subject, *arena, attack) error) {
	t.Helper()
	for _, s := range subjects {
		t.Run(s.name, func(t *testing.T) {
			underEveryAttack(t, s.build, conformanceSizes, s.attacks, func(t *testing.T, a *arena, by attack) {
				for run := range runs * effort {
					a.corrupt(a.group.Faults)
					if err := check(s, a, by); err != nil {
						t.Fatalf("run %d, liars %v: %v", run, a.liars, err)
					}
				}
			})
		})
	}
}

// checkValidity wants every output between the correct inputs, so equal inputs must come out.
func checkValidity(s subject, a *arena, by attack) error {
	for _, inputs := range [][]int64{a.equalInputs(0), a.equalInputs(1), a.randomInputs(s.values)} {
		if outputs := a.run(inputs, by); slices.Min(outputs) < slices.Min(inputs) || slices.Max(outputs) > slices.Max(inputs) {
			return fmt.Errorf("inputs %v gave %v", inputs, outputs)
		}
	}
	return nil
}

func checkAgreement(s subject, a *arena, by attack) error {
	for _, inputs := range [][]int64{a.mixedInputs(), a.randomInputs(s.values)} {
		if outputs := a.run(inputs, by); !agreed(outputs) {
			return fmt.Errorf("inputs %v gave %v", inputs, outputs)
		}
	}
	return nil
}

func checkSilence(_ subject, a *arena, by attack) error {
	if a.run(a.equalInputs(0), by); a.busiestLink() > 0 {
		return errors.New("a correct node spoke although every correct input was 0")
	}
	return nil
}

func TestValidity(t *testing.T) { conforms(t, 6, checkValidity) }

// A randomised routine's agreement is measured in TestCutOffAgreesAtLeastHalfOfTheTime.
func TestAgreement(t *testing.T) {
	conforms(t, 20, func(s subject, a *arena, by attack) error {
		if !s.certain {
			return nil
		}
		return checkAgreement(s, a, by)
	})
}

func TestSilence(t *testing.T) {
	conforms(t, 6, func(s subject, a *arena, by attack) error {
		if !s.silent {
			return nil
		}
		return checkSilence(s, a, by)
	})
}

func TestTerminationLeavesTheOutputFixedAndTheLinksQuiet(t *testing.T) {
	conforms(t, 1, func(_ subject, a *arena, by attack) error {
		outputs, sent := a.run(a.mixedInputs(), by), a.busiestLink()
		rounds := a.nodes[0].Rounds()
		for _, round := range []int{rounds + 1, rounds + 2, rounds + 3, 2 * rounds, 0, -1, math.MaxInt, math.MinInt} {
			a.step(round, twoFaced)
		}
		if !slices.Equal(a.outputs(), outputs) || a.busiestLink() != sent {
			return errors.New("a round outside the run changed an output or sent a message")
		}
		return nil
	})
}

// scrambleNodes also has the next round sent afresh, from the scrambled state.
func scrambleNodes(a *arena) error {
	a.opened = false
	for _, routine := range a.nodes {
		if err := (scramble.Garbage{Rand: a.rand}).Fill(routine); err != nil {
			return err
		}
	}
	return nil
}

func TestAnyStateIsSurvivedAndThenForgotten(t *testing.T) {
	conforms(t, 1, func(s subject, a *arena, by attack) error {
		for round := 1; round <= a.nodes[0].Rounds(); round++ {
			if round == 1 || a.rand.IntN(2) == 0 {
				if err := scrambleNodes(a); err != nil {
					return err
				}
			}
			a.step(round, babbler)
			if outputs := a.outputs(); s.values == 2 && (slices.Min(outputs) < 0 || slices.Max(outputs) > 1) {
				return fmt.Errorf("a binary routine gave %v", outputs)
			}
		}
		if a.longest > a.nodes[0].MaxMessage() {
			return fmt.Errorf("a message of %d bytes passed the limit of %d", a.longest, a.nodes[0].MaxMessage())
		}
		err := errors.Join(scrambleNodes(a), checkValidity(s, a, by))
		if s.silent {
			err = errors.Join(err, scrambleNodes(a), checkSilence(s, a, by))
		}
		if s.certain {
			err = errors.Join(err, scrambleNodes(a), checkAgreement(s, a, by))
		}
		return err
	})
}

// Two clusters with the same coins must act alike, whatever one of them held before Start.
func TestNothingFromBeforeStartShowsInARun(t *testing.T) {
	for _, s := range subjects {
		underEveryAttack(t, s.build, []int{4, 7}, s.attacks, func(t *testing.T, a *arena, by attack) {
			for seed := range uint64(3 * effort) {
				clean, dirty := newArena(s.build, a.group.Nodes, seed), newArena(s.build, a.group.Nodes, seed)
				for _, node := range dirty.correct {
					if err := (scramble.Garbage{Rand: rand.New(rand.NewPCG(seed, uint64(node)))}).Fill(dirty.nodes[node]); err != nil {
						t.Fatal(err)
					}
				}
				want, got := clean.run(clean.mixedInputs(), by), dirty.run(dirty.mixedInputs(), by)
				if !slices.Equal(got, want) || !slices.EqualFunc(dirty.sent, clean.sent, slices.Equal) {
					t.Fatalf("%s, seed %d: outputs %v and bytes %v, want %v and %v", s.name, seed, got, dirty.sent, want, clean.sent)
				}
			}
		})
	}
}

// replay feeds one node the messages of a recorded run, and drops what it sends.
type replay struct{ inbox }

func (*replay) Broadcast([]byte) {}
func (*replay) Send(int, []byte) {}

// record makes a run, and returns a function in which one node goes through it again.
func record(a *arena, inputs []int64, by attack) func() {
	node := a.correct[0]
	var rounds []*replay
	a.afterRound = func(int) { rounds = append(rounds, &replay{slices.Clone(a.mail[node])}) }
	a.run(inputs, by)
	return func() {
		a.nodes[node].Start(inputs[0])
		for i, round := range rounds {
			a.nodes[node].Send(i+1, round)
			a.nodes[node].Receive(i+1, round)
		}
	}
}

func TestARunAllocatesNothing(t *testing.T) {
	for _, s := range subjects {
		for _, by := range s.attacks {
			for _, nodes := range []int{4, 7} {
				a := newArena(s.build, nodes, 1)
				if allocations := testing.AllocsPerRun(2, record(a, a.mixedInputs(), by)); allocations != 0 {
					t.Errorf("%s, %s: %v allocations in a run", s.name, caseName(nodes, by), allocations)
				}
			}
		}
	}
}

func TestControlARoutineWithoutTheWrapperIsNotSilent(t *testing.T) {
	for name, build := range map[string]builder{
		"phase-king":     func(g Group, _ Random) Routine { return &phaseKing{group: g} },
		"feldman-micali": uncutBuilder(1),
	} {
		if checkSilence(subject{}, newArena(build, 4, 1), mute) == nil {
			t.Errorf("bare %s passed the test for silence", name)
		}
	}
}

func TestControlOneLiarTooManyBreaksEveryPromise(t *testing.T) {
	for _, s := range subjects {
		checks := map[string]func(subject, *arena, attack) error{"validity": checkValidity, "agreement": checkAgreement}
		if s.silent {
			checks["silence"] = checkSilence
		}
		for name, check := range checks {
			for _, nodes := range []int{4, 7} {
				a, broken := newArena(s.build, nodes, 1), false
				for run := 0; run < 1000 && !broken; run++ {
					a.corrupt(a.group.Faults + 1)
					broken = check(s, a, s.attacks[run%len(s.attacks)]) != nil
				}
				if !broken {
					t.Errorf("%s passed the test for %s against f+1 liars of %d", s.name, name, nodes)
				}
			}
		}
	}
}
