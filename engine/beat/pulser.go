package beat

import "github.com/pulseapp/pulseapp/internal/base/timebase"

type mainState uint8

const (
	mainRecover mainState = iota
	mainPulse
	mainWait
)

// mainMachine is the pulser's main machine. It pulses when consensus says so,
// and then checks that enough others did.
type mainMachine struct {
	state  mainState
	timer  timer // T1 in pulse, Twait in wait
	pulses arrivals
	// together is whether the last WAITs made a quorum, which takes every correct
	// node into the next run. It steers nothing.
	together bool
}

// output takes the auxiliary machine's result.
func (in *instance) output(now timebase.Local, one bool) {
	m := &in.main
	switch {
	case one && m.state != mainPulse:
		m.state = mainPulse
		m.timer.start(now, in.level.T1)
		in.broadcast(now, KindPulse)
		in.pulse(now)
	case !one && m.state == mainWait:
		m.state, m.together = mainRecover, false
	}
}

func (in *instance) stepMain(now timebase.Local) {
	m := &in.main
	switch {
	case in.mainDeadline() > now:
	case m.state == mainPulse && m.pulses.within(2*in.level.T1, now) >= in.quorum():
		m.state = mainWait
		m.timer.start(now, in.level.Twait)
		in.broadcast(now, KindWait)
	case m.state == mainPulse:
		m.state, m.together = mainRecover, false
	case m.state == mainWait:
		m.state, m.together = mainRecover, false
	}
}

func (in *instance) mainDeadline() timebase.Local {
	if in.main.state == mainPulse || in.main.state == mainWait {
		return in.main.timer.end
	}
	return timebase.Never
}

func (in *instance) repairMain(now timebase.Local) {
	m := &in.main
	m.pulses.dropFuture(now)
	switch m.state {
	case mainPulse:
		m.timer.cut(now, in.level.T1)
	case mainWait:
		m.timer.cut(now, in.level.Twait)
	default:
		m.state, m.together = mainRecover, false
	}
}

func (in *instance) inStep(now timebase.Local) bool {
	m := &in.main
	return m.together && (m.state == mainPulse || m.state == mainWait && m.timer.running(now))
}
