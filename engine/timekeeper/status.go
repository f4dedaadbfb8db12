package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// The bound's growth is the steeper of its means over growthHorizon seconds, by which
// a reader has a newer status, and over growthInstant, since it may also level off.
const growthHorizon, growthInstant = 2, 0.1

// Status returns the keeper's account of itself. It changes nothing.
func (k *Keeper) Status(now timebase.Local) Status {
	s := Status{Limit: duration(k.lock.limit(&k.cfg))}
	if !k.valid(now) {
		return s
	}
	s.State, s.Pins, s.Unstable = k.lock.state, k.servo.pins, k.stability.unstable
	s.Offset, s.FrequencyPPB = duration(k.steering.offset), k.clock.base
	s.Steps, s.LostStamps, s.LateStamps = k.servo.steps, k.lostStamps, k.lateStamps
	s.Following, s.References = k.references.following && s.State == Locked, k.references.usable
	if k.references.following {
		s.ReferenceOffset, s.FrequencyPPB = duration(k.references.offset), k.references.rate
	}
	if k.obligations.broken && s.State == Acquiring || k.stepper.wanting || k.stability.restrained && k.references.following {
		s.Waiting = k.obligations.running
	}
	s.Checkpoint = Checkpoint{Promised: max(k.obligations.longest, k.intended.grant), Anchored: k.obligations.anchored || k.intended.anchored}
	if !k.timescales.known {
		s.Checkpoint = k.cfg.Checkpoint
	}
	if !k.timescales.known || k.timescales.unread {
		return s
	}
	s.HasTime, s.At = true, now
	s.Time = k.timescales.phc.read(k.timescales.free(now))
	s.Uncertainty = duration(k.timescales.dispersion(now))
	s.RatePPB = compound(k.timescales.phc.rate, k.timescales.cross.rate)
	if s.State != Acquiring {
		s.Bound = duration(k.lock.bound(now, k.pinError(now)))
		held := &k.lock.held
		age := seconds(now - held.at)
		s.GrowthPPB = max((held.after(age+growthHorizon)-held.after(age))/growthHorizon, (held.after(age+growthInstant)-held.after(age))/growthInstant) +
			2*math.Abs(k.clock.rate-k.timescales.phc.rate)
	}
	if (k.stepper.pulsed || k.stepper.resumed) && within(k.gap(now), stepAbove) {
		s.Checkpoint = Checkpoint{
			Promised: s.Checkpoint.Promised, Anchored: s.Checkpoint.Anchored, HasTime: true, At: now, Time: s.Time, RatePPB: compound(k.clock.base, k.timescales.cross.rate),
			Following:   s.State != Acquiring || k.obligations.lapsed && !k.obligations.broken,
			FlywheelPPB: k.flywheel.rate, CalibratedPPB: k.flywheel.calibrated, Learnt: duration(k.flywheel.age * second),
		}
	}
	return s
}

// Peer returns what is known of another node. It changes nothing.
func (k *Keeper) Peer(now timebase.Local, node int) PeerStatus {
	if !k.cfg.isPeer(node) || k.checksum != k.computeChecksum() {
		return PeerStatus{}
	}
	p := &k.peers[node]
	status := PeerStatus{Rounds: p.rounds, Trimmed: p.trimmed}
	var c candidate
	if k.timescales.known && k.fillCandidate(now, k.timescales.free(now), node, &c) {
		status.Fresh, status.State = true, c.state
		status.Offset = duration(c.offset + float64(p.last.Gap) + k.gap(now))
		status.Delay, status.Error = duration(p.path.delay()), duration(c.error)
		status.RatePPB = c.base - k.clock.base
	} else {
		status.Lack = k.lack(now, p)
	}
	return status
}
