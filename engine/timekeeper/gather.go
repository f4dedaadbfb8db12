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
		if p.path.samples > 0 && !p.path.valid() {
			p.path.samples = 0
		}
		if p.byNIC > 0 && i != k.cfg.Self {
			stamped++
		}
	}
	k.ownHardware = stamped >= max(k.cfg.quorum-1, 1)
}

// leastPooled is the fewest paths whose median no single one decides.
const leastPooled = 3

// reopenPaths widens the paths' filters if all are biased one way, which shows our own
// oscillator moving sooner than any one of them could.
func (k *Keeper) reopenPaths(v view) {
	if !v.quorate() || !k.lock.hardware || len(v.peers()) < leastPooled {
		return
	}
	peers := view{clocks: v.peers(), faults: (len(v.peers()) - 1) / 2, scratch: v.scratch}
	bias := peers.midpoint(func(c *candidate) float64 { return c.bias })
	for i := range peers.clocks {
		if c := &peers.clocks[i]; math.Abs(bias) > pooledAlarm && c.bias*bias > 0 {
			k.peers[c.node].path.reopen()
		}
	}
}

// currentView gathers the candidates. A node that claims a bound leaves out
// newcomers, whose clocks claim nothing yet.
func (k *Keeper) currentView(now timebase.Local) view {
	s, free := &k.cfg, k.timescales.free(now)
	own := &k.candidates[0]
	*own = candidate{
		node: s.Self, state: k.lock.state, flags: k.standing(),
		base: k.clock.base, flywheel: k.flywheel.rate, lead: k.flywheel.ahead(&k.clock.line, free), detuning: k.flywheel.detuning(),
		meanOffset: k.steering.meanOffset, terms: k.terms, referenceRate: k.refclock.rate,
	}
	if offset, ok := k.refclock.against(now, free, &k.clock); ok {
		own.referenceOffset, own.flags = offset, own.flags|HasReference
	}
	seen := 1
	for node := range k.peers {
		if node != s.Self && (k.lock.state == Acquiring || !k.peers[node].last.has(Newcomer)) && k.fillCandidate(now, free, node, &k.candidates[seen]) {
			seen++
		}
	}
	return view{clocks: k.candidates[:seen], faults: s.Faults, quorum: s.quorum, scratch: k.scratch}
}

func (k *Keeper) fillCandidate(now timebase.Local, free timebase.Free, node int, c *candidate) bool {
	p := &k.peers[node]
	if !p.fresh(now, k.cfg.stale) {
		return false
	}
	with := k.pairing(node)
	ok := p.fillCandidate(free, k.clock.read(free), k.cfg.MaxAsymmetry, &with, c)
	c.node = node
	return ok
}

// worst is the least stable oscillator that the cluster may follow.
func (k *Keeper) worst(v view) Oscillator {
	if v.flagged(Unstable) > v.faults {
		return Crystal
	}
	return k.stability.kind(k.cfg.worst)
}

// envelope is the cluster's, with room for the noise of its stamps.
func (k *Keeper) envelope(v view) envelope { return k.worst(v).envelope().among(k.lock.hardware) }
