package phc

import (
	"errors"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// A trial request starts this far ahead, and is withdrawn at once.
	trialLead = 10 * time.Second
	// fireMargin is the least time in which a single edge is programmed.
	fireMargin = 100 * time.Microsecond
)

// impossible is a signal that a driver takes only if it does not look at the request.
var impossible = Output{Period: 1}

// plain reports whether this is the signal that a driver makes if it makes only one.
func (o Output) plain() bool { return o.Period == time.Second && o.Width == 0 }

func (c *hardware) SetOutput(o Output) (Pin, error) {
	if err := c.profile.check(c.info.Name, o); err != nil {
		return Pin{}, err
	}
	err := c.choose(o.Pin, &c.output)
	if err != nil {
		return Pin{}, err
	}
	r := c.output
	c.signal = o
	switch {
	case c.profile.probed:
		err = c.probe()
	case c.profile.ppsRequest:
		err = c.failed("drive pin "+r.pin.Name, c.requestPPS(0)) // shows a missing privilege now
	}
	if err != nil {
		c.output = route{}
	}
	return r.pin, err
}

// probe asks the driver whether it takes the signal, without letting it start.
func (c *hardware) probe() error {
	o, p, name := c.signal, &c.profile, c.info.Name
	if p.widthFreesPhase && o.Phase%time.Second != 0 && refused(c.requestPerout(unix.PtpPeroutRequest{
		Index: uint32(c.output.pin.Channel), Flags: unix.PTP_PEROUT_DUTY_CYCLE,
	})) {
		return p.refusePhase(name)
	}
	if !c.known && !o.plain() && !c.watch.chosen && c.try(impossible) == nil {
		return unsupportedf("%s: %s accepts even a period of %v, so its accepting this signal proves nothing; use mode pps with a period of 1s and no width, or a watch pin",
			name, p.name, impossible.Period)
	}
	err := c.try(o)
	switch {
	case !refused(err) && !errors.Is(err, unix.ERANGE):
		return c.failed("drive pin "+c.output.pin.Name, err)
	case o.Period == 0:
		return p.refuseSingleEdges(name)
	case o.Width != 0 && c.try(Output{Period: o.Period, Phase: o.Phase}) == nil:
		if o.Width == o.Period/2 {
			c.signal.Width = 0
			return nil
		}
		return p.refuseWidth(name, o)
	case c.try(Output{Period: time.Second}) == nil:
		return p.refuse(name, "a period of "+o.Period.String()+" with this phase", "it takes a period of 1s on the second")
	}
	return p.refuse(name, "even a 1s pulse on pin "+c.output.pin.Name, "choose another pin, or set the output mode to none")
}

func (c *hardware) try(o Output) error {
	now, err := c.now()
	if err != nil {
		return err
	}
	// A driver that ignores the start fires on the second, so keep clear of that.
	if left := time.Second - time.Duration(now%1e9); left < 200*time.Millisecond {
		c.kernel.Sleep(left + 10*time.Millisecond)
	}
	start := now + timebase.PHC(trialLead)
	if o.Period > 0 {
		start = o.firstEdge(start)
	}
	err = c.requestPerout(c.request(o, start))
	if stopErr := c.stop(c.output.pin.Channel); err == nil {
		err = stopErr
	}
	return err
}

// now reads the clock for a purpose that needs no precision.
func (c *hardware) now() (timebase.PHC, error) {
	sample, err := c.stamper.read()
	if errors.Is(err, errTooUncertain) && sample.PHC != 0 {
		err = nil
	}
	return sample.PHC, err
}

// request always gives a start time and never a phase: the old ioctl would drop
// the flag, and take the phase for a start in 1970.
func (c *hardware) request(o Output, start timebase.PHC) unix.PtpPeroutRequest {
	r := unix.PtpPeroutRequest{Index: uint32(c.output.pin.Channel), StartOrPhase: clockTime(int64(start)), Period: clockTime(int64(o.Period))}
	if o.Period == 0 {
		// The kernel reads a period of zero as an order to stop.
		r.Flags, r.Period = unix.PTP_PEROUT_ONE_SHOT, clockTime(1e9)
	}
	if o.Width == 0 && c.profile.needsWidth {
		o.Width = o.Period / 2
	}
	if o.Width != 0 && c.profile.maxWidth != 0 {
		r.Flags, r.On = r.Flags|unix.PTP_PEROUT_DUTY_CYCLE, clockTime(int64(o.Width))
	}
	return r
}

