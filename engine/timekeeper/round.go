package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// unsettledOffsets is how far an acquiring clock may yet move, in units of its last
// offset. It closes only a part of that in a round, while the others move too.
const unsettledOffsets = 4

// round is one look at the cluster, and what follows from it.
func (k *Keeper) round(now timebase.Local) {
	s := &k.cfg
	dt := min(max(seconds(now-k.lastRound), 0), 2*longestTick.Seconds())
	if k.lastRound = now; !k.timescales.known {
		return
	}
	k.inspectPaths()
	v, free := k.currentView(now), k.timescales.free(now)
	k.reopenPaths(v)
	e := k.envelope(v)
	k.released = released(v)
	k.leases.release(s, now, v)
	k.obligations = k.leases.obligations(s, now, free, &k.clock, &e, &k.lock)
	if k.obligations.broken && k.lock.state == Acquiring {
		k.leases.rebase(v, free, &k.clock)
	}
	k.joiner.takeStand(s, now, v)
	k.references = selectReferences(s, v, k.lock.negligible())
	if k.stepper.resumed && !k.stepper.pulsed && len(v.clocks) == s.Nodes && v.count(claimsBound) == 0 {
		k.stepper.allRestarted = true
	}
	k.stepper.consider(s, now, v, &k.references, k.obligations.longest > 0, &k.joiner.steady)
	// On a path too slow for a lock, only waiting tells that the clock has stopped moving about.
	gathered := k.lock.agreeing.past(s.fewExchanges, now) || k.joiner.steady.past(s.leastSettle(), now)
	// A PHC that ran on is not given up while a member that still pulses might vouch for it.
	disputed := k.stepper.resumed && k.obligations.broken && v.count(claimsBound) > 0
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
	return k.clock.ahead(&k.timescales.phc, k.timescales.free(now))
}

// pinError is how far the pin may be from the clock that the others know of.
func (k *Keeper) pinError(now timebase.Local) float64 {
	pinError := math.Abs(k.gap(now))
	if !k.ownHardware {
		pinError += k.timescales.dispersion(now)
	}
	return pinError
}

func (k *Keeper) judge(now timebase.Local, v view, dt float64) {
	s := &k.cfg
	in := lockInputs{broken: k.obligations.broken, pinError: k.pinError(now), unresponsive: k.servo.age(dt), own: k.stability.kind(s.Oscillators[s.Self]), worst: k.worst(v)}
	if k.lock.state == Acquiring {
		in.ready = v.quorate() && len(v.clocks)-v.flagged(Newcomer) >= v.quorum && !k.obligations.broken &&
			!k.stepper.awaits(s, v) && k.servo.responds(now, &k.timescales) &&
			math.Abs(k.gap(now)) <= k.lock.negligible()+unsettledOffsets*math.Abs(k.steering.offset)+2*v.ofQuorum(noiseOf)
		if in.ready {
			v = v.without(Newcomer)
		}
	}
	state, reason := k.lock.judge(s, now, v, in)
	k.enter(now, state, reason)
}

// offer sets the terms of our next frames.
func (k *Keeper) offer(now timebase.Local, v view) {
	s, st := &k.cfg, &k.stepper
	t := terms{maxSlew: k.lock.maxSlew(s)}
	if k.stability.fastSlew.running || v.flagged(FastSlew) > v.faults {
		t.maxSlew *= fastSlewFactor
	}
	promises := k.lock.state != Acquiring
	if promises {
		t.anchored = s.worst != Crystal && k.stability.anchored(now, 0)
	} else if !k.obligations.broken && !st.awaits(s, v) {
		// Its clock counts towards the others' holdover once it has come to rest, and
		// there has been time to save a checkpoint that says so.
		promises = k.lock.agreeing.past(checkpointTime, now) || st.pulsed || st.resumed
	}
	if k.intended = (terms{}); promises || k.lock.agreeing.running {
		k.intended = terms{maxSlew: t.maxSlew, anchored: s.worst != Crystal && k.stability.anchored(now, 2*checkpointTime)}
		k.intended.grant = k.lock.grant(s, k.intended)
	}
	if promises {
		t.grant = k.lock.grant(s, t)
	}
	if st.wanting {
		// It promises only what it must wait for in any case.
		t.grant = min(t.grant, max(k.obligations.running-withdrawalLead*s.stale, 0))
	}
	k.terms = t
	k.leases.offer(s, now, t, k.flywheel.rate)
}

// drive makes the PHC follow the agreed clock.
func (k *Keeper) drive(now timebase.Local) {
	to := setpoint{
		// The slew of the moment is soon over, so it counts as a distance and not as a rate.
		gap:  k.gap(now) + slewLasts*(k.clock.rate-k.clock.base-k.steering.meanSlew),
		rate: k.clock.base + k.steering.meanSlew, unsettled: unsettledOffsets * math.Abs(k.steering.offset),
		trusted: k.lock.state != Acquiring, engaged: k.engaged, maxSlew: k.terms.maxSlew, reason: "to the cluster's time",
	}
	if k.stepper.stepped.recent(2*k.cfg.settle, now) {
		to.reason = "to the references"
	}
	k.servo.drive(&k.cfg, now, k.host, &k.timescales, &to)
}
