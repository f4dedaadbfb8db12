package timekeeper

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Timed takes the body of an authentic, fresh and in-order timed frame from the
// node with the given boot id. It reports whether the body was well formed.
func (k *Keeper) Timed(now timebase.Local, from int, boot uint64, body []byte, received timebase.Stamp) bool {
	var b Body
	if !k.cfg.isPeer(from) || !b.Decode(body) {
		return false
	}
	p, with := &k.peers[from], k.pairing(from)
	if p.receive(boot, &b, &with); !k.timescales.ready {
		return true
	}
	free, stale := k.timescales.free(now), timebase.Free(k.cfg.stale)
	if b.State != Holdover {
		k.leases.renew(from, now, free, &k.clock)
	}
	rx := k.convert(now, received, free-stale, free)
	if rx.source == timebase.NoStamp {
		rx = stamp{timebase.User, free}
	}
	rx.at += k.softwarePenalty(now, rx)
	p.arrived(rx, received.Source == timebase.Hardware)
	with = k.pairing(from)
	p.measure(now, k.epoch, free-2*stale, free+stampDisorder, &with)
	return true
}

// pairing is what is assumed of the path to a peer.
func (k *Keeper) pairing(node int) pairing {
	p, theirs := &k.peers[node], k.cfg.Oscillators[node]
	if p.last.has(Unstable) {
		theirs = Crystal
	}
	return k.cfg.pairing(k.stability.kind(k.cfg.Oscillators[k.cfg.Self]), theirs, p.hardware)
}

const (
	// A stamp may lie outside its window by conversionSlack ns and conversionUncertainties
	// of a PHC reading, since the window is on local time. That is generous: the test
	// is for a stamp of another frame, or from before a step.
	conversionSlack, conversionUncertainties = 5 * microsecond, 4
	// The penalty of a software stamp is the conversion's error and leastPenalty ns,
	// which is well clear of a hardware stamp's noise. mostPenalty keeps it within stampDisorder.
	leastPenalty, mostPenalty = microsecond, millisecond / 2
)

// convert moves a stamp to free-running time, if it can be trusted to lie
// between the given times.
func (k *Keeper) convert(now timebase.Local, s timebase.Stamp, earliest, latest timebase.Free) stamp {
	var at timebase.Free
	switch s.Source {
	case timebase.User, timebase.XDP, timebase.Kernel:
		at = k.timescales.free(s.Local)
	case timebase.Hardware:
		if k.servo.inDoubt(&k.cfg, now, &k.timescales) {
			return stamp{}
		}
		at = k.timescales.freeOfPHC(s.PHC)
	default:
		return stamp{}
	}
	if slack := timebase.Free(conversionSlack + conversionUncertainties*k.timescales.uncertainty); at < earliest-slack || at > latest+slack {
		return stamp{}
	}
	return stamp{s.Source, at}
}

// softwarePenalty is what a software stamp among hardware ones is moved by, towards a
// longer delay. Then it passes for a frame that was queued, and never for a lower floor.
func (k *Keeper) softwarePenalty(now timebase.Local, s stamp) timebase.Free {
	if !k.ownHardware || s.source == timebase.Hardware {
		return 0
	}
	return timebase.Free(min(k.timescales.dispersion(now)+leastPenalty, mostPenalty))
}

// Sent takes the transmit stamp of the frame that Host.SendTimed gave this id.
func (k *Keeper) Sent(now timebase.Local, id uint32, sent timebase.Stamp) {
	to := int(id & idPeerMask)
	if !k.cfg.isPeer(to) || sent.Source == timebase.NoStamp {
		return
	}
	p := &k.peers[to]
	earliest, wanted, late := p.stamped(id, sent.Source)
	if late {
		k.lateStamps++
	}
	if !wanted {
		return
	}
	if s := k.convert(now, sent, earliest, k.timescales.free(now)+timebase.Free(k.cfg.MaxDelay)); s.source != timebase.NoStamp {
		s.at -= k.softwarePenalty(now, s)
		p.tx = s
	}
}

// sendAll sends to every peer in one burst. The first frame of a burst meets a
// colder path, and some NICs stamp no other, so the peers take turns at it.
func (k *Keeper) sendAll(now timebase.Local) {
	common := k.commonBody(now)
	var leaving stamp
	if k.timescales.ready {
		leaving = stamp{timebase.User, common.At}
		leaving.at -= k.softwarePenalty(now, leaving)
	}
	others := uint32(k.cfg.Nodes - 1)
	k.turn++
	for i := range others {
		to, b := (k.cfg.Self+1+int((k.turn%others+i)%others))%k.cfg.Nodes, common
		id, lost := k.peers[to].address(&b, leaving, k.cfg.stale)
		if lost {
			k.lostStamps++
		}
		k.host.SendTimed(to, b.Append(k.buffer[:0]), id|uint32(to))
	}
}

// commonBody is the part of a body that every peer gets.
func (k *Keeper) commonBody(now timebase.Local) Body {
	b := Body{State: k.lock.state, Epoch: k.epoch}
	if !k.timescales.known {
		return b
	}
	b.At = k.timescales.free(now)
	b.Clock = k.clock.read(b.At)
	b.BasePPB, b.SlewPPB, b.MaxSlewPPB = k.clock.base, k.clock.rate-k.clock.base, k.terms.maxSlew
	b.Gap = time.Duration(k.timescales.phc.read(b.At) - b.Clock)
	b.Lead, b.FlywheelPPB, b.DetuningPPB = duration(k.flywheel.ahead(&k.clock.line, b.At)), k.flywheel.rate, k.flywheel.detuning()
	if b.Grant, b.MeanOffset = k.terms.grant, duration(k.steering.meanOffset); b.State != Acquiring {
		b.Bound = duration(k.lock.bound(now, k.pinError(now)))
	}
	newcomer := k.joiner.newcomer || k.obligations.broken
	b.Flags = HasClock | HasTerms | k.standing() | when(k.terms.anchored, Anchored) | when(newcomer, Newcomer) |
		when(k.joiner.standing == together && !newcomer, Together) | when(k.stepper.votes(&k.cfg, now), WantsStep)
	if offset, ok := k.refclock.against(now, b.At, &k.clock); ok && k.cfg.holds(k.cfg.Self) != NoReference {
		b.Flags |= HasReference
		b.ReferenceOffset, b.ReferencePPB = duration(offset), k.refclock.rate
	}
	return b
}

// standing is the flags that this node counts for itself as it does for its peers.
func (k *Keeper) standing() Flags {
	return when(k.ownHardware, Hardware) | when(k.stability.unstable, Unstable) |
		when(k.obligations.running == 0, Unbound) | when(k.released, Released) | when(k.maySlewFast(), FastSlew)
}

func when(condition bool, flags Flags) Flags {
	if condition {
		return flags
	}
	return 0
}
