package wire

import (
	"encoding/binary"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Offsets in the clear header, after those that package frame fixes.
const (
	offLength  = 6
	offBoot    = frame.PrefixSize
	offSent    = offBoot + 8
	headerSize = offSent + 8
)

// Offsets in the encrypted part.
const (
	offEchoBoot = 0
	offEcho     = 8
	offHeld     = 16
	offDigest   = 24
	offFlags    = 32
	innerSize   = 34
	tagSize     = 16
)

const (
	// flagReply marks the answer to a stale frame. Its echo acknowledges nothing.
	flagReply = 1 << iota
	// flagWantsPTP says that the sender's NIC stamps only PTP-shaped frames.
	flagWantsPTP
)

// FrameOverhead is the number of bytes that a plain frame adds to its body.
const FrameOverhead = frame.EthernetSize + headerSize + innerSize + tagSize

// maxTimedBody leaves room for the PTP shape and its padding.
const maxTimedBody = frame.MaxSize - FrameOverhead - frame.PTPSize - 1

var order = binary.BigEndian

// envelope is a frame without its encoding.
type envelope struct {
	lane            frame.Lane
	reply, wantsPTP bool
	// boot and sent name the frame; echoBoot and echo name an earlier one of the
	// receiver's, which the sender has held for so many nanoseconds.
	boot, echoBoot uint64
	sent, echo     timebase.Local
	held           int64
	digest         uint64
	body           []byte
}

// codec has the room in which frames are built and opened. A body that was
// opened stays valid while other frames are sealed.
type codec struct {
	sealed   [frame.MaxSize]byte
	opened   [frame.MaxSize]byte
	covered  [frame.EthernetSize + frame.PTPSize + headerSize]byte
	nonce    [12]byte
	sequence uint16 // PTP's sequenceId: some NICs match transmit stamps by it
}

func (c *codec) seal(from frame.MAC, to *Peer, e *envelope, ptpShape bool) []byte {
	b := c.sealed[:]
	copy(b, to.MAC[:])
	copy(b[6:], from[:])
	order.PutUint16(b[12:], frame.EtherType)
	start, size := frame.EthernetSize, headerSize+innerSize+len(e.body)+tagSize
	padded := size
	if ptpShape {
		padded += size % 2 // a TLV's length is even
		c.sequence++
		frame.PutPTP(b, from, c.sequence, padded)
		start += frame.PTPSize
		b[start+padded-1] = 0
	}

	header := b[start : start+headerSize]
	clear(header)
	copy(header, frame.Magic)
	header[frame.OffVersion] = frame.Version
	header[frame.OffLane] = byte(e.lane)
	order.PutUint16(header[offLength:], uint16(size))
	*(*frame.Cookie)(header[frame.OffCookie:]) = to.out.cookie
	order.PutUint64(header[offBoot:], e.boot)
	order.PutUint64(header[offSent:], uint64(e.sent))

	inner := b[start+headerSize : start+size-tagSize]
	order.PutUint64(inner[offEchoBoot:], e.echoBoot)
	order.PutUint64(inner[offEcho:], uint64(e.echo))
	order.PutUint64(inner[offHeld:], uint64(e.held))
	order.PutUint64(inner[offDigest:], e.digest)
	var flags uint16
	if e.reply {
		flags |= flagReply
	}
	if e.wantsPTP {
		flags |= flagWantsPTP
	}
	order.PutUint16(inner[offFlags:], flags)
	copy(inner[innerSize:], e.body)
	to.out.aead.Seal(inner[:0], c.nonceOf(e), inner, b[:start+headerSize])
	return b[:start+padded]
}

// nonceOf never repeats within a boot, because sent only rises. A reboot starts
// the raw clock again, so the boot id's 64 random bits are spread over the nonce.
func (c *codec) nonceOf(e *envelope) []byte {
	order.PutUint32(c.nonce[:], uint32(e.boot>>32))
	order.PutUint64(c.nonce[4:], uint64(e.sent)^(e.boot<<32))
	return c.nonce[:]
}

// locate finds our header in a frame, and checks what can be checked without a key.
func locate(b []byte) (start int, why Drop, ok bool) {
	if len(b) < frame.EthernetSize {
		return 0, Truncated, false
	}
	start = frame.EthernetSize
	switch order.Uint16(b[12:]) {
	case frame.EtherType:
	case frame.EtherTypePTP:
		start += frame.PTPSize
	default:
		return 0, Foreign, false
	}
	magicEnd := start + len(frame.Magic)
	switch {
	case len(b) < magicEnd || string(b[start:magicEnd]) != frame.Magic:
		return 0, Foreign, false
	case len(b) > frame.MaxSize:
		return 0, Oversized, false
	case len(b) < start+headerSize:
		return 0, Truncated, false
	case b[start+frame.OffVersion] != frame.Version:
		return 0, OtherVersion, false
	}
	// Bytes beyond the length are padding, which switches may add.
	if size := int(order.Uint16(b[start+offLength:])); size < headerSize+innerSize+tagSize || start+size > len(b) {
		return 0, Truncated, false
	}
	return start, 0, true
}

// open authenticates and decrypts a frame that locate has accepted.
func (c *codec) open(b []byte, start int, from *Peer, e *envelope) bool {
	covered := c.covered[:start+headerSize]
	copy(covered, b)
	header := covered[start:]
	header[frame.OffStampSource] = 0
	order.PutUint64(header[frame.OffStamp:], 0)
	if start > frame.EthernetSize {
		clearRewritable(covered[frame.EthernetSize:])
	}
	e.lane = frame.Lane(header[frame.OffLane])
	e.boot = order.Uint64(header[offBoot:])
	e.sent = timebase.Local(order.Uint64(header[offSent:]))

	end := start + int(order.Uint16(header[offLength:]))
	inner, err := from.in.aead.Open(c.opened[:0], c.nonceOf(e), b[start+headerSize:end], covered)
	if err != nil {
		return false
	}
	e.echoBoot = order.Uint64(inner[offEchoBoot:])
	e.echo = timebase.Local(order.Uint64(inner[offEcho:]))
	e.held = int64(order.Uint64(inner[offHeld:]))
	e.digest = order.Uint64(inner[offDigest:])
	flags := order.Uint16(inner[offFlags:])
	e.reply, e.wantsPTP = flags&flagReply != 0, flags&flagWantsPTP != 0
	e.body = inner[innerSize:]
	return true
}
