package beat

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// quickStart lets nodes that are all in recover begin a run without waiting for
// a resync pulse. It rests while Tactive runs, which is the window that the proof needs.
type quickStart struct {
	nextStuck, nextStart timer
	stucks, starts       arrivals
}

func (in *instance) idle() bool {
	return !in.plan.Params.NoQuickStart && in.main.state == mainRecover && in.aux.state == auxListen
}

func (in *instance) stuck(now timebase.Local) bool { return in.idle() && !in.aux.active.running(now) }

func (in *instance) stepQuickStart(now timebase.Local) {
	if in.quickStartDeadline() <= now {
		in.quick.nextStuck.start(now, in.level.Tstuck)
		in.broadcast(now, KindStuck)
	}
}

func (in *instance) onStuck(now timebase.Local, member int) {
	q := &in.quick
	q.stucks[member] = now
	if in.stuck(now) && q.stucks.within(in.level.Tstart, now) >= in.quorum() {
		in.sendStart(now)
	}
}

func (in *instance) onStart(now timebase.Local, member int) {
	q := &in.quick
	q.starts[member] = now
	// If a node in run echoed, one liar could keep the others restarting out of phase.
	if in.plan.Params.NoQuickStart || in.main.state != mainRecover || in.aux.state == auxRun {
		return
	}
	starts := q.starts.within(in.level.Tstart, now)
	if starts > in.level.Faults {
		in.sendStart(now)
	}
	if starts >= in.quorum() && in.stuck(now) {
		in.enterRun(now, true)
	}
}

func (in *instance) sendStart(now timebase.Local) {
	if q := &in.quick; !q.nextStart.running(now) {
		q.nextStart.start(now, in.level.Tstuck)
		in.broadcast(now, KindStart)
	}
}

func (in *instance) quickStartDeadline() timebase.Local {
	if !in.idle() {
		return timebase.Never
	}
	return max(in.aux.active.end, in.quick.nextStuck.end)
}

func (in *instance) repairQuickStart(now timebase.Local) {
	q := &in.quick
	q.nextStuck.cut(now, in.level.Tstuck)
	q.nextStart.cut(now, in.level.Tstuck)
	q.stucks.dropFuture(now)
	q.starts.dropFuture(now)
}
