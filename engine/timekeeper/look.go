package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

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
		node: s.Self, state: k.lock.state, flags: k.standing(),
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
