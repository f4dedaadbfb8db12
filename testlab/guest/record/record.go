// Package record is what the guest tells the host: what left the pins, and what
// each command said. It also holds the judge of that, which needs no guest.
package record

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// CableDelay is what the nodes are told of each cable, so an edge is due this much before its second.
const CableDelay = 10

// JumperDelay is from each clock's output to its stamp on the input that a jumper joins it to.
const JumperDelay = 25

// Clocks is how many the test module registers. Node i steers /dev/ptpi.
const Clocks = 4

// Record is one boot. Its times are the guest's CLOCK_MONOTONIC_RAW in nanoseconds.
type Record struct {
	Kernel string
	// Failure is why the guest gave up, if it did.
	Failure  string
	Commands map[string]Outcome
	Logs     []string // by node
	// KernelLog is what the kernel said once the agent had begun.
	KernelLog string

	// The cluster runs over veths with software stamps, and then over the
	// module's NICs with their own.
	Veth, NIC Trial
	// Beats is a run in output mode beat.
	Beats []Note
	// Spoilt is a run in which every watched pin but the first goes wrong.
	Spoilt Spoilt
	// SelfTested is what the clocks saw of the self-tests, which had ended by To, and after them.
	SelfTested struct {
		To    int64
		Notes []Note
	}

	// Cards takes the place of all those in a guest with emulated cards.
	Cards Cards
}

// Trial is one run of the cluster in output mode pps.
type Trial struct {
	Receiver
	Statuses []status.Node // by node, once all were locked
	XDPLeft  bool          // a program was still attached after the nodes stopped

	// The nodes were started, and each had taken its clock over by Owned.
	Started int64
	Owned   [Clocks]int64
	// Throughout each of these, every pin must pulse.
	Steady []Span
	// Each node had exited by Exited, and its pin was watched until Watched.
	Exited  [Clocks]int64
	Watched int64

	Notes []Note
}

// Spoilt is what came of wrong pins.
type Spoilt struct {
	Statuses []status.Node // by node, at the end
	// The faults were made at Began, unless they were there from the start, and
	// every node had told of its own by Noticed.
	Began, Noticed int64
	Notes          []Note
}

// Receiver is the reference: its pulse for the TAI second PulseSecond rose at PulseAt.
type Receiver struct {
	PulseAt, PulsePeriod, PulseSecond int64
}

// Span is a stretch of time.
type Span struct{ From, To int64 }

// Outcome is how a command ended.
type Outcome struct {
	Status int
	Output string
}

// The kinds of note.
const (
	Edge     = "edge"      // Detail is the pin
	Step     = "step"      // Detail is the amount
	LiveStep = "live-step" // a step while the output was running
	Reset    = "reset"
)

// Note is something that the test module saw happen to a clock.
type Note struct {
	Kind      string
	Clock     int
	Raw, Time int64 // when, and what the clock read
	Detail    int64
}

// Figures are the measurements of a record.
type Figures struct {
	Edges      int
	FirstEdges time.Duration // from the start until every pin had pulsed
	// The worst of any second: between two nodes' edges, and from the receiver's pulse.
	Skew, Error time.Duration
}
