package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// The limits, in ns, that a zero Config.Limit stands for. A path can lock if its
// delay is under a quarter of that, which on a LAN it is with either kind of stamp.
const (
	hardwareLimit = 100 * microsecond
	softwareLimit = 1 * millisecond
)

// The least that maxSlew allows, in ppb. More would follow heat and noise better,
// and shorten every holdover, which must allow for it.
const (
	// tightSlew is for paths known to be symmetric, whose bound would otherwise be mostly slew.
	tightSlew = 100.0
	// hardwareSlew covers about three seconds of a crystal's fastest drift, and softwareSlew
	// stamps that are ten times as noisy.
	hardwareSlew = 500.0
	softwareSlew = 5000.0
)

const (
	// A locked clock may slew across its paths' error in pathSlewTime seconds, so that a
	// slow path's noise can be followed. With hardware stamps it may do so in
	// hardwarePathSlewTime, while that is no faster than softwareSlew.
	pathSlewTime, hardwarePathSlewTime = 10, 4
	// tightAsymmetry is the largest Config.MaxAsymmetry that earns tightSlew. The first
	// tightPathError ns of such a path are a switch's usual delay, and call for no slew.
	tightAsymmetry, tightPathError = time.Microsecond, 2 * microsecond
	// An offset is negligible if the least slew closes it in one part in negligibleParts
	// of a second, which is about the time between two commands to the PHC.
	negligibleParts = 5
)

const (
	// radiiPerBound is there because two nodes may be on opposite sides of the clock that they share.
	radiiPerBound = 2
	// A node locks when its radius has stayed within one part in lockRadiusParts of the
	// limit, and its whole bound is within lockShare of it. The rest is hysteresis.
	lockRadiusParts, lockShare = 2 * radiiPerBound, 0.75
	// A new lock needs frames no older than liveHalfIntervals halves of the interval,
	// besides their delay. A frame's stamp comes with the next, so a live one may be two intervals old.
	liveHalfIntervals = 5
)

// lookahead is how early the pins are stopped, since a command takes time.
const lookahead = 300 * time.Millisecond

// shortHoldover is how many seconds a proof must be good for to be taken without
// question. Estimates that have just restarted are not good for so long.
const shortHoldover = 5

// lock is how far the clock is trusted.
type lock struct {
	state    State
	hardware bool // enough nodes have hardware stamps
	// pathError is how wide the quorum's estimates were when last acquiring.
	pathError float64
	// agreeing runs while the bound is well inside the limit, and locked while in that state.
	agreeing, locked stopwatch
	// ratesKnown runs while the quorum's rates are known well enough to lock.
	ratesKnown stopwatch
	held       proof
}

// lockInputs is what a lock depends on besides the other clocks.
type lockInputs struct {
	// pinError is how far the pin may be from the agreed clock that others know of.
	pinError float64
	// ready is set if nothing else keeps an acquiring node from locking.
	ready bool
	// unresponsive is set if the PHC has ignored its commands for too long.
	unresponsive bool
	// broken is set if the clock is not where an absent member was promised that it would be.
	broken     bool
	own, worst Oscillator
}

func (l *lock) valid(now timebase.Local) bool {
	return between(l.pathError, 0, saneNumber) && (l.state == Acquiring || l.state <= Holdover && l.held.valid(now))
}

func (l *lock) limit(s *settings) float64 {
	switch {
	case s.Limit > 0:
		return float64(s.Limit)
	case l.hardware:
		return hardwareLimit
	default:
		return softwareLimit
	}
}

// maxSlew is the fastest that a locked clock closes an offset. It is also what
// a node in holdover must assume of the others, so it is no more than the
// stamps and the paths call for.
func (l *lock) maxSlew(s *settings) float64 {
	switch {
	case !l.hardware:
		return min(max(l.pathError/pathSlewTime, softwareSlew), acquiringCreep)
	case s.MaxAsymmetry > 0 && s.MaxAsymmetry <= tightAsymmetry:
		return min(max((l.pathError-tightPathError)/hardwarePathSlewTime, tightSlew), softwareSlew)
	default:
		return max(min(l.pathError/hardwarePathSlewTime, softwareSlew), min(l.pathError/pathSlewTime, acquiringCreep), hardwareSlew)
	}
}

