package timekeeper

import (
	"math/bits"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// A transmit id holds the peer, a bit that keeps it from being zero, and the
// low bits of the frame's sequence number.
const (
	idPeerMask      = 0xFF
	idMark          = 0x100
	idSequenceShift = 9
)

const (
	// stampMemory is how many frames it takes to change our mind about the kind of
	// stamps. A change restarts the path, which a few missing stamps must not.
	stampMemory = 16
	// awaitedStamps is for how many frames a transmit stamp is waited for: the bits of peer.unstamped.
	awaitedStamps = 32
	// stampDisorder is by how much a stamp may seem to be out of order with another
	// time, since the two were read from different clocks.
	stampDisorder = timebase.Free(time.Millisecond)
)

// stamp is a frame's timestamp on free-running time. Its source is NoStamp if there is none.
type stamp struct {
	source timebase.Source
	at     timebase.Free
}

// peer pairs the stamps of the frames to and from one other node, and feeds them to its path.
type peer struct {
	boot uint64
	last Body  // its latest frame
	rx   stamp // and when that arrived
	// byNIC is positive while most of its frames get a hardware stamp here.
	byNIC int8

	// in is its latest frame with both stamps known. It is echoed until it is old.
	in              transit
	inKnown, inUsed bool
	lastOut         timebase.Free // when the last frame of ours that it echoed left

	sequence uint32
	tx       stamp
	// unstamped has a bit for each of our last frames that still lacks its
	// transmit stamp, the latest lowest.
	unstamped uint32

	path path
	// hardware is whether the path is of hardware stamps at both ends.
	hardware bool
	// measured runs from the last frame of use, for each direction.
	measured [2]stopwatch

	// checksum covers what could put the peer's clock anywhere at all.
	checksum int64

	rounds, trimmed uint64
}

func (p *peer) computeChecksum() int64 {
	return checksum(int64(p.last.At), int64(p.last.Clock), p.last.BasePPB, p.last.SlewPPB) ^ p.path.checksum()
}

// dropStamps discards every stamp that is waiting for its partner.
func (p *peer) dropStamps(with *pairing) {
	p.rx, p.tx, p.inKnown, p.measured = stamp{}, stamp{}, false, [2]stopwatch{}
	p.path.forgetOffset(with)
}

// receive takes the peer's next frame, which tells when the one before it left.
func (p *peer) receive(boot uint64, b *Body, with *pairing) {
	if boot != p.boot || p.checksum != p.computeChecksum() {
		p.boot, p.path.samples = boot, 0
		p.rx, p.inKnown, p.measured = stamp{}, false, [2]stopwatch{}
	} else if b.Epoch != p.last.Epoch {
		tx := p.tx
		p.dropStamps(with)
		p.tx = tx
	}
	if b.has(HasPrevious) && b.Sequence == p.last.Sequence+1 && p.rx.source != timebase.NoStamp {
		p.in, p.inKnown, p.inUsed = transit{b.Previous, p.rx.at}, true, false
	}
	p.last, p.rx = *b, stamp{}
	p.checksum = p.computeChecksum()
}

// arrived notes the stamp of the frame just heard.
func (p *peer) arrived(rx stamp, byNIC bool) {
	p.rx = rx
	if p.byNIC = min(max(p.byNIC, -stampMemory), stampMemory); byNIC {
		p.byNIC++
	} else {
		p.byNIC--
	}
	// The floors of one kind of stamp say nothing of another's.
	if hardware := p.last.has(Hardware) && p.byNIC > 0; hardware != p.hardware {
		p.hardware, p.path.samples = hardware, 0
	}
}

// measure uses the transits that the frame just received completes, if our stamps
// in them are of this epoch and lie between the given times.
func (p *peer) measure(now timebase.Local, epoch uint32, oldest, latest timebase.Free, with *pairing) {
	b := &p.last
	out := transit{b.EchoSent, b.EchoReceived}
	hasOut := b.has(HasEcho) && b.EchoEpoch == epoch && out.sent != p.lastOut && out.sent >= oldest && out.sent <= latest
	hasIn := p.inKnown && !p.inUsed && p.in.received >= oldest && p.in.received <= latest
	if p.path.samples == 0 {
		if hasOut && hasIn {
			p.lastOut, p.inUsed = out.sent, true
			p.path.start(out, p.in, with)
		}
		hasOut, hasIn = false, false
	}
	if hasOut {
		if p.lastOut = out.sent; p.path.frame(outward, out, with) {
			p.measured[outward].start(now)
		}
	}
	if hasIn && p.path.samples > 0 {
		if p.inUsed = true; p.path.frame(inward, p.in, with) {
			p.measured[inward].start(now)
		}
	}
	p.checksum = p.computeChecksum()
}

// fresh reports whether the estimate may be used.
func (p *peer) fresh(now timebase.Local, stale time.Duration) bool {
	return p.measured[outward].recent(stale, now) && p.measured[inward].recent(stale, now) &&
		p.path.samples >= enoughSamples && p.last.has(HasClock) && p.checksum == p.computeChecksum()
}

// stamped notes that a transmit stamp has come. If it is worth having, it is no
// earlier than the time returned. A late one is of a frame before the last.
func (p *peer) stamped(id uint32, source timebase.Source) (earliest timebase.Free, wanted, late bool) {
	age := (p.sequence<<idSequenceShift - id&^(idMark|idPeerMask)) >> idSequenceShift
	awaited := age < awaitedStamps && p.unstamped&(1<<age) != 0
	if awaited {
		p.unstamped &^= 1 << age
	}
	// Of two stamps of one kind, the first is ours and the second a bridge's.
	if age > 0 || p.tx.source == timebase.NoStamp || !awaited && source <= p.tx.source {
		return 0, false, age > 0 && awaited
	}
	if !awaited {
		return p.tx.at - stampDisorder, true, false
	}
	return p.tx.at, true, false
}

// address fills in the part of a body that is for this peer alone, and returns
// the low bits of the transmit id. Until a better stamp comes, the frame is known
// to have left no earlier than leaving. lost tells that an old frame got none.
func (p *peer) address(b *Body, leaving stamp, stale time.Duration) (id uint32, lost bool) {
	p.sequence++
	b.Sequence = p.sequence
	if p.tx.source != timebase.NoStamp && inRange(p.tx.at) {
		b.Flags |= HasPrevious
		b.Previous = p.tx.at
	}
	if p.inKnown && inRange(p.in.sent) && p.in.received <= b.At+stampDisorder && p.in.received >= b.At-timebase.Free(stale) {
		b.Flags |= HasEcho
		b.EchoEpoch, b.EchoSent, b.EchoReceived = p.last.Epoch, p.in.sent, p.in.received
	}
	lost = bits.RotateLeft32(p.unstamped, 1)&1 != 0
	p.tx, p.unstamped = leaving, p.unstamped<<1|1
	return p.sequence<<idSequenceShift | idMark, lost
}
