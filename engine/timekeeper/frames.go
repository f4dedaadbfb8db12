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
	if p.hear(boot, &b, &with); !k.scales.ready {
		return true
	}
	free, stale := k.scales.free(now), timebase.Free(k.cfg.stale)
	if b.State != Holdover {
		k.leases.renew(from, now, free, &k.clock)
	}
	came := k.convert(now, received, free-stale, free)
	if came.source == timebase.NoStamp {
		came = stamp{timebase.User, free}
	}
	came.at += k.coarseness(now, came)
	p.arrived(came, received.Source == timebase.Hardware)
	with = k.pairing(from)
	p.measure(now, k.epoch, free-2*stale, free+timebase.Free(time.Millisecond), &with)
	return true
}

// pairing is what is assumed of the path to a peer.
func (k *Keeper) pairing(node int) pairing {
	p, theirs := &k.peers[node], k.cfg.Oscillators[node]
	if p.said.has(Unsteady) {
		theirs = Crystal
	}
	return k.cfg.pairing(k.temper.kind(k.cfg.Oscillators[k.cfg.Self]), theirs, p.hardware)
}

// convert moves a stamp to free-running time, if it can be trusted to lie
// between the given times.
func (k *Keeper) convert(now timebase.Local, s timebase.Stamp, earliest, latest timebase.Free) stamp {
	var at timebase.Free
	switch s.Source {
	case timebase.User, timebase.XDP, timebase.Kernel:
		at = k.scales.free(s.Local)
	case timebase.Hardware:
		if k.servo.inDoubt(&k.cfg, now, &k.scales) {
			return stamp{}
		}
		at = k.scales.freeOfPHC(s.PHC)
	default:
		return stamp{}
	}
	if slack := timebase.Free(5*microsecond + 4*k.scales.uncertainty); at < earliest-slack || at > latest+slack {
		return stamp{}
	}
	return stamp{s.Source, at}
}

// coarseness is what a software stamp among hardware ones is moved by, towards a
// longer delay. Then it passes for a frame that was queued, and never for a lower floor.
func (k *Keeper) coarseness(now timebase.Local, s stamp) timebase.Free {
	if !k.ownHardware || s.source == timebase.Hardware {
		return 0
	}
	return timebase.Free(min(k.scales.doubt(now)+microsecond, millisecond/2))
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
	if s := k.convert(now, sent, earliest, k.scales.free(now)+timebase.Free(k.cfg.MaxDelay)); s.source != timebase.NoStamp {
		s.at -= k.coarseness(now, s)
		p.left = s
	}
}

// sendAll sends to every peer in one burst. The first frame of a burst meets a
// colder path, and some NICs stamp no other, so the peers take turns at it.
func (k *Keeper) sendAll(now timebase.Local) {
	common := k.account(now)
	var leaving stamp
	if k.scales.ready {
		leaving = stamp{timebase.User, common.At}
		leaving.at -= k.coarseness(now, leaving)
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

// account is the part of a body that every peer gets.
func (k *Keeper) account(now timebase.Local) Body {
	b := Body{State: k.lock.state, Epoch: k.epoch}
	if !k.scales.known {
		return b
	}
	b.At = k.scales.free(now)
	b.Clock = k.clock.read(b.At)
	b.BasePPB, b.SlewPPB, b.MaxSlewPPB = k.clock.base, k.clock.rate-k.clock.base, k.terms.maxSlew
	b.Gap = time.Duration(k.scales.phc.read(b.At) - b.Clock)
	b.Lead, b.FlywheelPPB, b.StrainPPB = duration(k.flywheel.ahead(&k.clock.line, b.At)), k.flywheel.rate, k.flywheel.strain()
	if b.Grant, b.Pull = k.terms.grant, duration(k.steering.pull); b.State != Acquiring {
		b.Bound = duration(k.lock.bound(now, k.astray(now)))
	}
	newcomer := k.meeting.newcomer || k.dues.broken
	b.Flags = HasClock | HasTerms | k.standing() | when(k.terms.calm, Calm) | when(newcomer, Newcomer) |
		when(k.meeting.standing == together && !newcomer, Together) | when(k.stepper.votes(&k.cfg, now), WantsLeap)
	if offset, ok := k.receiver.against(now, b.At, &k.clock); ok && k.cfg.holds(k.cfg.Self) != NoReference {
		b.Flags |= HasReference
		b.ReferenceOffset, b.ReferencePPB = duration(offset), k.receiver.rate
	}
	return b
}

// standing is the flags that this node counts for itself as it does for its peers.
func (k *Keeper) standing() Flags {
	return when(k.ownHardware, Hardware) | when(k.temper.unsteady, Unsteady) |
		when(k.dues.running == 0, Unbound) | when(k.released, Released) | when(k.mayHurry(), Hasty)
}

func when(condition bool, flags Flags) Flags {
	if condition {
		return flags
	}
	return 0
}
