package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/timebase"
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
	k.engaged = gathered && !k.stepper.awaits(s, v) && !(k.dues.broken && v.count(claimsBound) > 0 && k.stepper.resumed)

	if k.stepper.steps(s, now, v) {
		k.relocate(now, correction{shift: k.references.offset, base: k.references.rate}, "the cluster agreed to step to its references")
		k.references.offset = 0
	} else {
		k.judge(now, v, dt)
		k.steer(now, v, &e, dt)
	}
	k.offer(now, v)
}

// inspectPaths drops damaged estimates, and sees whether the NIC stamps.
func (k *Keeper) inspectPaths() {
	stamped := 0
	for i := range k.peers {
		p := &k.peers[i]
		if p.path.samples > 0 && !p.path.sound() {
			p.path.samples = 0
		}
		if p.byNIC > 0 && i != k.cfg.Self {
			stamped++
		}
	}
	k.ownHardware = stamped >= max(k.cfg.quorum-1, 1)
}

// startle makes the paths nimbler if they all lean one way, which shows our own
// oscillator moving sooner than any one of them could.
func (k *Keeper) startle(v view) {
	if !v.quorate() || !k.lock.hardware || len(v.peers()) < 3 {
		return
	}
	peers := view{clocks: v.peers(), faults: (len(v.peers()) - 1) / 2, scratch: v.scratch}
	lean := peers.midpoint(func(s *sighting) float64 { return s.lean })
	for i := range peers.clocks {
		if s := &peers.clocks[i]; math.Abs(lean) > pooledAlarm && s.lean*lean > 0 {
			k.peers[s.node].path.startle()
		}
	}
}

// look gathers the view. A node that claims a bound does not look at
// newcomers, whose clocks claim nothing yet.
func (k *Keeper) look(now timebase.Local) view {
	s, free := &k.cfg, k.scales.free(now)
	own := &k.sightings[0]
	*own = sighting{
		node: s.Self, state: k.lock.state, flags: when(k.ownHardware, Hardware) | when(k.temper.unsteady, Unsteady) | when(k.dues.running == 0, Unbound) |
			when(k.released, Released) | when(k.mayHurry(), Hasty),
		base: k.clock.base, flywheel: k.flywheel.rate, lead: k.flywheel.ahead(&k.clock.line, free), strain: k.flywheel.strain(),
		pull: k.steering.pull, terms: k.terms, referenceRate: k.receiver.rate,
	}
	if offset, ok := k.receiver.against(now, free, &k.clock); ok {
		own.referenceOffset, own.flags = offset, own.flags|HasReference
	}
	seen := 1
	for node := range k.peers {
		if node != s.Self && (k.lock.state == Acquiring || !k.peers[node].said.has(Newcomer)) && k.sight(now, free, node, &k.sightings[seen]) {
			seen++
		}
	}
	return view{clocks: k.sightings[:seen], faults: s.Faults, quorum: s.quorum, scratch: k.scratch}
}

func (k *Keeper) sight(now timebase.Local, free timebase.Free, node int, s *sighting) bool {
	p := &k.peers[node]
	if !p.fresh(now, k.cfg.stale) {
		return false
	}
	with := k.pairing(node)
	ok := p.sight(free, k.clock.read(free), k.cfg.MaxAsymmetry, &with, s)
	s.node = node
	return ok
}

// worst is the least stable oscillator that the cluster may follow.
func (k *Keeper) worst(v view) Oscillator {
	if v.flagged(Unsteady) > v.faults {
		return Crystal
	}
	return k.temper.kind(k.cfg.worst)
}

// envelope is the cluster's, with room for the noise of its stamps.
func (k *Keeper) envelope(v view) envelope { return k.worst(v).envelope().among(k.lock.hardware) }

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
