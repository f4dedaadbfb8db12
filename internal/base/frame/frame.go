// Package frame fixes the part of the wire format that both the codec and the
// links (the XDP program included) must know. docs/design/wire.md has the whole format.
package frame

// EtherTypes of the two shapes of frame.
const (
	EtherType    = 0x88B5 // IEEE 802 local experimental
	EtherTypePTP = 0x88F7 // timed frames, for NICs that stamp nothing else
)

// Sizes in bytes. The codec reads and writes untagged frames: a link adds and
// removes any VLAN tag.
const (
	EthernetSize = 14
	// PTPSize is what precedes our header in a PTP-shaped frame: a Delay_Req
	// message (34 + 10 bytes) and the type and length of one TLV.
	PTPSize = 48
	MaxSize = EthernetSize + 1500
)

// Magic opens our header. A frame without it is somebody else's.
const Magic = "PLS"

// Version is the version of the wire format.
const Version = 1

// Offsets within our header.
const (
	OffVersion = 3
	OffLane    = 4
	// OffStampSource holds a timebase.Source and OffStamp 8 bytes in the
	// receiver's byte order. The receiver's XDP program overwrites both, so
	// they are outside the authentication.
	OffStampSource = 5
	OffCookie      = 8 // 8 bytes that name the ordered pair of nodes
	OffStamp       = 16
	// PrefixSize is how much of the header a link looks at.
	PrefixSize = 24
)

// Lane is a stream of frames that stays in order. Lanes may overtake each other.
type Lane uint8

// The lanes.
const (
	Control Lane = iota // protocol messages, keepalives and handshakes
	Timed               // two-way time exchanges
	Bulk                // fragments of long consensus messages
	Lanes

	// WarmUp frames only warm the path for a timed frame. The sending link makes
	// them from a timed frame's prefix, and the receiving link drops them.
	WarmUp Lane = 0xFF
)

// MAC is an Ethernet address.
type MAC [6]byte

// Cookie names the sender of a frame to its receiver. It is derived from the
// pair's key, so only an eavesdropper can learn another node's.
type Cookie [8]byte

// MaxMessage is the longest protocol message. Layers split what is longer.
const MaxMessage = 1380

// MaxOrdered is the longest message that is delivered at most once and in
// order. A longer one travels on the bulk lane: it may come twice, or overtake.
const MaxOrdered = 64

// FirstTimeKind splits protocol messages by their first byte: lower values
// belong to the beat, this and higher ones to the time layer.
const FirstTimeKind = 0x80
