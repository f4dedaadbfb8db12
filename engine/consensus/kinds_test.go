package consensus

import (
	"math/rand/v2"
	"strings"
	"testing"
)

func TestDescribeBoundsWhatIsSent(t *testing.T) {
	for _, kind := range []Kind{PhaseKing, FeldmanMicali} {
		underEveryAttack(t, silentBuilder(kind), []int{1, 4, 7, 10}, binaryAttacks, func(t *testing.T, a *arena, by attack) {
			cost, err := Describe(kind, a.group.Nodes, a.group.Faults)
			if routine := a.nodes[0]; err != nil || cost.Rounds != routine.Rounds() || cost.MaxMessage != routine.MaxMessage() {
				t.Fatalf("%s: %+v, %v; the routine has %d rounds and %d bytes", kind, cost, err, routine.Rounds(), routine.MaxMessage())
			}
			for range 3 * effort {
				if a.run(a.mixedInputs(), by); a.longest > cost.MaxMessage || a.busiestLink() > cost.BytesPerRun {
					t.Fatalf("%s: a message of %d bytes and a run of %d, against %+v", kind, a.longest, a.busiestLink(), cost)
				}
			}
		})
	}
}

func TestFeldmanMicaliKeepsItsRoundsAndOddsAtAnySize(t *testing.T) {
	for nodes := 1; nodes <= maxNodes; nodes++ {
		cost, err := Describe(FeldmanMicali, nodes, (nodes-1)/3)
		if err != nil || cost.Rounds != 14 || cost.Agreement < 0.66 {
			t.Fatalf("n=%d: %+v, %v", nodes, cost, err)
		}
	}
}

func TestEqualInputsCostNoToss(t *testing.T) {
	underEveryAttack(t, silentBuilder(FeldmanMicali), []int{4, 7}, binaryAttacks, func(t *testing.T, a *arena, by attack) {
		if a.run(a.equalInputs(1), by); a.busiestLink() != silentRounds+4 {
			t.Errorf("%d bytes on a link, want one in each round of the wrapper and of two ballots", a.busiestLink())
		}
	})
}

func TestImpossibleRoutinesAreRefusedWithTheCause(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, c := range []struct {
		kind   Kind
		group  Group
		random Random
		want   string
	}{
		{"raft", Group{4, 1, 0}, random, "use phase-king or feldman-micali"},
		{PhaseKing, Group{0, 0, 0}, nil, "use 1 to 256 nodes"},
		{PhaseKing, Group{257, 1, 0}, nil, "use 1 to 256 nodes"},
		{PhaseKing, Group{6, 2, 0}, nil, "cannot tolerate 2 faults"},
		{PhaseKing, Group{4, -1, 0}, nil, "cannot tolerate -1 faults"},
		{PhaseKing, Group{4, 1, 4}, nil, "no node 4"},
		{FeldmanMicali, Group{4, 1, 0}, nil, "random source"},
		{FeldmanMicali, Group{64, 21, 0}, random, "use phase-king"},
	} {
		if _, err := NewSilent(c.kind, c.group, c.random); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s, %+v: got %v, want %q", c.kind, c.group, err, c.want)
		}
	}
}
