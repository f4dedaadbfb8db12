// Package timekeeper makes one clock of the members' PHCs: it estimates each
// peer from timed frames, steers to a fault-tolerant mean, decides steps, bounds
// its own error, and keeps its promises to members in holdover. It is pure: no
// I/O, no allocation after New, and any state is repaired instead of trusted.
package timekeeper

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// ReferenceKind is the outside time that a member holds.
type ReferenceKind uint8

// The kinds of reference.
const (
	NoReference     ReferenceKind = iota
	PulseReference                // a pulse on an input pin, its seconds numbered by the system clock
	SystemReference               // the system clock alone
)

// Output is what the pin carries.
type Output uint8

// The output modes.
const (
	OutputPPS  Output = iota // a periodic signal on the agreed time, while it can be trusted
	OutputBeat               // one edge a fixed lead after each beat
	OutputNone
)

// Config is fixed at start.
type Config struct {
	Self, Nodes, Faults int
	MaxDelay            time.Duration
	DriftPPM            float64
	// Interval is the time between two timed frames to one peer.
	Interval time.Duration
	// Limit is the error bound beyond which the pins go quiet. Zero picks a
	// default that suits the stamps in use.
	Limit time.Duration

	Oscillators []Oscillator // by node; nil if all are crystals
	// MaxAsymmetry is the operator's word that no path's two directions differ
	// by more. Zero assumes nothing.
	MaxAsymmetry time.Duration
	// MaxHoldover is the longest that a cut-off node keeps pulsing. Zero leaves
	// that to its error bound, up to a day.
	MaxHoldover time.Duration

	Output Output
	Lead   time.Duration // from a beat to its edge, for OutputBeat

	References      []ReferenceKind // by node; nil if there are none
	ReferenceFaults int
	// StepToReference allows an agreed step to the reference after the first lock.
	StepToReference bool

	// MaxAdjustPPB is how far the clock's frequency can be moved.
	MaxAdjustPPB float64
	// FrequencyPPB is the frequency learnt before a restart, if HasFrequency.
	FrequencyPPB float64
	HasFrequency bool
	// Checkpoint is the last one of an earlier life, if there is any.
	Checkpoint Checkpoint
}

// Host is the node around the keeper. It copies what it is given.
type Host interface {
	// SendTimed sends one timed frame at once. Its transmit stamp, if it gets
	// one, comes to Keeper.Sent later, with the same non-zero id.
	SendTimed(to int, body []byte, id uint32)
	// Send queues a protocol message, whose first byte is at least frame.FirstTimeKind.
	Send(to int, message []byte)
	Command(device.Command)
	// Entered tells of a new state, and Stepping of a step that is being
	// commanded. The reasons are constants, for the log.
	Entered(state State, reason string)
	Stepping(delta time.Duration, reason string)
}

// State is how far a node trusts its clock.
type State uint8

// The states.
const (
	Acquiring State = iota
	Locked
	Holdover
)

func (s State) String() string {
	switch s {
	case Locked:
		return "locked"
	case Holdover:
		return "holdover"
	default:
		return "acquiring"
	}
}

// Status is the keeper's account of itself.
type Status struct {
	State State
	// Two correct nodes that both claim a bound are at most the larger of the
	// two apart. Bound grows by GrowthPPB if nothing more is heard. Neither means
	// anything while acquiring.
	Bound     time.Duration
	GrowthPPB float64
	Limit     time.Duration
	Pins      bool

	// The clock read Time at the local time At, give or take Uncertainty, and
	// gains RatePPB on local time. HasTime is false until the clock was read.
	HasTime     bool
	At          timebase.Local
	Time        timebase.PHC
	Uncertainty time.Duration
	RatePPB     float64

	Offset       time.Duration // the midpoint less this clock
	FrequencyPPB float64       // the frequency worth keeping across a restart
	Steps        uint64
	LostStamps   uint64 // transmit stamps that never came
	LateStamps   uint64 // transmit stamps that came too late to use

	// Following is set while the cluster slews to its references.
	Following       bool
	References      int           // holders that report a usable reference
	ReferenceOffset time.Duration // what survives trimming, less the agreed time

	// Unstable is set while the oscillator has lately left the envelope of its
	// kind, and is taken for a crystal.
	Unstable bool
	// Waiting is for how much longer a step or a lock is put off, because a member
	// that is out of touch may still be pulsing.
	Waiting time.Duration
	// Checkpoint is for Config, after a restart.
	Checkpoint Checkpoint
}

// PeerStatus is what the keeper knows of one peer.
type PeerStatus struct {
	Fresh   bool // the estimate is recent enough to use
	Lack    Lack // or why it is not
	State   State
	Offset  time.Duration // the peer's clock less this one
	Delay   time.Duration // one way
	Error   time.Duration // the bound on Offset's error
	RatePPB float64
	// Of Rounds steering rounds, the peer was trimmed in Trimmed: dropped at
	// either end and provably apart from the clocks that were kept.
	Rounds, Trimmed uint64
}
