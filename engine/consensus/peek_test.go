package consensus

import (
	"fmt"
	"slices"
	"testing"
)

var peeker = attack{"peek", onToss(peek)}

// peek waits for an early node's shares. With the liars' own they open every
// secret, so it nominates the dealers that give it the lowest ticket.
func peek(a *arena, l letter, step int) []byte {
	early := slices.IndexFunc(a.correct, func(node int) bool { return len(a.foreseen(node)) > a.group.gridBytes() })
	if step < tossNominate || step == tossReveal || early < 0 {
		return l.honest
	}
	g := a.group
	_, dropped := lowestSum(a.openSecrets(l.from, a.correct[early]), g.Faults)
	set := make([]byte, g.setBytes())
	for dealer := range g.Nodes {
		if !slices.Contains(dropped, dealer) {
			set[dealer/8] |= 1 << (dealer % 8)
		}
	}
	// The liars' own routines then echo it.
	for _, liar := range a.liars {
		a.mail[liar][l.from] = append([]byte{noBit}, set...)
	}
	return set
}

// openSecrets returns each dealer's secret for a candidate.
func (a *arena) openSecrets(candidate, early int) []uint64 {
	g := a.group
	holders := append(slices.Clone(a.liars), early)
	secrets := make([]uint64, g.Nodes)
	for i, holder := range holders {
		others := vanishing(slices.Delete(slices.Clone(holders), i, i+1))
		weight := others.at(0) * inverse(others.evaluate(point(holder))) % prime
		grid := vector(a.foreseen(early)[1:])
		if holder != early {
			grid = coinOf(a.nodes[holder]).sharing.appendGrid(nil, 0)
		}
		for dealer := range secrets {
			secrets[dealer] = (secrets[dealer] + weight*grid.at(dealer*g.Nodes+candidate)) % prime
		}
	}
	return secrets
}

// lowestSum finds which secrets to drop, spare at most, for the lowest ticket.
func lowestSum(secrets []uint64, spare int) (lowest uint64, dropped []int) {
	var try func(sum uint64, from int, without []int)
	try = func(sum uint64, from int, without []int) {
		if sum %= prime; sum < lowest {
			lowest, dropped = sum, slices.Clone(without)
		}
		for dealer := from; dealer < len(secrets) && len(without) < spare; dealer++ {
			try(sum+prime-secrets[dealer], dealer+1, append(without, dealer))
		}
	}
	var all uint64
	for _, secret := range secrets {
		all += secret
	}
	lowest = prime
	try(all, 0, make([]int, 0, spare))
	return lowest, dropped
}

func (a *arena) skipIdleRound() { a.skipped = a.preamble + attemptToss + tossIdle + 1 }

func agreementUnderPeek(a *arena, runs int) (agreement chance) {
	for range runs {
		a.corrupt(a.group.Faults)
		agreement.add(agreed(a.run(a.mixedInputs(), peeker)))
	}
	return agreement
}

func TestPeekChoosesTheCoinOnlyWithoutTheIdleRound(t *testing.T) {
	for _, nodes := range []int{4, 7, 10, 16} {
		t.Run(fmt.Sprint("n=", nodes), func(t *testing.T) {
			if testing.Short() && nodes > 10 {
				t.Skip("takes seconds")
			}
			a := newArena(silentBuilder(FeldmanMicali), nodes, 1)
			cost, err := Describe(FeldmanMicali, nodes, a.group.Faults)
			if err != nil {
				t.Fatal(err)
			}
			with := agreementUnderPeek(a, measuredRuns)
			a.skipIdleRound()
			without := agreementUnderPeek(a, measuredRuns/4)
			t.Logf("claimed %.3f; %d runs agreed %v; without the idle round, %d agreed %v", cost.Agreement, with.runs, with, without.runs, without)
			if !with.bearsOut(0.5, cost.Agreement) || with.hits == with.runs {
				t.Error("want the claimed agreement, and some tosses that the liars won")
			}
			if _, high := without.interval(); high >= cost.Agreement {
				t.Error("the attack does no harm without the idle round")
			}
		})
	}
}
