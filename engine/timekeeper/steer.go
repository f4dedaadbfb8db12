package timekeeper

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// The noise of the references' reading, in ns, and of their rate, in ppb, for each ns of a
	// negligible offset. With hardware stamps that is 40 ns and 5 ppb, as from GNSS pulses.
	referenceNoiseShare, referenceRateNoiseShare = 0.4, 0.05
	// A rate that is within one part in fineRateParts of the limit on the slew is too
	// little off to keep a node from locking, or to carry it from a promised line.
	fineRateParts = 8
)

// steer moves the agreed clock as the state calls for.
func (k *Keeper) steer(now timebase.Local, v view, e *envelope, dt float64) {
	s := &k.cfg
	c := correction{base: k.clock.base}
	switch state := k.lock.state; {
	case state == Locked:
		c = k.follow(now, v, e, dt)
		k.countFalsetickers(v)
	case state == Holdover && k.lock.held.anchored:
		c.base = k.flywheel.rate
		fallthrough
	case state == Holdover || !v.quorate() || k.joiner.holdingOff(s, now):
		k.steering.coast()
	default:
		c = k.acquire(now, v, e, dt)
	}
	k.apply(now, c)
	k.updateFlywheel(now, v, e, dt)
}

// updateFlywheel lets the flywheel learn from the references, or else from the agreed
// clock once that is at rest.
func (k *Keeper) updateFlywheel(now timebase.Local, v view, e *envelope, dt float64) {
	s, w, free := &k.cfg, &k.flywheel, k.timescales.free(now)
	settled := k.lock.locked.past(settlingTime, now)
	switch {
	case k.lock.state == Acquiring && (w.age == 0 || !within(k.clock.base-w.rate, softwareSlew)):
		w.restart(&k.clock, free)
		k.stability.near = stopwatch{}
	case k.lock.state == Locked && k.followsReferences() && !k.stability.restrained:
		r, noise := &k.references, k.lock.negligible()
		k.calibrator.take(free, k.clock.read(free)+timebase.PHC(roundToInt(r.offset)), r.rate, referenceNoiseShare*noise, referenceRateNoiseShare*noise)
		w.calibrate(&k.clock, free, clamp(k.calibrator.rate, s.maxBase()), e)
	case k.lock.state != Locked || k.stability.fastSlew.running || !settled && w.age > settlingTime.Seconds():
		w.set(&k.clock, free, w.rate)
	default:
		w.learn(&k.clock, free, commonDetuning(v), e, dt)
	}
	if s.worst != Crystal && settled {
		declared := s.worst.envelope().among(k.lock.hardware)
		k.stability.watch(now, v, &declared)
	}
}

// follow is a round of a node whose clock others rely on.
func (k *Keeper) follow(now timebase.Local, v view, e *envelope, dt float64) correction {
	to := goal{k.references.offset, k.references.rate}
	if !k.followsReferences() {
		to = flywheelGoal(v)
	}
	usual, free := k.lock.maxSlew(&k.cfg), allReleased(v)
	var anchoredGrant time.Duration
	if k.cfg.worst != Crystal {
		anchoredGrant = k.lock.grant(&k.cfg, terms{maxSlew: usual, anchored: true})
	}
	k.stability.update(now, to.offset, to.rate-k.clock.base-k.steering.meanSlew, usual, e, anchoredGrant, free)
	if k.stability.restrained {
		to = flywheelGoal(v)
	}
	within := limits{hardware: k.lock.hardware, maxSlew: usual, aims: k.obligations.aims, rates: k.obligations.rates}
	within.gently = !k.followsReferences() && !k.stability.fastSlew.running
	// A fast slew would drag along a node that has promised otherwise.
	if k.stability.fastSlew.past(fastSlewNotice*k.cfg.stale, now) && (free || v.flagged(FastSlew) == len(v.clocks)) {
		within.maxSlew *= fastSlewFactor
	}
	within.maxSlew = min(within.maxSlew, k.obligations.maxSlew)
	return k.steering.follow(&k.cfg, v, to, within, dt)
}

// followsReferences is false while a step is to take the cluster to them.
func (k *Keeper) followsReferences() bool { return k.references.following && !k.stepper.wanting }

// maySlewFast reports whether this node wants a fast slew, and has promised nobody otherwise.
func (k *Keeper) maySlewFast() bool {
	return k.stability.fastSlew.running && k.lock.state == Locked && k.obligations.maxSlew >= k.terms.maxSlew
}

// acquire is a round of an acquiring node that has a quorum in view.
func (k *Keeper) acquire(now timebase.Local, v view, e *envelope, dt float64) correction {
	s, maxSlew := &k.cfg, k.lock.maxSlew(&k.cfg)
	if shift, ok := k.joiner.joinEarly(s, v); ok {
		return k.joined(v, shift)
	}
	relied := k.obligations.lapsed && !k.obligations.broken
	if relied || k.resumed.recent(2*s.settle, now) {
		// This clock has the cluster's time. Newcomers are to come to it, and rough estimates to leave it alone.
		if v = v.without(Newcomer); !v.quorate() || v.ofQuorum(rateNoiseOf) > maxSlew/fineRateParts {
			return correction{base: k.clock.base}
		}
	}
	if relied {
		// An absent member relies on this clock, so it moves only as a locked one
		// may, or by what is proven.
		c := k.follow(now, v, e, dt)
		c.shift = v.midpoint(provenOffset)
		return c
	}
	var centring float64
	if !k.stepper.aligned && !k.stepper.resumed && k.stepper.beforeFirstLock(v) {
		// A liar can show each node a different oscillator, so the centring is eased in
		// time for the rates to agree before anybody's lock.
		if centring = s.rateRange; k.lock.agreeing.past(s.settle/2, now) || k.lock.ratesKnown.past(s.settle/2, now) || k.obligations.longest > 0 {
			centring = min(v.ofQuorum(rateNoiseOf), maxSlew/fineRateParts)
		}
	}
	return k.steering.converge(s, v, maxSlew, centring, dt)
}

// joined is a move to other clocks, and to their rate.
func (k *Keeper) joined(v view, shift float64) correction {
	c := correction{shift: shift, base: k.clock.base}
	if v.quorate() {
		c.base += rateOffset(v, k.lock.maxSlew(&k.cfg))
	}
	return c
}

func (k *Keeper) apply(now timebase.Local, c correction) {
	k.clock.base = clamp(c.base, k.cfg.maxBase())
	k.clock.move(k.timescales.free(now), c.shift, c.slew)
}

// relocate moves the clock along with everybody else's.
func (k *Keeper) relocate(now timebase.Local, c correction, reason string) {
	k.enter(now, Acquiring, reason)
	k.apply(now, c)
	k.flywheel.restart(&k.clock, k.timescales.free(now))
	k.joiner.moved(now)
	k.lock.agreeing, k.engaged = stopwatch{}, false
}

// countFalsetickers counts the peers that were dropped at either end, and provably apart from the rest.
func (k *Keeper) countFalsetickers(v view) {
	low, high := v.trimmed(offsetOf)
	for i := range v.peers() {
		c := &v.peers()[i]
		p := &k.peers[c.node]
		if p.rounds++; c.offset-c.error > high || c.offset+c.error < low {
			p.trimmed++
		}
	}
}
