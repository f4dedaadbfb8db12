package xdp

import (
	"encoding/binary"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// receiver is the state of a port's way in.
type receiver struct {
	in       batch
	readable bool // the AF_PACKET socket may have more
	turn     int  // the source to try first; the socket comes after the queues
}

// Receive takes its sources in turn, so that a busy one starves no other.
func (p *port) Receive() ([]byte, timebase.HostStamp, bool) {
	for range len(p.queues) + 1 {
		source := p.turn
		if p.turn++; p.turn > len(p.queues) {
			p.turn = 0
		}
		if source == len(p.queues) {
			if !p.readable && p.in.next == p.in.used {
				continue
			}
			if f, stamp := p.fromSocket(); f != nil {
				return f, stamp, true
			}
		} else if f := p.queues[source].Receive(); f != nil {
			f = untag(f)
			return f, p.programStamp(f), true
		}
	}
	return nil, timebase.HostStamp{}, false
}

// programStamp reads the stamp that the XDP program wrote into a frame.
func (p *port) programStamp(f []byte) timebase.HostStamp {
	prefix := prefixOf(f)
	if laneOf(prefix) != frame.Timed {
		return timebase.HostStamp{}
	}
	value := int64(binary.NativeEndian.Uint64(prefix[frame.OffStamp:]))
	hardware := timebase.Source(prefix[frame.OffStampSource]) == timebase.Hardware
	if p.stamper.received(f, hardware) {
		return timebase.HostStamp{Source: timebase.Hardware, PHC: timebase.PHC(value)}
	}
	if !hardware {
		if host, ok := p.monotonic.convert(value); ok {
			return timebase.HostStamp{Source: timebase.XDP, Host: host}
		}
	}
	return p.userStamp()
}

// fromSocket reads at most one batch, so that refused frames cannot hold the loop.
func (p *port) fromSocket() ([]byte, timebase.HostStamp) {
	if p.in.next == p.in.used {
		p.readable = p.in.fill(p.system, p.frames, 0)
	}
	for {
		f, slots := p.in.take()
		if f == nil {
			return nil, timebase.HostStamp{}
		}
		if p.limiter != nil && !p.limiter.admit(f, p.now()) {
			continue
		}
		// Frames that came before the program was in place have passed no test.
		prefix := prefixOf(f)
		if prefix == nil || laneOf(prefix) == frame.WarmUp {
			continue
		}
		if laneOf(prefix) != frame.Timed {
			return f, timebase.HostStamp{}
		}
		if p.stamper.received(f, slots.hardware != 0) {
			return f, timebase.HostStamp{Source: timebase.Hardware, PHC: timebase.PHC(slots.hardware)}
		}
		if slots.software != 0 {
			if host, ok := p.realtime.convert(slots.software); ok {
				return f, timebase.HostStamp{Source: timebase.Kernel, Host: host}
			}
		}
		return f, p.userStamp()
	}
}
