// Package pps looks after a clock and its pins on behalf of the pure core: it
// carries out commands in a safe order, notices what happened to the clock
// behind its back, and picks the reference pulse out of the input edges. It
// never decides when the time can be trusted.
package pps

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
)

// Config is fixed at start.
type Config struct {
	Output device.Output
	// Reference is nil unless this node has a pulse on an input pin.
	Reference *device.Reference
	// TAIOffset gives TAI−UTC at a time, and whether a leap second is near.
	TAIOffset func(utc time.Time) (offset time.Duration, unsure bool)
}

// Steward holds a clock for one goroutine. Only Warnings may be called from others.
type Steward struct {
	clock      phc.Clock
	oscillator phc.Oscillator
	info       phc.Info
	config     Config

	frequencyPPB float64
	since        timebase.PHC
	turnedAt     timebase.Local // when the frequency changed, if that was after the last reading
	era, done    uint32
	armed        bool
	// What is owed to the clock is tried again at every look, until it works.
	owesSilence, owesFrequency bool
	steerFailed, lastFailed    bool
	readFailures               int

	track    track
	input    *input // nil without a reference
	warnings warnings
}

// New takes a clock over: it stops any output left running, makes sure that the
// clock can be steered and can make the signal, and starts the input. Call it
// once the link is attached and up, since attaching resets some NICs. An error
// that matches phc.ErrUnsupported calls for other settings.
func New(clock phc.Clock, cfg Config) (*Steward, error) {
	s := &Steward{clock: clock, oscillator: clock.Oscillator(), info: clock.Info(), config: cfg, era: 1}
	stages := []func() error{clock.Silence, s.trySteering, s.setOutput, s.setInput}
	if cfg.Reference != nil && cfg.Reference.Pin != "" {
		// Else the output might pick the pin that the receiver drives.
		stages[2], stages[3] = stages[3], stages[2]
	}
	for _, stage := range stages {
		if err := persist(stage); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// persist repeats a call that times out, as calls to a clock in a PHY now and then do.
func persist(call func() error) (err error) {
	for range 8 {
		if err = call(); !errors.Is(err, unix.ETIMEDOUT) {
			break
		}
	}
	return err
}

// trySteering keeps the frequency that the clock has, which is the best guess
// after a restart. Some drivers accept only zero, so it tries another first.
func (s *Steward) trySteering() error {
	ppb, err := s.clock.Frequency()
	if err != nil {
		return err
	}
	if ppb == 0 {
		if _, err := s.clock.Steer(1); err != nil {
			return err
		}
	}
	s.frequencyPPB = ppb
	_, err = s.clock.Steer(ppb)
	return err
}

// Signal returns what the settings ask of the output pin, or nil for nothing.
func Signal(o device.Output) *phc.Output {
	switch o.Mode {
	case "pps":
		return &phc.Output{Pin: o.Pin, Width: o.Width, Period: cmp.Or(o.Period, time.Second), Phase: o.Phase - o.CableDelay}
	case "beat":
		return &phc.Output{Pin: o.Pin, Width: o.Width}
	default:
		return nil
	}
}

func (s *Steward) setOutput() (err error) {
	if signal := Signal(s.config.Output); signal != nil {
		_, err = s.clock.SetOutput(*signal)
	}
	return err
}

func (s *Steward) setInput() (err error) {
	if s.config.Reference != nil {
		s.input, err = newInput(s.clock, *s.config.Reference, &s.warnings)
	}
	return err
}

// Do carries out a command, and reports.
func (s *Steward) Do(c device.Command) device.Report {
	s.done = c.ID
	switch c.Action {
	case device.Steer:
		s.steer(c.FrequencyPPB)
	case device.Step:
		s.step(c.Delta)
	case device.PinsOn:
		s.arm()
	case device.PinsOff:
		s.silence()
	case device.Edge:
		s.fire(c.At)
	}
	return s.Poll()
}

// Poll looks at the clock and the input pin, and reports.
func (s *Steward) Poll() device.Report {
	var r device.Report
	if sample, ok := s.look(); ok {
		offset, unsure := s.config.TAIOffset(time.Unix(0, sample.SystemNS))
		r = device.Report{
			Valid: true, Local: s.track.local, PHC: sample.PHC, Uncertainty: sample.Uncertainty,
			System: timebase.TAI(sample.SystemNS + int64(offset)), SystemUnsure: unsure,
		}
		if s.input != nil {
			r.Pulse, r.HasPulse = s.input.poll(r.Local, r.PHC)
		}
	}
	r.FrequencyPPB, r.Since, r.Era, r.Done = s.frequencyPPB, s.since, s.era, s.done
	r.Failing, r.Pins = s.steerFailed || s.lastFailed, s.armed
	return r
}

// Warnings says what is wrong now, one line for each thing.
func (s *Steward) Warnings() []string { return s.warnings.list() }

// Close turns the outputs off, which closing the clock would not. The clock stays open.
func (s *Steward) Close() error {
	s.armed = false
	return persist(s.clock.Silence)
}

// look reads the clock, and puts right whatever has happened to it.
func (s *Steward) look() (phc.Sample, bool) {
	if s.owesSilence {
		s.silence()
	}
	sample, err := s.clock.Read()
	if err != nil {
		// One timeout is routine on some hardware; a run of them is not.
		if s.readFailures++; s.readFailures == 8 {
			s.warnings.report(aboutReading, err)
		}
		return sample, false
	}
	s.readFailures = 0
	s.warnings.report(aboutReading, nil)

	local := s.oscillator.Local(sample.Host)
	if jump, upset := s.track.upset(local, sample, s.frequencyPPB); upset {
		s.warnings.mention(aboutReset, local, s.explain(jump))
		s.silence()
		s.newEra()
		s.owesFrequency = true
		if s.input != nil {
			s.input.listening = false
		}
	}
	if !s.track.known {
		s.since = sample.PHC
	}
	s.track.follow(local, sample, s.frequencyPPB)
	if s.turnedAt != 0 {
		// Counting back from this reading is surer than counting on from the one before.
		s.since = s.track.predict(s.turnedAt, s.frequencyPPB)
	}
	s.keepFrequency(local)
	s.since, s.turnedAt = min(s.since, sample.PHC), 0
	s.warnings.expire(local)
	return sample, true
}

func (s *Steward) explain(jump time.Duration) string {
	what := "the driver may have reset the clock with its link, or a pin was rerouted"
	if jump.Abs() > leastJump {
		what = fmt.Sprint("the clock jumped by ", jump)
	}
	return s.info.Name + ": " + what + "; if the link did not go down, look for another program with pulseapp check"
}

// keepFrequency puts the frequency back after a reset, or after another program changed it.
func (s *Steward) keepFrequency(now timebase.Local) {
	// The kernel keeps the frequency in steps of 1/65.536 ppb.
	if ppb, err := s.clock.Frequency(); err == nil && !s.owesFrequency && math.Abs(ppb-s.frequencyPPB) > 0.1 {
		s.warnings.mention(aboutRival, now, s.info.Name+": another program changed the clock's frequency; stop it (pulseapp check names it), or run ptp4l with free_running 1")
		s.owesFrequency = true
	}
	if s.owesFrequency {
		s.steer(s.frequencyPPB)
	}
}

func (s *Steward) steer(ppb float64) {
	if math.IsNaN(ppb) {
		return
	}
	ppb = max(-s.info.MaxAdjustPPB, min(ppb, s.info.MaxAdjustPPB))
	at, err := s.clock.Steer(ppb)
	s.warnings.report(aboutSteering, err)
	// A call that failed may still have reached the hardware.
	s.steerFailed, s.lastFailed, s.owesFrequency = err != nil, err != nil, err != nil
	if err != nil {
		s.track.doubt(ppb - s.frequencyPPB)
		return
	}
	s.turnedAt = s.oscillator.Local(at)
	s.since = s.track.turn(s.turnedAt, s.frequencyPPB, ppb)
	s.frequencyPPB = ppb
}

func (s *Steward) step(delta time.Duration) {
	if s.silence(); s.owesSilence {
		s.lastFailed = true
		return
	}
	err := s.clock.Step(delta)
	s.warnings.report(aboutStepping, err)
	s.lastFailed = err != nil
	s.since += timebase.PHC(delta)
	s.newEra() // even after an error, which does not prove that the clock stayed put
}

func (s *Steward) newEra() {
	s.era++
	s.track.known, s.track.slips.at, s.turnedAt = false, 0, 0
	if s.input != nil {
		s.input.forget()
	}
}

func (s *Steward) arm() {
	if s.armed && !s.owesSilence || s.config.Output.Mode != "pps" {
		return
	}
	// The command rests on the last report: it is void if the clock has moved since.
	era := s.era
	if _, ok := s.look(); !ok || s.era != era || s.owesSilence {
		return
	}
	_, err := s.clock.Arm()
	s.warnings.report(aboutOutput, err)
	s.armed, s.lastFailed = err == nil, err != nil
	if err != nil {
		s.silence()
	}
}

func (s *Steward) fire(at timebase.PHC) {
	if s.config.Output.Mode != "beat" {
		return
	}
	if err := s.clock.Fire(at - timebase.PHC(s.config.Output.CableDelay)); err != nil {
		s.warnings.mention(aboutEdge, s.track.local, fmt.Sprintf("%s: a beat got no edge: %v; a longer output lead gives the clock more time", s.info.Name, err))
	}
}

func (s *Steward) silence() {
	err := s.clock.Silence()
	s.warnings.report(aboutSilence, err)
	if s.owesSilence = err != nil; err == nil {
		s.armed = false
	}
}
