// Package beat is the self-stabilising Byzantine pulse of Lenzen and Rybicki.
// It is pure: it is handed the local time and messages, and hands back
// messages, beats and its next deadline. It allocates nothing after New, and
// repairs any state instead of trusting it.
package beat

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Params is what every timeout follows from. All nodes must use the same.
type Params struct {
	Nodes, Faults int
	MaxDelay      time.Duration // d
	DriftPPM      float64       // each oscillator is within ± this of nominal
	Consensus     consensus.Kind
	Period        time.Duration // the shortest beat period wanted; 0 is as fast as possible
	NoQuickStart  bool
	// NoPassenger plans the paper's bare pulser, whose top level then needs only
	// the rounds of its own routine. New ignores any Passenger.
	NoPassenger bool
}

// Host is the node around the beat.
type Host interface {
	// Send queues a message for another node, and copies it.
	Send(to int, message []byte)
	// Beat is the top level's pulse.
	Beat(now timebase.Local)
}

// Passenger is the time layer, whose two riders travel in the top level's
// consensus runs. A cluster with f = 0 has no runs and never calls it.
type Passenger interface {
	// RunStarts is called on entering run. What a correct node broadcasts now
	// has arrived everywhere before FirstTick.
	RunStarts(now timebase.Local)
	// FirstTick gives the inputs of the silent binary rider and of the rider
	// that agrees on a value between two correct readings.
	FirstTick(now timebase.Local) (reset bool, reading int64)
	// Decided gives their outputs, at the last tick of a run that was completed.
	Decided(now timebase.Local, reset bool, value int64)
}
