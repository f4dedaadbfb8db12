package beat

import (
	"math/bits"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

type roundState uint8

const (
	roundReset roundState = iota
	roundStart
	roundPropose
	roundTick
	roundReady
)

// roundMachine is Srikanth and Toueg's pulser, which paces the rounds of one
// consensus run. It moves only while the auxiliary machine is in run.
type roundMachine struct {
	state    roundState
	timer    timer // S0 in reset, S1 in start, S2 in tick, S3 in ready
	proposed memberSet
}

type memberSet [maxNodes / 64]uint64

func (s *memberSet) add(member int) { s[member/64] |= 1 << (member % 64) }

func (s *memberSet) size() int {
	size := 0
	for _, word := range s {
		size += bits.OnesCount64(word)
	}
	return size
}

func (in *instance) resetRounds(now timebase.Local) {
	in.rounds.state = roundReset
	in.rounds.timer.start(now, in.level.S0)
}

func (in *instance) onPropose(now timebase.Local, member int) {
	if in.aux.state != auxRun {
		return
	}
	r := &in.rounds
	r.proposed.add(member)
	switch proposed := r.proposed.size(); {
	case (r.state == roundStart || r.state == roundReady) && proposed > in.level.Faults:
		r.state = roundPropose
		in.broadcast(now, KindPropose)
	case r.state == roundPropose && proposed >= in.quorum():
		r.state = roundTick
		r.timer.start(now, in.level.S2)
		in.tick(now)
	}
}

func (in *instance) stepRounds(now timebase.Local) {
	if in.roundsDeadline() > now {
		return
	}
	switch r := &in.rounds; r.state {
	case roundReset:
		r.state, r.proposed = roundStart, memberSet{}
		r.timer.start(now, in.level.S1)
		in.run.forget()
	case roundStart, roundReady:
		r.state = roundPropose
		in.broadcast(now, KindPropose)
	case roundTick:
		r.state, r.proposed = roundReady, memberSet{}
		r.timer.start(now, in.level.S3)
	}
}

func (in *instance) roundsDeadline() timebase.Local {
	if r := &in.rounds; in.aux.state == auxRun && r.state != roundPropose && r.state <= roundReady {
		return r.timer.end
	}
	return timebase.Never
}

func (in *instance) repairRounds(now timebase.Local) {
	switch r := &in.rounds; r.state {
	case roundReset:
		r.timer.cut(now, in.level.S0)
	case roundStart:
		r.timer.cut(now, in.level.S1)
	case roundTick:
		r.timer.cut(now, in.level.S2)
	case roundReady:
		r.timer.cut(now, in.level.S3)
	default:
		r.state = roundPropose
	}
}
