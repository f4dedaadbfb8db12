package beat

import (
	"encoding/binary"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// Kind is a message's first byte.
type Kind uint8

// The kinds of message. All before KindRound are signals: they carry nothing
// but their kind and depth.
const (
	KindLead Kind = iota + 1
	KindPulse
	KindWait
	KindPropose
	KindBlock // the sender's block is the one meant
	KindVote0
	KindVote1
	KindStuck
	KindStart
	KindRound    // a whole consensus message
	KindFragment // a piece of a long one
)

// The routines that share a level's rounds.
const (
	SlotPulser = iota
	SlotRider  // the divider; at the top, the passenger's binary rider
	SlotValue  // at the top only: the passenger's value
	slots
)

// Sizes in bytes.
const (
	signalSize     = 2               // kind, depth
	roundHeader    = signalSize + 3  // slot, round
	fragmentHeader = roundHeader + 6 // length, index
	maxWhole       = frame.MaxMessage - roundHeader
	fragmentSize   = frame.MaxMessage - fragmentHeader
)

// Message is a decoded message. Sender and receiver share at most one instance
// at each depth, so Depth names the instance.
type Message struct {
	Kind  Kind
	Depth uint8
	// The rest belongs to consensus messages.
	Slot    uint8
	Round   uint16
	Index   uint16 // of a fragment
	Length  uint32 // of the message that a fragment is part of
	Payload []byte
}

// Decode reads b, which Payload then points into, and reports whether it is well formed.
func (m *Message) Decode(b []byte) bool {
	if len(b) < signalSize || len(b) > frame.MaxMessage {
		return false
	}
	*m = Message{Kind: Kind(b[0]), Depth: b[1]}
	if m.Kind < KindRound {
		return m.Kind >= KindLead && len(b) == signalSize
	}
	if len(b) <= roundHeader {
		return false
	}
	m.Slot, m.Round = b[2], binary.BigEndian.Uint16(b[3:])
	switch {
	case m.Kind == KindRound:
		m.Payload = b[roundHeader:]
		return m.Slot < slots
	case m.Kind == KindFragment && len(b) > fragmentHeader:
		m.Length, m.Index = binary.BigEndian.Uint32(b[5:]), binary.BigEndian.Uint16(b[9:])
		m.Payload = b[fragmentHeader:]
		rest := int64(m.Length) - int64(m.Index)*fragmentSize
		return m.Slot < slots && m.Length > maxWhole && int64(len(m.Payload)) == min(rest, fragmentSize)
	default:
		return false
	}
}

// Append adds the encoded message to b.
func (m *Message) Append(b []byte) []byte {
	b = append(b, byte(m.Kind), m.Depth)
	if m.Kind < KindRound {
		return b
	}
	b = binary.BigEndian.AppendUint16(append(b, m.Slot), m.Round)
	if m.Kind == KindFragment {
		b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(b, m.Length), m.Index)
	}
	return append(b, m.Payload...)
}

// fragments is how many pieces a consensus message is split into, if it must be.
func fragments(length int) int { return (length + fragmentSize - 1) / fragmentSize }

// encodedSize is the length of a consensus message with all of its headers.
func encodedSize(length int) int {
	if length <= maxWhole {
		return roundHeader + length
	}
	return fragments(length)*fragmentHeader + length
}
