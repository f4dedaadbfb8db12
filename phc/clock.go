// Package phc drives a PTP hardware clock and its pins: a real /dev/ptpN, with
// each driver's quirks, or a software clock behind the same interface. It
// decides nothing about time, and never sets the system clock.
package phc

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Clock is one PTP clock. Info and Oscillator may be called from any goroutine.
// The rest belongs to one, and may block for tens of milliseconds.
type Clock interface {
	Info() Info
	// Oscillator turns host time into the node's local time. On real hardware
	// the two are the same.
	Oscillator() Oscillator

	Read() (Sample, error)
	// Frequency returns the last frequency that anyone asked for.
	Frequency() (ppb float64, err error)
	// Steer sets the frequency, and returns when that took effect.
	Steer(ppb float64) (timebase.Host, error)
	// Step moves the clock. Outputs must be off: drivers differ in what a step does to them.
	Step(delta time.Duration) error

	Pins() ([]Pin, error)
	// SetOutput chooses the signal for Arm or Fire, and returns its pin. It puts
	// out nothing. If the hardware cannot make the signal, the error says what it can.
	SetOutput(Output) (Pin, error)
	// Arm starts the periodic signal as soon as the driver safely allows, and
	// returns the time of its first rising edge.
	Arm() (timebase.PHC, error)
	// Fire puts out one rising edge, in place of any that is still to come.
	Fire(at timebase.PHC) error
	// Silence stops every output, whoever started it.
	Silence() error

	// Listen starts stamping edges on the pin with this name or number. An
	// empty name picks one.
	Listen(pin string) (Input, error)
	// Event returns the next stamp from that pin, without waiting for one.
	Event() (at timebase.PHC, ok bool)

	// Close stops the input and lets go of the clock. Outputs keep running.
	Close() error
}

// Watcher is a Clock with a second input, for a jumper that brings its own
// output back. Every clock that Open returns is one.
type Watcher interface {
	Clock
	// Watch starts stamping edges on the pin with this name or number. It comes
	// before SetOutput.
	Watch(pin string) (Input, error)
	// Returned is Event for that pin.
	Returned() (at timebase.PHC, ok bool)
}

// Info describes a clock.
type Info struct {
	Name         string // software, or the device's path
	Index        int    // the N of /dev/ptpN, or -1
	Driver       string
	MaxAdjustPPB float64
	CrossStamp   string // for people: how the clock is related to host time
	// HidesResets is set if the driver may reset the clock, and put the time back almost right.
	HidesResets bool
}

// Sample is one instant on three clocks.
type Sample struct {
	Host        timebase.Host
	PHC         timebase.PHC
	Uncertainty time.Duration // of PHC against Host
	SystemNS    int64         // the system clock, as Unix time
	// Resets changes whenever the device may have lost its time, frequency or pins.
	Resets uint32
	// Suspect is set while a reset could show in nothing but a jump of a
	// microsecond or so, now or in the last second or two.
	Suspect bool
}

// Output describes a signal.
type Output struct {
	Pin    string        // a name or number; empty picks one
	Period time.Duration // 0 asks for single edges
	Width  time.Duration // 0 is the driver's own
	// Phase places the rising edges at this long after each multiple of Period.
	Phase time.Duration
}

// Input is a pin whose edges are being stamped.
type Input struct {
	Pin Pin
	// RisingOnly is set if the driver promises to leave out falling edges.
	RisingOnly bool
	// BothEdges is set if it is known to stamp rising and falling ones alike.
	BothEdges bool
}

// Pin is one connector, and what it is routed to.
type Pin struct {
	Index    int    `json:"index"`
	Name     string `json:"name"`
	Function string `json:"function"` // none, input, output or other
	Channel  int    `json:"channel"`
}

// The functions of a pin.
const (
	functionNone   = "none"
	functionInput  = "input"
	functionOutput = "output"
	functionOther  = "other"
)

// ErrUnsupported marks a setting that the clock cannot carry out, as opposed to
// a call that failed.
var ErrUnsupported = errors.New("not supported by this clock")

// errTooLate refuses an edge whose time has passed.
var errTooLate = errors.New("the edge's time had passed before it could be programmed")

var errNoSignal = errors.New("no such signal was set up on this clock")

type unsupportedError struct{ error }

func (unsupportedError) Is(target error) bool { return target == ErrUnsupported }

func unsupportedf(format string, args ...any) error {
	return unsupportedError{fmt.Errorf(format, args...)}
}

// findPin looks a pin up by its name, in either case, or its number.
func findPin(clock string, pins []Pin, name string) (Pin, error) {
	names := make([]string, len(pins))
	for i, pin := range pins {
		if strings.EqualFold(pin.Name, name) || strconv.Itoa(pin.Index) == name {
			return pin, nil
		}
		names[i] = pin.Name
	}
	return Pin{}, unsupportedf("%s: no pin %q; choose one of %s", clock, name, strings.Join(names, ", "))
}

// checkShape refuses a signal that no hardware could make.
func (o Output) checkShape(clock string) error {
	if o.Period < 0 || o.Width < 0 || o.Period > 0 && o.Width >= o.Period {
		return unsupportedf("%s: a pulse %v wide does not fit a period of %v; make the width positive and shorter than the period", clock, o.Width, o.Period)
	}
	return nil
}

// firstEdge returns the first rising edge at or after t.
func (o Output) firstEdge(t timebase.PHC) timebase.PHC {
	return t + timebase.PHC(modulo(int64(o.Phase)-int64(t), int64(o.Period)))
}

// modulo is the remainder that is never negative.
func modulo(a, m int64) int64 {
	return (a%m + m) % m
}
