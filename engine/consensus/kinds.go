package consensus

import "fmt"

const (
	// maxNodes is the largest group: a node's number travels in one byte.
	maxNodes = 256
	// maxMessage bounds the memory of a routine, and of a driver that buffers
	// a message from each sender.
	maxMessage = 1 << 20
)

// Cost describes a silent routine without building it.
type Cost struct {
	Rounds int
	// MaxMessage is the length of the longest message of a correct node.
	MaxMessage int
	// BytesPerRun is the most that one correct node sends to one other in a run.
	BytesPerRun int
	// Agreement is the proven least probability that the correct nodes agree
	// when their inputs differ. On equal inputs they always do.
	Agreement float64
}

// ParseKind reads a routine's name.
func ParseKind(name string) (Kind, error) {
	if kind := Kind(name); kind == PhaseKing || kind == FeldmanMicali {
		return kind, nil
	}
	return "", fmt.Errorf("consensus %q: no such routine; use %s or %s", name, PhaseKing, FeldmanMicali)
}

// Describe returns the cost of the routine that NewSilent would build.
func Describe(kind Kind, nodes, faults int) (Cost, error) {
	if _, err := ParseKind(string(kind)); err != nil {
		return Cost{}, err
	}
	if nodes < 1 || nodes > maxNodes {
		return Cost{}, fmt.Errorf("consensus among %d nodes: use 1 to %d nodes", nodes, maxNodes)
	}
	if faults < 0 || faults > (nodes-1)/3 {
		return Cost{}, fmt.Errorf("consensus among %d nodes cannot tolerate %d faults: use 0 to %d faults, or more nodes",
			nodes, faults, (nodes-1)/3)
	}
	g := Group{Nodes: nodes, Faults: faults}
	if kind == PhaseKing && g.agreesInTwoRounds() {
		return Cost{Rounds: roundReport, MaxMessage: reportBytes, BytesPerRun: 1 + reportBytes, Agreement: 1}, nil
	}
	// A node votes and proposes in every phase, and is king at most once.
	cost := Cost{Rounds: phaseKingRounds(faults), MaxMessage: 1, BytesPerRun: 2*(faults+1) + 1, Agreement: 1}
	if kind == FeldmanMicali {
		cost = attemptCost(g)
	}
	cost.Rounds += silentRounds
	cost.BytesPerRun += silentRounds
	return cost, nil
}

// NewSilent builds a binary routine in which no correct node sends anything if
// every correct input is 0. Only a randomised routine needs the random source.
func NewSilent(kind Kind, g Group, random Random) (Routine, error) {
	cost, err := Describe(kind, g.Nodes, g.Faults)
	if err != nil {
		return nil, err
	}
	if g.Self < 0 || g.Self >= g.Nodes {
		return nil, fmt.Errorf("consensus among %d nodes has no node %d: number them from 0", g.Nodes, g.Self)
	}
	if kind == PhaseKing && g.agreesInTwoRounds() {
		return &twoRoundBit{group: g}, nil
	}
	if kind == PhaseKing {
		return &silent{group: g, inner: &phaseKing{group: g}}, nil
	}
	if random == nil {
		return nil, fmt.Errorf("consensus %s tosses coins: give it a random source", kind)
	}
	if cost.MaxMessage > maxMessage {
		return nil, fmt.Errorf("consensus %s among %d nodes needs messages of %d bytes, over the limit of %d: use %s",
			kind, g.Nodes, cost.MaxMessage, maxMessage, PhaseKing)
	}
	return &silent{group: g, inner: &cutOff{newFeldmanMicali(g, random), attemptRounds}}, nil
}
