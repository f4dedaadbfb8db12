package timekeeper

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// steer moves the agreed clock as the state calls for.
func (k *Keeper) steer(now timebase.Local, v view, e *envelope, dt float64) {
	s := &k.cfg
	c := correction{base: k.clock.base}
	switch state := k.lock.state; {
	case state == Locked:
		c = k.follow(now, v, e, dt)
		k.tally(v)
	case state == Holdover && k.lock.held.calm:
		c.base = k.flywheel.rate
		fallthrough
	case state == Holdover || !v.quorate() || k.meeting.hushed(s, now):
		k.steering.coast()
	default:
		c = k.acquire(now, v, e, dt)
	}
	k.apply(now, c)
	k.turnFlywheel(now, v, e, dt)
}

// turnFlywheel lets the flywheel learn from the references, or else from the agreed clock once that is at rest.
func (k *Keeper) turnFlywheel(now timebase.Local, v view, e *envelope, dt float64) {
	s, w, free := &k.cfg, &k.flywheel, k.scales.free(now)
	settled := k.lock.locked.past(settling, now)
	switch {
	case k.lock.state == Acquiring && (w.age == 0 || !within(k.clock.base-w.rate, softwareSlew)):
		w.restart(&k.clock, free)
		k.temper.near = stopwatch{}
	case k.lock.state == Locked && k.heedsReferences() && !k.temper.restrained:
		r, noise := &k.references, k.lock.negligible()
		k.gauge.take(free, k.clock.read(free)+timebase.PHC(whole(r.offset)), r.rate, 0.4*noise, 0.05*noise)
		w.calibrate(&k.clock, free, clamp(k.gauge.rate, s.maxBase()), e)
	case k.lock.state != Locked || k.temper.hasty.running || !settled && w.age > settling.Seconds():
		w.set(&k.clock, free, w.rate)
	default:
		w.learn(&k.clock, free, overstrain(v, s.Nodes), e, dt)
	}
	if s.worst != Crystal && settled {
		declared := s.worst.envelope().among(k.lock.hardware)
		k.temper.watch(now, v, &declared)
	}
}

// follow is a round of a node whose clock others rely on.
func (k *Keeper) follow(now timebase.Local, v view, e *envelope, dt float64) correction {
	to := goal{k.references.offset, k.references.rate}
	if !k.heedsReferences() {
		to = flywheelGoal(v)
	}
	usual, free := k.lock.maxSlew(&k.cfg), allReleased(v)
	var calmGrant time.Duration
	if k.cfg.worst != Crystal {
		calmGrant = k.lock.grant(&k.cfg, terms{maxSlew: usual, calm: true})
	}
	k.temper.weigh(now, to.offset, to.rate-k.clock.base-k.steering.meanSlew, usual, e, calmGrant, free)
	if k.temper.restrained {
		to = flywheelGoal(v)
	}
	within := limits{hardware: k.lock.hardware, maxSlew: usual, slowest: k.dues.slowest, fastest: k.dues.fastest}
	within.gently = !k.heedsReferences() && !k.temper.hasty.running
	// Haste would drag along a node that has promised otherwise.
	if k.temper.hasty.past(3*k.cfg.stale, now) && (free || v.flagged(Hasty) == len(v.clocks)) {
		within.maxSlew *= haste
	}
	within.maxSlew = min(within.maxSlew, k.dues.maxSlew)
	return k.steering.follow(&k.cfg, v, to, within, dt)
}

// heedsReferences is false while a step is to take the cluster to them.
func (k *Keeper) heedsReferences() bool { return k.references.following && !k.stepper.wanting }

// mayHurry reports whether this node wants haste, and has promised nobody otherwise.
func (k *Keeper) mayHurry() bool {
	return k.temper.hasty.running && k.lock.state == Locked && k.dues.maxSlew >= k.terms.maxSlew
}

// acquire is a round of an acquiring node that has a quorum in view.
func (k *Keeper) acquire(now timebase.Local, v view, e *envelope, dt float64) correction {
	s, maxSlew := &k.cfg, k.lock.maxSlew(&k.cfg)
	if shift, ok := k.meeting.joinEarly(s, v); ok {
		return k.joined(v, shift)
	}
	relied := k.dues.lapsed && !k.dues.broken
	if relied || k.resumed.recent(2*s.settle, now) {
		// This clock has the cluster's time. Newcomers are to come to it, and rough estimates to leave it alone.
		if v = v.without(Newcomer); !v.quorate() || v.ofQuorum(rateNoiseOf) > maxSlew/8 {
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
	var anchor float64
	if !k.stepper.aligned && !k.stepper.resumed && k.stepper.beforeFirstLock(v) {
		// A liar can show each node a different oscillator, so the pull is eased in
		// time for the rates to agree before the lock.
		if anchor = s.rateRange; k.lock.agreeing.past(s.settle/2, now) {
			anchor = min(v.ofQuorum(rateNoiseOf), maxSlew/8)
		}
	}
	return k.steering.converge(s, v, maxSlew, anchor, dt)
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
	k.clock.move(k.scales.free(now), c.shift, c.slew)
}

// relocate moves the clock along with everybody else's.
func (k *Keeper) relocate(now timebase.Local, c correction, reason string) {
	k.enter(now, Acquiring, reason)
	k.apply(now, c)
	k.flywheel.restart(&k.clock, k.scales.free(now))
	k.meeting.moved(now)
	k.lock.agreeing, k.engaged = stopwatch{}, false
}

// tally counts the peers that were dropped at either end, and provably apart from the rest.
func (k *Keeper) tally(v view) {
	low, high := v.trimmed(offsetOf)
	for i := range v.peers() {
		s := &v.peers()[i]
		p := &k.peers[s.node]
		if p.rounds++; s.offset-s.error > high || s.offset+s.error < low {
			p.trimmed++
		}
	}
}
