package selftest

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

const (
	// minSize has room for every header, and a body.
	minSize = 128
	// A body opens with this mark, the run's cookie and a number.
	bodyMark = "selftest"
	bodyHead = len(bodyMark) + len(frame.Cookie{}) + 4

	typeIPv4      = 0x0800
	ipSize        = 20
	udpSize       = 8
	offIPTarget   = frame.EthernetSize + 16
	discardPort   = 9
	window, tries = 16, 3
)

// maker builds a run's test frames. All are addressed to their sender.
type maker struct {
	self   frame.MAC
	cookie frame.Cookie
	number uint32
}

// blank has a body from the given offset on, which no other frame of the run has.
func (m *maker) blank(size, at int, etherType uint16) []byte {
	m.number++
	f := make([]byte, size)
	copy(f, m.self[:])
	copy(f[offSource:], m.self[:])
	binary.BigEndian.PutUint16(f[offType:], etherType)
	body := binary.BigEndian.AppendUint32(append(append(f[at:at], bodyMark...), m.cookie[:]...), m.number)
	for i := at + len(body); i < size-wrapping; i++ {
		f[i] = byte(i + i>>8 + int(m.number))
	}
	return f
}

// ours passes a link's filter.
func (m *maker) ours(size int, lane frame.Lane, ptpShape bool) []byte {
	at := frame.EthernetSize
	if ptpShape {
		at += frame.PTPSize
	}
	f := m.blank(size, at+frame.PrefixSize, frame.EtherType)
	if ptpShape {
		frame.PutPTP(f, m.self, uint16(m.number), size-at)
	}
	copy(f[at:], frame.Magic)
	f[at+frame.OffVersion], f[at+frame.OffLane] = frame.Version, byte(lane)
	copy(f[at+frame.OffCookie:], m.cookie[:])
	return f
}

// hosts is a UDP datagram, which a NIC spreads over its queues by its source. It
// is for the address 0.0.0.0, so the kernel neither delivers, answers nor forwards it.
func (m *maker) hosts(size int) []byte {
	f := m.blank(size, frame.EthernetSize+ipSize+udpSize, typeIPv4)
	order, ip := binary.BigEndian, f[frame.EthernetSize:]
	ip[0], ip[8], ip[9] = 0x45, 1, 17 // version and length, hops, UDP
	order.PutUint16(ip[2:], uint16(len(ip)))
	copy(ip[12:], []byte{192, 0, 2, byte(m.number)}) // set aside for examples
	var sum uint32
	for i := 0; i < ipSize; i += 2 {
		sum += uint32(order.Uint16(ip[i:]))
	}
	order.PutUint16(ip[10:], ^uint16(sum+sum>>16))
	order.PutUint16(ip[ipSize:], uint16(m.number)|0xC000)
	order.PutUint16(ip[ipSize+2:], discardPort)
	order.PutUint16(ip[ipSize+4:], uint16(len(ip)-ipSize))
	return f
}

// bodyOf is nil unless f is a test frame, or the start of one.
func bodyOf(f []byte) []byte {
	if len(f) < minSize {
		return nil
	}
	at := frame.EthernetSize + frame.PrefixSize
	switch binary.BigEndian.Uint16(f[offType:]) {
	case frame.EtherType:
	case frame.EtherTypePTP:
		at += frame.PTPSize
	case typeIPv4:
		if at = frame.EthernetSize + ipSize + udpSize; binary.BigEndian.Uint32(f[offIPTarget:]) != 0 {
			return nil
		}
	default:
		return nil
	}
	if !bytes.HasPrefix(f[at:], []byte(bodyMark)) {
		return nil
	}
	return f[at:]
}

// way is one path out of the port and back in: the link's, or the host's.
type way interface {
	send(f []byte)
	// receive returns nil if nothing came in that time.
	receive(patience time.Duration) []byte
}

// bounce sends count frames round, each up to a few times, and says what went wrong first.
func (p *port) bounce(ctx context.Context, w way, count int, build func() []byte) error {
	for done := 0; done < count; done += window {
		awaited := map[string][]byte{}
		for range min(window, count-done) {
			f := build()
			awaited[string(bodyOf(f)[:bodyHead])] = f
		}
		for try := 0; len(awaited) > 0; try++ {
			if ctx.Err() != nil {
				return ctx.Err()
			} else if try == tries {
				return fmt.Errorf("%d of %d frames never came back, after %d that did", len(awaited), min(window, count-done), done)
			}
			if err := p.exchange(w, awaited); err != nil {
				return err
			}
		}
	}
	return nil
}

// deadline allows some more looks once its time is over, so that a process which
// was held up still finds what came meanwhile.
type deadline struct {
	end       time.Time
	lateLooks int
}

func newDeadline(patience time.Duration) *deadline {
	return &deadline{end: time.Now().Add(patience), lateLooks: 2 * window}
}

func (d *deadline) more() bool {
	if time.Now().After(d.end) {
		d.lateLooks--
	}
	return d.lateLooks >= 0
}

func (d *deadline) left() time.Duration { return max(time.Until(d.end), time.Millisecond) }

// exchange takes the frames that come back out of awaited.
func (p *port) exchange(w way, awaited map[string][]byte) error {
	for _, f := range awaited {
		if p.partner != (frame.MAC{}) {
			f = request(f, p.partner)
		}
		w.send(f)
	}
	for wait := newDeadline(p.patience); len(awaited) > 0 && wait.more(); {
		f := w.receive(wait.left())
		body := bodyOf(f)
		if body == nil {
			continue
		}
		switch sent := awaited[string(body[:bodyHead])]; {
		case sent == nil:
		case len(f) < len(sent):
			return fmt.Errorf("a frame of %d bytes came back cut to %d", len(sent), len(f))
		case !bytes.HasPrefix(body, bodyOf(sent)):
			return fmt.Errorf("a frame of %d bytes came back changed", len(sent))
		default:
			delete(awaited, string(body[:bodyHead]))
		}
	}
	return nil
}
