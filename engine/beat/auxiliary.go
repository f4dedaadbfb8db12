package beat

import "github.com/pulseapp/pulseapp/internal/base/timebase"

type auxState uint8

const (
	auxListen auxState = iota
	auxRead
	auxInput0
	auxInput1
	auxRun
)

// auxMachine is the pulser's auxiliary machine. It decides when to run
// consensus, and with what input.
type auxMachine struct {
	state auxState
	timer timer // Tlisten in read, T2 in input0 and input1, Tcons in run
	waits arrivals
	// active is Tactive. It fires once for each resync pulse.
	active timer
	armed  bool
}

func (in *instance) onWait(now timebase.Local, member int) {
	a := &in.aux
	a.waits[member] = now
	if a.waits.within(in.level.Tlisten, now) <= in.level.Faults {
		return
	}
	// G4 holds.
	switch a.state {
	case auxListen:
		a.state = auxRead
		a.timer.start(now, in.level.Tlisten)
	case auxInput0, auxInput1:
		a.timer.start(now, in.level.T2)
	case auxRun:
		a.state = auxRead
		a.timer.start(now, in.level.Tlisten)
		in.output(now, false)
	}
	// The narrower window makes a quorum here a G4 everywhere, whatever the delays.
	if a.state == auxRead && a.waits.within(in.level.Tquorum, now) >= in.quorum() {
		a.state, in.main.together = auxInput1, in.main.state != mainRecover
		a.timer.start(now, in.level.T2)
	}
}

func (in *instance) stepAux(now timebase.Local) {
	a := &in.aux
	if a.armed && !a.active.running(now) {
		a.armed = false
		if a.state == auxListen && in.main.state == mainRecover {
			in.enterRun(now, true)
		}
	}
	if a.timer.running(now) {
		return
	}
	switch a.state {
	case auxRead:
		a.state, in.main.together = auxInput0, false
		a.timer.start(now, in.level.T2)
	case auxInput1:
		in.enterRun(now, in.main.state != mainRecover)
	case auxInput0:
		in.enterRun(now, false)
	case auxRun:
		in.leaveRun(now, false)
	}
}

func (in *instance) enterRun(now timebase.Local, input bool) {
	in.aux.state = auxRun
	in.aux.timer.start(now, in.level.Tcons)
	in.resetRounds(now)
	in.startRun(now, input)
}

func (in *instance) leaveRun(now timebase.Local, output bool) {
	in.aux.state = auxListen
	in.output(now, output)
}

func (in *instance) auxDeadline() timebase.Local {
	a, deadline := &in.aux, timebase.Never
	if a.armed {
		deadline = a.active.end
	}
	if a.state != auxListen && a.state <= auxRun {
		deadline = min(deadline, a.timer.end)
	}
	return deadline
}

func (in *instance) repairAux(now timebase.Local) {
	a := &in.aux
	a.waits.dropFuture(now)
	a.active.cut(now, in.level.Tactive)
	switch a.state {
	case auxRead:
		a.timer.cut(now, in.level.Tlisten)
	case auxInput0, auxInput1:
		a.timer.cut(now, in.level.T2)
	case auxRun:
		a.timer.cut(now, in.level.Tcons)
	default:
		a.state = auxListen
	}
}
