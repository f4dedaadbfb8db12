// Package device is the language between the pure core and whatever holds the
// clock and its pins: a worker thread in the daemon, a model in the simulator.
// Commands are carried out in order, but late (some calls take tens of
// milliseconds), and may be lost. Every report carries the device's whole
// state, so a core that has forgotten or imagined something finds out.
package device

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Action is what a command asks for.
type Action uint8

// The actions.
const (
	// Steer sets the clock's frequency to FrequencyPPB, against its oscillator.
	Steer Action = iota + 1
	// Step stops the pins and moves the clock by Delta. The pins stay off until
	// the next PinsOn.
	Step
	// PinsOn starts the periodic output. It changes nothing if that is running.
	PinsOn
	// PinsOff stops every output.
	PinsOff
	// Edge puts out one edge when the clock reads At.
	Edge
)

// Command is one request to the clock. A report follows each.
type Command struct {
	Action       Action
	ID           uint32 // comes back as Report.Done
	FrequencyPPB float64
	Delta        time.Duration
	At           timebase.PHC
}

// ReportInterval is the longest gap between two reports of a healthy device.
const ReportInterval = 250 * time.Millisecond

// Report is one look at the clock.
type Report struct {
	// Valid is false if the clock could not be read: then Local, PHC,
	// Uncertainty and System say nothing.
	Valid bool
	// Local and PHC are readings of one instant, give or take Uncertainty.
	Local       timebase.Local
	PHC         timebase.PHC
	Uncertainty time.Duration
	// System is the system clock at that instant, moved to TAI.
	System timebase.TAI
	// SystemUnsure is set around a leap second, when System may be a second off.
	SystemUnsure bool

	// FrequencyPPB has been in force since the clock read Since.
	FrequencyPPB float64
	Since        timebase.PHC
	// Era changes with every step, and with every reset that the device notices.
	// A step may land milliseconds from where it was asked to.
	Era uint32

	// Done is the ID of the last command attempted.
	Done uint32
	// Failing is set while the latest attempt to steer, step or start the pins failed.
	Failing bool
	// Pins is set while the periodic output is armed.
	Pins bool

	// HasPulse is set if the reference input had a leading edge since the last
	// report. Pulse is its time in this era, with the cable's delay taken off.
	HasPulse bool
	Pulse    timebase.PHC
}
