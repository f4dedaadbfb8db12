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

// Controller holds a clock for one goroutine. Only Warnings and Watched may be called from others.
type Controller struct {
	clock      phc.Clock
	oscillator phc.Oscillator
	info       phc.Info
	config     Config

	frequencyPPB float64
	since        timebase.PHC
	steeredAt    timebase.Local // when the frequency changed, if that was after the last reading
	era, done    uint32
	armed        bool
	// A call that must not be lost is tried again at every sample, until it works.
	retryDisable, retryFrequency bool
	steerFailed, lastFailed      bool
	readFailures                 int

	check    clockCheck
	input    *input // nil without a reference
	watch    *watch // nil without a jumper
	warnings warnings
}

// New takes a clock over: it stops any output left running, makes sure that the
// clock can be steered and can make the signal, and starts the input. Call it
// once the link is attached and up, since attaching resets some NICs. An error
// that matches phc.ErrUnsupported calls for other settings.
func New(clock phc.Clock, cfg Config) (*Controller, error) {
	c := &Controller{clock: clock, oscillator: clock.Oscillator(), info: clock.Info(), config: cfg, era: 1}
	stages := []func() error{clock.Silence, c.trySteering, c.setWatch, c.setOutput, c.setInput}
	if cfg.Reference != nil && cfg.Reference.Pin != "" {
		// Else the output might pick the pin that the receiver drives.
		stages = []func() error{clock.Silence, c.trySteering, c.setInput, c.setWatch, c.setOutput}
	}
	for _, stage := range stages {
		if err := retryTimeouts(stage); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// Rehearse finds the objections that New would have, before attaching the link
// costs the host a reset of its port. It leaves the outputs off.
func Rehearse(clock phc.Clock, cfg Config) error {
	_, err := New(clock, cfg)
	return err
}

// retryTimeouts repeats a call that times out, as calls to a clock in a PHY now and then do.
func retryTimeouts(call func() error) (err error) {
	for range 8 {
		if err = call(); !errors.Is(err, unix.ETIMEDOUT) {
			break
		}
	}
	return err
}

// trySteering keeps the frequency that the clock has, which is the best guess
// after a restart. Some drivers accept only zero, so it tries another first.
func (c *Controller) trySteering() error {
	ppb, err := c.clock.Frequency()
	if err != nil {
		return err
	}
	if ppb == 0 {
		if _, err := c.clock.Steer(1); err != nil {
			return err
		}
	}
	c.frequencyPPB = ppb
	_, err = c.clock.Steer(ppb)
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

func (c *Controller) setOutput() (err error) {
	if signal := Signal(c.config.Output); signal != nil {
		_, err = c.clock.SetOutput(*signal)
	}
	return err
}

func (c *Controller) setInput() (err error) {
	if c.config.Reference != nil {
		c.input, err = newInput(c.clock, *c.config.Reference, &c.warnings)
	}
	return err
}

func (c *Controller) setWatch() (err error) {
	if o := c.config.Output; o.Mode == "pps" && o.Watch.Pin != "" {
		c.watch, err = newWatch(c.clock, o, &c.warnings)
	}
	return err
}

// Do carries out a command, and reports.
func (c *Controller) Do(command device.Command) device.Report {
	c.done = command.ID
	switch command.Action {
	case device.Steer:
		c.steer(command.FrequencyPPB)
	case device.Step:
		c.step(command.Delta)
	case device.PinsOn:
		c.arm()
	case device.PinsOff:
		c.disableOutput()
	case device.Edge:
		c.fire(command.At)
	}
	return c.Poll()
}

// Poll looks at the clock and the input pin, and reports.
func (c *Controller) Poll() device.Report {
	var r device.Report
	if sample, ok := c.sample(); ok {
		offset, unsure := c.config.TAIOffset(time.Unix(0, sample.SystemNS))
		r = device.Report{
			Valid: true, Local: c.check.local, PHC: sample.PHC, Uncertainty: sample.Uncertainty,
			System: timebase.TAI(sample.SystemNS + int64(offset)), SystemUnsure: unsure,
		}
		if c.input != nil {
			r.Pulse, r.HasPulse = c.input.poll(r.Local, r.PHC)
		}
		if c.watch != nil && c.watch.poll(r.Local, r.PHC) {
			c.disableOutput()
		}
	}
	r.FrequencyPPB, r.Since, r.Era, r.Done = c.frequencyPPB, c.since, c.era, c.done
	r.Failing, r.Pins = c.steerFailed || c.lastFailed, c.armed
	return r
}

// Warnings says what is wrong now, one line for each thing.
func (c *Controller) Warnings() []string { return c.warnings.list() }

// Watched counts the edges that came back right on the watch pin, and says why
// the output was stopped for good, if it was. Any goroutine may call it.
func (c *Controller) Watched() (edges uint64, fault string) {
	if c.watch == nil {
		return 0, ""
	}
	if text := c.warnings.text[aboutFault].Load(); text != nil {
		fault = *text
	}
	return c.watch.edges.Load(), fault
}

// Close turns the outputs off, which closing the clock would not. The clock stays open.
func (c *Controller) Close() error {
	c.armed = false
	return retryTimeouts(c.clock.Silence)
}

// sample reads the clock, and puts right whatever has happened to it.
func (c *Controller) sample() (phc.Sample, bool) {
	if c.retryDisable {
		c.disableOutput()
	}
	sample, err := c.clock.Read()
	if err != nil {
		// One timeout is routine on some hardware; a run of them is not.
		if c.readFailures++; c.readFailures == 8 {
			c.warnings.report(aboutReading, err)
		}
		return sample, false
	}
	c.readFailures = 0
	c.warnings.report(aboutReading, nil)

	local := c.oscillator.Local(sample.Host)
	if jump, disturbed := c.check.disturbed(local, sample, c.frequencyPPB); disturbed {
		c.warnings.mention(aboutReset, local, c.explain(jump))
		c.disableOutput()
		c.newEra()
		c.retryFrequency = true
		if c.input != nil {
			c.input.listening = false
		}
		if c.watch != nil {
			c.watch.reset()
		}
	}
	if !c.check.known {
		c.since = sample.PHC
	}
	c.check.follow(local, sample, c.frequencyPPB)
	if c.steeredAt != 0 {
		// Counting back from this reading is surer than counting on from the one before.
		c.since = c.check.predict(c.steeredAt, c.frequencyPPB)
	}
	c.keepFrequency(local)
	c.since, c.steeredAt = min(c.since, sample.PHC), 0
	c.warnings.expire(local)
	return sample, true
}

func (c *Controller) explain(jump time.Duration) string {
	what := "the driver may have reset the clock with its link, or a pin was rerouted"
	if jump.Abs() > leastJump {
		what = fmt.Sprint("the clock jumped by ", jump)
	}
	return c.info.Name + ": " + what + "; if the link did not go down, look for another program with pulseapp check"
}

// keepFrequency puts the frequency back after a reset, or after another program changed it.
func (c *Controller) keepFrequency(now timebase.Local) {
	// The kernel keeps the frequency in steps of 1/65.536 ppb.
	if ppb, err := c.clock.Frequency(); err == nil && !c.retryFrequency && math.Abs(ppb-c.frequencyPPB) > 0.1 {
		c.warnings.mention(aboutOtherProgram, now, c.info.Name+": another program changed the clock's frequency; stop it (pulseapp check names it), or run ptp4l with free_running 1")
		c.retryFrequency = true
	}
	if c.retryFrequency {
		c.steer(c.frequencyPPB)
	}
}

func (c *Controller) steer(ppb float64) {
	if math.IsNaN(ppb) {
		return
	}
	ppb = max(-c.info.MaxAdjustPPB, min(ppb, c.info.MaxAdjustPPB))
	at, err := c.clock.Steer(ppb)
	c.warnings.report(aboutSteering, err)
	// A call that failed may still have reached the hardware.
	c.steerFailed, c.lastFailed, c.retryFrequency = err != nil, err != nil, err != nil
	if err != nil {
		c.check.steerFailed(ppb - c.frequencyPPB)
		return
	}
	c.steeredAt = c.oscillator.Local(at)
	c.since = c.check.steered(c.steeredAt, c.frequencyPPB, ppb)
	c.frequencyPPB = ppb
}

func (c *Controller) step(delta time.Duration) {
	if c.disableOutput(); c.retryDisable {
		c.lastFailed = true
		return
	}
	err := c.clock.Step(delta)
	c.warnings.report(aboutStepping, err)
	c.lastFailed = err != nil
	c.since += timebase.PHC(delta)
	c.newEra() // even after an error, which does not prove that the clock stayed put
}

func (c *Controller) newEra() {
	c.era++
	c.check.known, c.check.smallJumps.at, c.steeredAt = false, 0, 0
	if c.input != nil {
		c.input.forget()
	}
}

func (c *Controller) arm() {
	if c.armed && !c.retryDisable || c.config.Output.Mode != "pps" {
		return
	}
	// The command rests on the last report: it is void if the clock has moved since.
	era := c.era
	if _, ok := c.sample(); !ok || c.era != era || c.retryDisable {
		return
	}
	if c.watch != nil && !c.watch.ready() {
		return
	}
	first, err := c.clock.Arm()
	c.warnings.report(aboutOutput, err)
	c.armed, c.lastFailed = err == nil, err != nil
	if err != nil {
		c.disableOutput()
	} else if c.watch != nil {
		c.watch.expect(c.check.local, first)
	}
}

func (c *Controller) fire(at timebase.PHC) {
	if c.config.Output.Mode != "beat" {
		return
	}
	if err := c.clock.Fire(at - timebase.PHC(c.config.Output.CableDelay)); err != nil {
		c.warnings.mention(aboutEdge, c.check.local, fmt.Sprintf("%s: a beat got no edge: %v; a longer output lead gives the clock more time", c.info.Name, err))
	}
}

func (c *Controller) disableOutput() {
	err := c.clock.Silence()
	c.warnings.report(aboutDisabling, err)
	if c.retryDisable = err != nil; err == nil {
		c.armed = false
	}
	if c.watch != nil {
		c.watch.rest(c.check.local)
	}
}
