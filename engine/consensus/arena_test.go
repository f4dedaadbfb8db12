package consensus

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// builder makes one node's routine.
type builder func(g Group, random Random) Routine

func silentBuilder(kind Kind) builder {
	return func(g Group, random Random) Routine {
		routine, err := NewSilent(kind, g, random)
		if err != nil {
			panic(err)
		}
		return routine
	}
}

// letter is a liar's message in the making. Each liar runs the real routine,
// and honest is what that would send; it is the attack's to change.
type letter struct {
	round, from, to int
	honest          []byte
}

// attack rushes: it is asked for each letter after the correct nodes have sent
// their round. Channels are private, so it reads only what reached a liar.
type attack struct {
	name  string
	forge func(a *arena, l letter) []byte
}

// arena runs one routine at every node, in lock step.
type arena struct {
	group          Group
	rand           *rand.Rand // the adversary's; each node has its own
	nodes          []Routine
	correct, liars []int
	mail           []inbox // by receiver

	// preamble is the rounds before the inner routine's first.
	preamble int
	// plan is drawn for each run, so that colluding liars make the same choices.
	plan uint64
	// afterRound lets a test look inside the nodes.
	afterRound func(round int)

	sent    [][]int // bytes by correct sender and receiver, in this run
	longest int
}

type inbox [][]byte

func (in inbox) From(sender int) []byte { return in[sender] }

type outbox struct {
	arena *arena
	from  int
}

func (o outbox) Broadcast(message []byte) {
	for to := range o.arena.nodes {
		o.Send(to, message)
	}
}

func (o outbox) Send(to int, message []byte) {
	if len(message) == 0 || o.arena.mail[to][o.from] != nil {
		panic("a routine sent an empty message, or two to one receiver")
	}
	o.arena.mail[to][o.from] = slices.Clone(message)
}

func groupOf(nodes int) Group { return Group{Nodes: nodes, Faults: (nodes - 1) / 3} }

func newArena(build builder, nodes int, seed uint64) *arena {
	return newArenaOf(build, groupOf(nodes), seed)
}

func newArenaOf(build builder, group Group, seed uint64) *arena {
	nodes := group.Nodes
	a := &arena{group: group, rand: rand.New(rand.NewPCG(seed, 0))}
	for self := range nodes {
		g := a.group
		g.Self = self
		a.nodes = append(a.nodes, build(g, rand.New(rand.NewPCG(seed, uint64(self)+1))))
		a.mail = append(a.mail, make(inbox, nodes))
		a.sent = append(a.sent, make([]int, nodes))
	}
	switch a.nodes[0].(type) {
	case *silent:
		a.preamble = silentRounds
	case *bareToss:
		a.preamble = -attemptToss
	}
	a.corrupt(a.group.Faults)
	return a
}

// corrupt picks the liars afresh.
func (a *arena) corrupt(liars int) {
	order := a.rand.Perm(a.group.Nodes)
	a.liars, a.correct = order[:liars], order[liars:]
}

// rank is a node's place among the correct ones, or -1 for a liar.
func (a *arena) rank(node int) int { return slices.Index(a.correct, node) }

// overheard is what a node sent to the first liar in this round.
func (a *arena) overheard(sender int) []byte { return slices.Clone(a.mail[a.liars[0]][sender]) }

// run gives the correct nodes their inputs in order of rank, and returns their outputs.
func (a *arena) run(inputs []int64, by attack) []int64 {
	a.start(inputs)
	for round := 1; round <= a.nodes[0].Rounds(); round++ {
		a.step(round, by)
	}
	return a.outputs()
}

func (a *arena) start(inputs []int64) {
	a.plan = a.rand.Uint64()
	for node, routine := range a.nodes {
		clear(a.sent[node])
		if rank := a.rank(node); rank >= 0 {
			routine.Start(inputs[rank])
		} else {
			routine.Start(inputs[a.rand.IntN(len(inputs))])
		}
	}
}

func (a *arena) step(round int, by attack) {
	for _, in := range a.mail {
		clear(in)
	}
	for node, routine := range a.nodes {
		routine.Send(round, outbox{a, node})
	}
	for to, in := range a.mail {
		for _, from := range a.correct {
			a.sent[from][to] += len(in[from])
			a.longest = max(a.longest, len(in[from]))
		}
	}
	for _, to := range a.correct {
		for _, from := range a.liars {
			a.mail[to][from] = by.forge(a, letter{round, from, to, a.mail[to][from]})
		}
	}
	for node, routine := range a.nodes {
		routine.Receive(round, a.mail[node])
	}
	if a.afterRound != nil {
		a.afterRound(round)
	}
}

func (a *arena) outputs() []int64 {
	var outputs []int64
	for _, node := range a.correct {
		outputs = append(outputs, a.nodes[node].Output())
	}
	return outputs
}

// busiestLink is the most bytes that a correct node sent to one receiver in the last run.
func (a *arena) busiestLink() int {
	most := 0
	for _, links := range a.sent {
		most = max(most, slices.Max(links))
	}
	return most
}

func (a *arena) equalInputs(input int64) []int64 {
	return slices.Repeat([]int64{input}, len(a.correct))
}

// mixedInputs has just enough ones that the liars can tip any threshold either way.
func (a *arena) mixedInputs() []int64 {
	inputs := a.equalInputs(0)
	for rank := range a.group.quorum() - len(a.liars) {
		inputs[rank] = 1
	}
	return inputs
}

func (a *arena) randomInputs(below int64) []int64 {
	inputs := a.equalInputs(0)
	for rank := range inputs {
		inputs[rank] = a.rand.Int64N(below)
	}
	return inputs
}

func agreed(outputs []int64) bool { return slices.Min(outputs) == slices.Max(outputs) }

// underEveryAttack runs a subtest for each size and attack.
func underEveryAttack(t *testing.T, build builder, sizes []int, attacks []attack, test func(*testing.T, *arena, attack)) {
	t.Helper()
	for _, nodes := range sizes {
		for seed, by := range attacks {
			t.Run(caseName(nodes, by), func(t *testing.T) { test(t, newArena(build, nodes, uint64(seed)), by) })
		}
	}
}