// negligible is an offset that a locked node closes at once.
func (l *lock) negligible() float64 {
	if l.hardware {
		return max(hardwareSlew, l.pathError/pathSlewTime) / negligibleParts
	}
	return max(softwareSlew, l.pathError/pathSlewTime) / negligibleParts
}

// grant is the holdover that the best oscillator could have on these terms, so
// that a step never waits longer than it must.
func (l *lock) grant(s *settings, t terms) time.Duration {
	ideal := proof{growth: t.maxSlew, maxRateChange: s.maxRateChange(t.maxSlew), anchored: t.anchored, hardware: l.hardware, own: s.best, worst: s.worst}
	return min(ideal.timeToLimit(l.limit(s), s.MaxHoldover)+s.stale+lookahead, s.MaxHoldover)
}

// bound is the larger that two nodes may be apart, of which this one claims more.
func (l *lock) bound(now timebase.Local, pinError float64) float64 {
	return l.held.after(seconds(now-l.held.at)) + 2*pinError
}

// judge returns the state to be in, and why. Every test counts nodes, so f
// liars can neither fail it nor, without a correct node, pass it.
func (l *lock) judge(s *settings, now timebase.Local, v view, in lockInputs) (State, string) {
	fresh := proof{at: now, radius: maxTime}
	if v.quorate() {
		l.hardware = v.own().flags&Hardware != 0 && len(v.clocks)-v.flagged(Hardware) <= v.faults
		if l.state == Acquiring {
			l.pathError = v.ofQuorum(errorOf)
		}
		fresh = prove(s, now, v, in.own, in.worst, l.hardware)
	}
	// Estimates outlive their peers by a moment, in which they must not make a new lock.
	live := v.quorate() && (l.state == Locked || v.ofQuorum(func(c *candidate) float64 { return c.age }) <= (s.Interval*liveHalfIntervals/2+2*s.MaxDelay).Seconds())
	limit, soon := l.limit(s), fresh.after(lookahead.Seconds())+2*in.pinError
	if l.state == Acquiring {
		l.ratesKnown.keep(v.quorate() && v.ofQuorum(rateNoiseOf) <= l.maxSlew(s), now)
		l.agreeing.keep(lockRadiusParts*fresh.radius <= limit, now)
		if live && l.agreeing.past(s.settle, now) && soon <= lockShare*limit && in.ready && l.couldSteer(s, v) {
			l.held = fresh
			return Locked, "enough clocks agree"
		}
		return Acquiring, ""
	}
	// Estimates that have only just restarted age quickly, and must not displace
	// a proof that would far outlast them.
	age := now.Sub(l.held.at)
	expiring := age+lookahead > l.held.lasts
	durable := fresh.after(shortHoldover) <= max(limit, 2*l.held.after(age.Seconds()+shortHoldover))
	switch {
	case in.broken:
		return Acquiring, "the clock is not where a member that is cut off takes it to be"
	case live && (durable || expiring) && soon <= limit && fresh.lasts > lookahead && !in.unresponsive:
		l.held = fresh
		return Locked, "enough clocks agree"
	case v.beyond(min(l.bound(now, in.pinError), limit)) > v.faults:
		return Acquiring, "the other clocks are provably elsewhere"
	case l.bound(now.Add(lookahead), in.pinError) > limit:
		return Acquiring, "the error bound passed the limit"
	case expiring:
		return Acquiring, "the holdover that the others promised has run out"
	case in.unresponsive:
		return Holdover, "the clock cannot be read or steered"
	default:
		return Holdover, "too few clocks are measured"
	}
}

// couldSteer reports whether a locked node's slow steering could take over.
func (l *lock) couldSteer(s *settings, v view) bool {
	base := v.own().base
	return v.ofQuorum(func(c *candidate) float64 { return math.Abs(c.base-base) + c.rateNoise }) <= l.maxSlew(s)
}

// enter reports whether the state is a new one.
func (l *lock) enter(state State, now timebase.Local) bool {
	l.locked.keep(state == Locked, now)
	if state == l.state {
		return false
	}
	l.state, l.agreeing = state, stopwatch{}
	return true
}
