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

// attack rushes: it is asked for each letter just before the receiver ticks, when
// all have sent this round and those that ticked earlier the next one too.
// Channels are private, so it reads only what reached a liar.
type attack struct {
	name  string
	forge func(a *arena, l letter) []byte
}

// arena runs one routine at every node. Their ticks lie apart as the beat's do:
// in each round they come in a new order, and none is two ahead of another.
type arena struct {
	group          Group
	rand           *rand.Rand // the adversary's; each node has its own
	nodes          []Routine
	correct, liars []int
	mail, ahead    []inbox // of this round and the next, by receiver
	opened         bool    // ahead holds what the last ticks sent
	// skipped is a round that is left out, to turn a defence off.
	skipped int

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
	if len(message) == 0 || o.arena.ahead[to][o.from] != nil {
		panic("a routine sent an empty message, or two to one receiver")
	}
	o.arena.ahead[to][o.from] = slices.Clone(message)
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
		a.mail, a.ahead = append(a.mail, make(inbox, nodes)), append(a.ahead, make(inbox, nodes))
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

// foreseen is what a node that has ticked already sent to the first liar for the next round.
func (a *arena) foreseen(sender int) []byte { return slices.Clone(a.ahead[a.liars[0]][sender]) }

func (a *arena) after(round int) int {
	if round+1 == a.skipped {
		return round + 2
	}
	return round + 1
}

// run gives the correct nodes their inputs in order of rank, and returns their outputs.
func (a *arena) run(inputs []int64, by attack) []int64 {
	a.start(inputs)
	for round := 1; round <= a.nodes[0].Rounds(); round = a.after(round) {
		a.step(round, by)
	}
	return a.outputs()
}

func (a *arena) start(inputs []int64) {
	a.plan, a.opened = a.rand.Uint64(), false
	for node, routine := range a.nodes {
		clear(a.sent[node])
		if rank := a.rank(node); rank >= 0 {
			routine.Start(inputs[rank])
		} else {
			routine.Start(inputs[a.rand.IntN(len(inputs))])
		}
	}
}

// step takes every node through the tick that closes a round and opens the next.
func (a *arena) step(round int, by attack) {
	if !a.opened {
		a.clearAhead()
		for node, routine := range a.nodes {
			routine.Send(round, outbox{a, node})
		}
	}
	a.mail, a.ahead, a.opened = a.ahead, a.mail, round >= 1 && round < a.nodes[0].Rounds()
	a.clearAhead()
	for to, in := range a.mail {
		for _, from := range a.correct {
			a.sent[from][to] += len(in[from])
			a.longest = max(a.longest, len(in[from]))
		}
	}
	for _, rank := range a.rand.Perm(len(a.correct)) {
		to := a.correct[rank]
		for _, from := range a.liars {
			a.mail[to][from] = by.forge(a, letter{round, from, to, a.mail[to][from]})
		}
		a.tick(to, round)
	}
	for _, liar := range a.liars {
		a.tick(liar, round)
	}
	if a.afterRound != nil {
		a.afterRound(round)
	}
}

func (a *arena) tick(node, round int) {
	a.nodes[node].Receive(round, a.mail[node])
	if a.opened {
		a.nodes[node].Send(a.after(round), outbox{a, node})
	}
}

func (a *arena) clearAhead() {
	for _, in := range a.ahead {
		clear(in)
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
