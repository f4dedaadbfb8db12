package consensus

import (
	"math"
	"slices"
	"testing"
)

// medianValues is small, so that a liar's guesses meet the correct values.
const medianValues = 6

var medianAttacks = append(slices.Clone(plainAttacks),
	attack{"near-values", func(a *arena, l letter) []byte {
		return forgeValues(l, func(int) int64 { return a.rand.Int64N(medianValues+2) - 1 })
	}},
	attack{"extremes", func(a *arena, l letter) []byte {
		return forgeValues(l, func(at int) int64 {
			if at%2 == 0 && a.rank(l.to)%2 == 0 {
				return math.MinInt64
			}
			return math.MaxInt64
		})
	}},
	attack{"fickle-mirror", func(a *arena, l letter) []byte {
		if a.rand.IntN(2) == 0 {
			return a.overheard(l.to)
		}
		return a.overheard(a.correct[a.rand.IntN(len(a.correct))])
	}})

// forgeValues writes as many values as the round calls for.
func forgeValues(l letter, value func(at int) int64) (message []byte) {
	for at := range max(1, len(l.honest)/valueBytes) {
		message = appendValues(message, value(at))
	}
	return message
}

func TestMedianAgreesBetweenReadingsOfAnySize(t *testing.T) {
	underEveryAttack(t, buildMedian, []int{4, 7, 13}, medianAttacks, func(t *testing.T, a *arena, by attack) {
		if got, want := a.nodes[0].Rounds(), map[int]int{1: 2, 2: 11, 4: 17}[a.group.Faults]; got != want {
			t.Fatalf("%d rounds, want %d", got, want)
		}
		for range 10 * effort {
			// Fewer liars than f leave more correct readings to be trimmed.
			a.corrupt(1 + a.rand.IntN(a.group.Faults))
			inputs := a.equalInputs(0)
			for rank := range inputs {
				inputs[rank] = int64(a.rand.Uint64()) >> a.rand.IntN(64)
			}
			outputs := a.run(inputs, by)
			if !agreed(outputs) || outputs[0] < slices.Min(inputs) || outputs[0] > slices.Max(inputs) {
				t.Fatalf("readings %v gave %v", inputs, outputs)
			}
		}
	})
}

// A liar can get a value adopted that only some nodes see in enough ranges. A
// correct king that then passes it on must still be believed by the others.
func TestMedianBelievesAKingWhoseValueCorrectNodesVotedFor(t *testing.T) {
	const outsideAllRanges, kingRound = 9, roundRange + phaseSteps
	values := func(each ...int64) (in inbox) {
		in = make(inbox, 7)
		for sender, value := range each {
			in[sender] = appendValues(nil, value)
		}
		return in
	}
	for votes, want := range map[[7]int64]int64{
		{outsideAllRanges, outsideAllRanges, outsideAllRanges, 1, 1, 1, 1}: outsideAllRanges,
		{outsideAllRanges, outsideAllRanges, 2, 1, 1, 1, 1}:                1,
	} {
		m := NewMedian(Group{Nodes: 7, Faults: 2, Self: 3})
		m.Start(1)
		m.Receive(roundRange+1, values(votes[:]...))
		m.Receive(kingRound, values(outsideAllRanges))
		if m.Output() != want {
			t.Errorf("after votes %v the value is %d, want %d", votes, m.Output(), want)
		}
	}
}
