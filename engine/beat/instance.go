package beat

import (
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// instance is a node's part in one level with f ≥ 1. Each of its machines has a
// file of its own. An action always comes after the change of state that causes
// it, because a broadcast reaches the sender at once.
type instance struct {
	*wiring `scramble:"-"`
	level   *Level    `scramble:"-"`
	parent  *instance `scramble:"-"` // nil at the top

	main      mainMachine
	aux       auxMachine
	rounds    roundMachine
	run       run
	voters    [2]voter
	validator validator
	quick     quickStart
}

func newInstance(w *wiring, level *Level, parent *instance, random consensus.Random, now timebase.Local) (*instance, error) {
	in := &instance{wiring: w, level: level, parent: parent}
	in.main.pulses = newArrivals(level.Nodes)
	in.aux.waits = newArrivals(level.Nodes)
	in.quick.stucks, in.quick.starts = newArrivals(level.Nodes), newArrivals(level.Nodes)
	for h, block := range level.Blocks {
		in.voters[h].blocks, in.voters[h].votes = newArrivals(block.Nodes), newArrivals(level.Nodes)
		// Or a captured block could hold up a cold start with a resync pulse.
		in.validator.holds[h].start(now, block.Tmin)
	}
	in.run.divider.start(now, level.X)
	// Links lose what is sent before their handshake. A liar could use STUCKs
	// that only some received to send those into a run without the rest.
	in.quick.nextStuck.start(now, level.Tstuck)
	return in, in.buildRoutines(random)
}

// quorum is n−f.
func (in *instance) quorum() int { return in.level.Nodes - in.level.Faults }

// broadcast signals every member, this one included.
func (in *instance) broadcast(now timebase.Local, kind Kind) {
	in.signal(in.level, kind)
	in.hear(now, in.self, kind)
}

func (in *instance) admits(from int, m *Message) bool {
	if m.Kind >= KindRound {
		return in.level.Has(from) && in.admitsRound(m)
	}
	return in.level.Has(from) && m.Kind != KindLead
}

func (in *instance) receive(now timebase.Local, from int, m *Message) {
	if m.Kind >= KindRound {
		in.onRound(from-in.level.First, m)
	} else {
		in.hear(now, from, m.Kind)
	}
}

func (in *instance) hear(now timebase.Local, from int, kind Kind) {
	member := from - in.level.First
	switch kind {
	case KindPulse:
		in.main.pulses[member] = now
	case KindWait:
		in.onWait(now, member)
	case KindPropose:
		in.onPropose(now, member)
	case KindBlock:
		in.onBlock(now, from)
	case KindVote0, KindVote1:
		in.onVote(now, int(kind-KindVote0), member)
	case KindStuck:
		in.onStuck(now, member)
	case KindStart:
		in.onStart(now, member)
	}
}

// advance steps the machines until no timer is due. It ends, because a step on
// a timer that is due either restarts it or leaves the state that reads it.
func (in *instance) advance(now timebase.Local) timebase.Local {
	for {
		if deadline := in.deadline(); deadline > now {
			return deadline
		}
		in.stepVoter(now, 0)
		in.stepVoter(now, 1)
		in.stepRounds(now)
		in.stepMain(now)
		in.stepAux(now)
		in.stepQuickStart(now)
	}
}

func (in *instance) deadline() timebase.Local {
	return min(in.mainDeadline(), in.auxDeadline(), in.roundsDeadline(), in.quickStartDeadline(),
		in.voters[0].deadline(), in.voters[1].deadline())
}

// repair brings any state back to one that the model allows.
func (in *instance) repair(now timebase.Local) {
	in.repairMain(now)
	in.repairAux(now)
	in.repairRounds(now)
	in.repairQuickStart(now)
	in.run.divider.cut(now, in.level.X)
	for h := range in.voters {
		in.repairVoter(now, h)
	}
	in.repairValidator(now)
}
