package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// round is one look at the cluster, and what follows from it.
func (k *Keeper) round(now timebase.Local) {
	s := &k.cfg
	dt := min(max(seconds(now-k.lastRound), 0), 2*longestTick.Seconds())
	if k.lastRound = now; !k.scales.known {
		return
	}
	k.inspectPaths()
	v, free := k.look(now), k.scales.free(now)
	k.startle(v)
	e := k.envelope(v)
	k.released = released(v)
	k.leases.release(s, now, v)
	k.dues = k.leases.due(s, now, free, &k.clock, &e, k.lock.leeway())
	if k.dues.broken && k.lock.state == Acquiring {
		k.leases.mend(v, free, &k.clock)
	}
	k.meeting.takeStand(s, now, v)
	k.references = weigh(s, v, k.lock.negligible())
	if k.stepper.resumed && !k.stepper.pulsed && len(v.clocks) == s.Nodes && v.count(claimsBound) == 0 {
		k.stepper.allRestarted = true
	}
	k.stepper.consider(s, now, v, &k.references, k.dues.longest > 0, &k.meeting.steady)
	// On a path too slow for a lock, only waiting tells that the clock has stopped moving about.
	gathered := k.lock.agreeing.past(s.fewExchanges, now) || k.meeting.steady.past(s.settle*3/4, now)
	// A PHC that ran on is not given up while a member that still pulses might vouch for it.
	disputed := k.stepper.resumed && k.dues.broken && v.count(claimsBound) > 0
	k.engaged = gathered && !disputed && !k.stepper.awaits(s, v)

	if k.stepper.steps(s, now, v) {
		k.relocate(now, correction{shift: k.references.offset, base: k.references.rate}, "the cluster agreed to step to its references")
		k.references.offset = 0
	} else {
		k.judge(now, v, dt)
		k.steer(now, v, &e, dt)
	}
	k.offer(now, v)
}

// gap is the agreed clock less the PHC.
func (k *Keeper) gap(now timebase.Local) float64 {
	return k.clock.ahead(&k.scales.phc, k.scales.free(now))
}

// astray is how far the pin may be from the clock that the others know of.
func (k *Keeper) astray(now timebase.Local) float64 {
	astray := math.Abs(k.gap(now))
	if !k.ownHardware {
		astray += k.scales.doubt(now)
	}
	return astray
}

func (k *Keeper) judge(now timebase.Local, v view, dt float64) {
	s := &k.cfg
	c := circumstances{broken: k.dues.broken, astray: k.astray(now), deaf: k.servo.age(dt), own: k.temper.kind(s.Oscillators[s.Self]), worst: k.worst(v)}
	if k.lock.state == Acquiring {
		c.ready = v.quorate() && len(v.clocks)-v.flagged(Newcomer) >= v.quorum && !k.dues.broken &&
			!k.stepper.awaits(s, v) && k.servo.obeys(now, &k.scales) &&
			math.Abs(k.gap(now)) <= k.lock.negligible()+4*math.Abs(k.steering.offset)+2*v.ofQuorum(noiseOf)
		if c.ready {
			v = v.without(Newcomer)
		}
	}
	state, reason := k.lock.judge(s, now, v, c)
	k.enter(now, state, reason)
}

// offer sets the terms of our next frames.
func (k *Keeper) offer(now timebase.Local, v view) {
	s, st := &k.cfg, &k.stepper
	t := terms{maxSlew: k.lock.maxSlew(s)}
	if k.temper.hasty.running || v.flagged(Hasty) > v.faults {
		t.maxSlew *= haste
	}
	promises := k.lock.state != Acquiring
	if promises {
		t.calm = s.worst != Crystal && k.temper.calm(now, 0)
	} else if !k.dues.broken && !st.awaits(s, v) {
		// Its clock counts towards the others' holdover once it has come to rest, and
		// there has been time to save a checkpoint that says so.
		promises = k.lock.agreeing.past(checkpointTime, now) || st.pulsed || st.resumed
	}
	if k.intended = (terms{}); promises || k.lock.agreeing.running {
		k.intended = terms{maxSlew: t.maxSlew, calm: s.worst != Crystal && k.temper.calm(now, 2*checkpointTime)}
		k.intended.grant = k.lock.grant(s, k.intended)
	}
	if promises {
		t.grant = k.lock.grant(s, t)
	}
	if st.wanting {
		// It promises only what it must wait for in any case.
		t.grant = min(t.grant, max(k.dues.running-5*s.stale, 0))
	}
	k.terms = t
	k.leases.offer(s, now, t, k.flywheel.rate)
}

// drive makes the PHC follow the agreed clock.
func (k *Keeper) drive(now timebase.Local) {
	c := course{
		// The slew of the moment is soon over, so it counts as a distance and not as a rate.
		gap:  k.gap(now) + slewLasts*(k.clock.rate-k.clock.base-k.steering.meanSlew),
		rate: k.clock.base + k.steering.meanSlew, unrest: 4 * math.Abs(k.steering.offset),
		trusted: k.lock.state != Acquiring, engaged: k.engaged, maxSlew: k.terms.maxSlew, reason: "to the cluster's time",
	}
	if k.stepper.stepped.recent(2*k.cfg.settle, now) {
		c.reason = "to the references"
	}
	k.servo.drive(&k.cfg, now, k.host, &k.scales, &c)
}
