package beat

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// leaf is an instance with f = 0: its first node leads, and the members follow.
type leaf struct {
	*wiring `scramble:"-"`
	level   *Level    `scramble:"-"`
	parent  *instance `scramble:"-"` // nil if this is the whole cluster

	period timer // the leader's
	// echo keeps a faulty leader from flooding the parent through its members.
	echo timer
	// pulses tells a whole cluster who follows. It steers nothing.
	pulses arrivals
}

func newLeaf(w *wiring, level *Level, parent *instance, now timebase.Local) leaf {
	l := leaf{wiring: w, level: level, parent: parent}
	l.period.start(now, level.X)
	if parent == nil {
		l.pulses = newArrivals(level.Nodes)
	}
	return l
}

func (l *leaf) admits(from int, kind Kind) bool {
	return kind == KindLead && from == l.level.First || kind == KindPulse && l.parent == nil && l.level.Has(from)
}

func (l *leaf) receive(now timebase.Local, from int, kind Kind) {
	if kind == KindPulse {
		l.pulses[from] = now
		return
	}
	if l.parent == nil {
		l.host.Beat(now)
	}
	if l.echo.running(now) {
		return
	}
	l.echo.start(now, l.level.Techo)
	if l.parent == nil {
		l.signal(l.level, KindPulse)
		l.pulses[l.self] = now
	} else {
		l.parent.broadcast(now, KindBlock)
	}
}

func (l *leaf) advance(now timebase.Local) timebase.Local {
	if l.self != l.level.First {
		return timebase.Never
	}
	if !l.period.running(now) {
		l.period.start(now, l.level.X)
		l.signal(l.level, KindLead)
		l.receive(now, l.self, KindLead)
	}
	return l.period.end
}

func (l *leaf) repair(now timebase.Local) {
	l.period.cut(now, l.level.X)
	l.echo.cut(now, l.level.Techo)
	l.pulses.dropFuture(now)
}

func (l *leaf) inStep(now timebase.Local) bool {
	// Techo covers the two delays in a PULSE, and the hundredth any drift.
	return l.pulses.within(l.level.X+l.level.X/100+l.level.Techo, now) == l.level.Nodes
}
