package wire

import "time"

// Drop is a reason for dropping a frame.
type Drop uint8

// The reasons for dropping a frame.
const (
	Foreign   Drop = iota // not our EtherType or magic
	Truncated             // shorter than it claims
	Oversized
	OtherVersion
	Unknown   // no member's cookie
	Forged    // failed authentication
	Stale     // echoes no recent stamp of ours
	Replayed  // not newer than a frame already taken
	Malformed // authentic, but its body does not parse
	dropReasons
)

func (d Drop) String() string {
	return [...]string{"foreign", "truncated", "oversized", "version", "unknown", "forged", "stale", "replayed", "malformed"}[d]
}

// Drops counts dropped frames, by reason.
type Drops [dropReasons]uint64

// PeerStatus is the state of the link to one peer.
type PeerStatus struct {
	Reachable bool
	Mismatch  bool // it cannot beat with us: its cluster file differs, or its beat
	OlderBeat bool // a Mismatch whose only cause is an older beat
	RoundTrip time.Duration

	Frames      uint64 // taken
	Bytes       uint64 // of protocol messages queued for it, without repeats or framing
	Forged      uint64 // bore its cookie or address, and failed authentication
	DelayBroken uint64 // round trips that took more than 2d
}