// requestPerout uses the old ioctl, which every kernel has, unless there are
// flags: it would drop those in silence.
func (c *hardware) requestPerout(r unix.PtpPeroutRequest) error {
	if r.Flags == 0 {
		return c.kernel.Ioctl(unix.PTP_PEROUT_REQUEST, unsafe.Pointer(&r))
	}
	return c.kernel.Ioctl(unix.PTP_PEROUT_REQUEST2, unsafe.Pointer(&r))
}

func (c *hardware) stop(channel int) error {
	return c.requestPerout(unix.PtpPeroutRequest{Index: uint32(channel)})
}

func (c *hardware) Arm() (timebase.PHC, error) {
	if !c.output.chosen || c.signal.Period == 0 {
		return 0, errNoSignal
	}
	first, err := c.arm()
	return first, c.failed("start the pulse on pin "+c.output.pin.Name, err)
}

func (c *hardware) arm() (timebase.PHC, error) {
	if err := c.connect(&c.output); err != nil {
		return 0, err
	}
	now, err := c.now()
	if err != nil {
		return 0, err
	}
	var lowHalf timebase.PHC
	if c.profile.startFalls && !c.profile.toggled(c.signal) {
		lowHalf = timebase.PHC(c.signal.Period / 2)
	}
	first := c.signal.firstEdge(c.earliestStart(now+timebase.PHC(c.profile.lead)) + lowHalf)
	c.first, c.silent = first, false
	if c.caps.N_per_out > 0 {
		if err := c.requestPerout(c.request(c.signal, first-lowHalf)); err != nil {
			return 0, err
		}
	}
	if c.profile.ppsRequest {
		return first, c.requestPPS(1)
	}
	if c.profile.onTheSecond {
		return first, nil
	}
	// If this thread was held up, the driver got a start that it may have moved or missed.
	if now, err = c.now(); err == nil && c.earliestStart(now) > first-lowHalf {
		err = errTooLate
	}
	return first, err
}

// earliestStart is the first start that the driver leaves as it is, when the clock reads now.
func (c *hardware) earliestStart(now timebase.PHC) timebase.PHC {
	return max(now+1, now-now%1e9+timebase.PHC(c.profile.secondLead))
}

func (c *hardware) requestPPS(on int) error {
	return c.kernel.IoctlValue(unix.PTP_ENABLE_PPS, on)
}

func (c *hardware) Fire(at timebase.PHC) error {
	if !c.output.chosen || c.signal.Period != 0 {
		return errNoSignal
	}
	if err := c.connect(&c.output); err != nil {
		return err
	}
	now, err := c.now()
	if err != nil {
		return err
	}
	if at < now+timebase.PHC(fireMargin) {
		return errTooLate
	}
	return c.requestPerout(c.request(c.signal, at))
}

func (c *hardware) Silence() error {
	c.identifyModule()
	c.awaitLow()
	var errs []error
	// A stop that is refused counts only where something of ours may be running.
	note := func(err error, ours bool) {
		if !ours || errors.Is(err, unix.ENODEV) || errors.Is(err, unix.EBADF) {
			err = harmless(err)
		}
		errs = append(errs, err)
	}
	if c.profile.ppsRequest && c.caps.Pps != 0 {
		note(c.requestPPS(0), c.output.chosen)
	}
	if c.caps.N_pins == 0 {
		for channel := range int(c.caps.N_per_out) {
			note(c.stop(channel), c.output.chosen && channel == c.output.pin.Channel)
		}
	}
	// A channel without a pin drives nothing, and some drivers refuse to stop it.
	for i := range int(c.caps.N_pins) {
		err := c.readPin(i)
		if err == nil && c.pin.Func == unix.PTP_PF_PEROUT {
			err = c.stopPin()
		}
		note(err, c.output.chosen && i == c.output.pin.Index)
	}
	for _, r := range [...]*route{&c.input, &c.watch} {
		if c.profile.stopHitsInput && r.chosen {
			_, err := c.startInput(r)
			note(err, false)
		}
	}
	for _, err := range errs {
		if err != nil {
			return c.failed("stop its outputs", err)
		}
	}
	c.silent = true
	return nil
}

// stopPin stops the output on the pin that was read last. bnxt's firmware may run
// one on a channel that no request can name: taking the pin away stops that too.
func (c *hardware) stopPin() error {
	if int32(c.pin.Chan) < c.caps.N_per_out {
		return c.stop(int(c.pin.Chan))
	}
	c.pin.Func = unix.PTP_PF_NONE
	return c.kernel.Ioctl(unix.PTP_PIN_SETFUNC, unsafe.Pointer(&c.pin))
}
