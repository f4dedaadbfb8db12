package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Status returns the keeper's account of itself. It changes nothing.
func (k *Keeper) Status(now timebase.Local) Status {
	s := Status{Limit: duration(k.lock.limit(&k.cfg))}
	if !k.sound(now) {
		return s
	}
	s.State, s.Pins, s.Unsteady = k.lock.state, k.servo.pins, k.temper.unsteady
	s.Offset, s.FrequencyPPB = duration(k.steering.offset), k.clock.base
	s.Steps, s.LostStamps, s.LateStamps = k.servo.steps, k.lostStamps, k.lateStamps
	s.Following, s.References = k.references.following && s.State == Locked, k.references.usable
	if k.references.following {
		s.ReferenceOffset, s.FrequencyPPB = duration(k.references.offset), k.references.rate
	}
	if k.dues.broken && s.State == Acquiring || k.stepper.wanting || k.temper.restrained && k.references.following {
		s.Waiting = k.dues.running
	}
	s.Checkpoint = Checkpoint{Promised: max(k.dues.longest, k.intended.grant), Calm: k.dues.calm || k.intended.calm}
	if !k.scales.known {
		s.Checkpoint = k.cfg.Checkpoint
	}
	if !k.scales.known || k.scales.blind {
		return s
	}
	s.HasTime, s.At = true, now
	s.Time = k.scales.phc.read(k.scales.free(now))
	s.Uncertainty = duration(k.scales.doubt(now))
	s.RatePPB = compound(k.scales.phc.rate, k.scales.cross.rate)
	if s.State != Acquiring {
		s.Bound = duration(k.lock.bound(now, k.astray(now)))
		// The growth itself grows; this covers the next two seconds.
		age := seconds(now - k.lock.held.at)
		s.GrowthPPB = max((k.lock.held.after(age+2)-k.lock.held.after(age))/2, (k.lock.held.after(age+0.1)-k.lock.held.after(age))/0.1) +
			2*math.Abs(k.clock.rate-k.scales.phc.rate)
	}
	if (k.stepper.pulsed || k.stepper.resumed) && within(k.gap(now), stepAbove) {
		s.Checkpoint = Checkpoint{
			Promised: s.Checkpoint.Promised, Calm: s.Checkpoint.Calm, HasTime: true, At: now, Time: s.Time, RatePPB: compound(k.clock.base, k.scales.cross.rate),
			Following:   s.State != Acquiring || k.dues.lapsed && !k.dues.broken,
			FlywheelPPB: k.flywheel.rate, CalibratedPPB: k.flywheel.calibrated, Learnt: duration(k.flywheel.age * 1e9),
		}
	}
	return s
}

// Peer returns what is known of another node. It changes nothing.
func (k *Keeper) Peer(now timebase.Local, node int) PeerStatus {
	if !k.cfg.isPeer(node) || k.seal != k.sealed() {
		return PeerStatus{}
	}
	p := &k.peers[node]
	status := PeerStatus{Rounds: p.rounds, Trimmed: p.trimmed}
	var s sighting
	if k.scales.known && k.sight(now, k.scales.free(now), node, &s) {
		status.Fresh, status.State = true, s.state
		status.Offset = duration(s.offset + float64(p.said.Gap) + k.gap(now))
		status.Delay, status.Error = duration(p.path.delay()), duration(s.error)
		status.RatePPB = s.base - k.clock.base
	}
	return status
}
