// Package core is one whole node without its I/O: link, beat and time layer.
// The daemon, the lab and the simulator all drive this code. It has no
// goroutine, system call, logger or random source of its own, and allocates
// nothing after New.
package core

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Config is fixed at start.
type Config struct {
	Self int
	Plan *beat.Plan
	// Peers has an entry for each node. The node's own needs only its address.
	Peers []wire.Peer
	// Digest covers what the beat depends on: see the function Digest.
	Digest uint64
	// PTPShape sends timed frames as PTP event messages.
	PTPShape bool
	// Time configures the time layer. New fills in Self, Nodes, Faults,
	// MaxDelay and DriftPPM.
	Time timekeeper.Config
	// Random gives the boot id and the consensus routine's coins.
	Random consensus.Random
	// Tap is nil, except in an adversary.
	Tap Tap
}

// Machine is what the loop and the simulator drive: a Node, or an adversary
// around one. The time that they pass never goes back. They call Advance after
// each batch of other calls, and at the deadline that it last returned.
type Machine interface {
	// Receive takes an untagged Ethernet frame, and neither keeps nor changes it.
	Receive(now timebase.Local, frame []byte, stamp timebase.Stamp)
	// Sent takes the transmit stamp that Output.Frame asked for.
	Sent(now timebase.Local, id uint32, stamp timebase.Stamp)
	Report(now timebase.Local, report *device.Report)
	// Advance runs the timers, sends what is queued, and returns the next
	// deadline, which is after now.
	Advance(now timebase.Local) timebase.Local
	// Status fills a value made by NewStatus.
	Status(now timebase.Local, status *Status)
}

// Output takes what a node does. Its methods must not call the node.
type Output interface {
	// Frame sends an untagged Ethernet frame, which is valid only during the
	// call. A non-zero id asks for its transmit stamp.
	Frame(to int, frame []byte, id uint32)
	Command(device.Command)
	Event(Event)
}

// Tap lets an adversary see and rewrite a node's messages inside the encryption.
// Its methods may call Node.Inject.
type Tap interface {
	// Heard sees each protocol message that arrives.
	Heard(now timebase.Local, from int, message []byte)
	// Say returns what to send instead of a protocol message, or nil for nothing.
	Say(now timebase.Local, to int, message []byte) []byte
	// SayTimed does the same for the body of a timed frame.
	SayTimed(now timebase.Local, to int, body []byte) []byte
}

// EventKind says what happened.
type EventKind uint8

// The kinds of event.
const (
	Beat        EventKind = iota + 1
	Entered               // State and Reason
	Stepping              // Amount and Reason
	PeerUp                // Peer
	PeerDown              // Peer
	Mismatch              // Peer's cluster file differs
	DelayBroken           // a round trip to Peer took Amount
	OlderBeat             // Peer has our cluster file, and runs an older beat
)

// Event is something worth a line in the log.
type Event struct {
	Kind   EventKind
	At     timebase.Local
	Peer   int
	State  timekeeper.State
	Amount time.Duration
	Reason string
}

// Status is a node's account of itself.
type Status struct {
	At     timebase.Local
	Beats  uint64
	InStep bool
	Drops  wire.Drops
	Time   timekeeper.Status
	Peers  []PeerStatus // by node; the node's own entry is empty
}

// PeerStatus is what a node knows of one peer.
type PeerStatus struct {
	Link wire.PeerStatus
	Time timekeeper.PeerStatus
}

// NewStatus makes room for the status of a node in a cluster of the given size.
func NewStatus(nodes int) *Status {
	return &Status{Peers: make([]PeerStatus, nodes)}
}
