package phc

import (
	"errors"
	"slices"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// route joins a pin to one of the clock's channels.
type route struct {
	chosen   bool
	made     bool // the kernel has it, as far as we know
	pin      Pin
	function uint32
}

func (c *hardware) routes() [3]*route { return [...]*route{&c.output, &c.input, &c.watch} }

// use says what a route is for, in an error.
func (c *hardware) use(r *route) string {
	switch r {
	case &c.output:
		return "the output"
	case &c.input:
		return "the reference input"
	}
	return "the watch pin"
}

// otherInput returns the input that r is not, or nil if r is the output.
func (c *hardware) otherInput(r *route) *route {
	switch r {
	case &c.input:
		return &c.watch
	case &c.watch:
		return &c.input
	}
	return nil
}

func (c *hardware) functionOf(r *route) uint32 {
	if r == &c.output {
		return unix.PTP_PF_PEROUT
	}
	return unix.PTP_PF_EXTTS
}

func functionName(function uint32) string {
	switch function {
	case unix.PTP_PF_NONE:
		return functionNone
	case unix.PTP_PF_EXTTS:
		return functionInput
	case unix.PTP_PF_PEROUT:
		return functionOutput
	default:
		return functionOther
	}
}

// Pins lists, for a device that cannot route, a pin for each channel.
func (c *hardware) Pins() ([]Pin, error) {
	pins := []Pin{}
	for i := range int(c.caps.N_pins) {
		if err := c.readPin(i); err != nil {
			return nil, c.failed("list its pins", err)
		}
		pins = append(pins, Pin{Index: i, Name: unix.ByteSliceToString(c.pin.Name[:]), Function: functionName(c.pin.Func), Channel: int(c.pin.Chan)})
	}
	if c.caps.N_pins > 0 {
		return pins, nil
	}
	if c.profile.fixedPin != "" && c.caps.Pps != 0 {
		pins = append(pins, Pin{Name: c.profile.fixedPin, Function: functionOutput})
	}
	for i := range int(c.caps.N_per_out) {
		pins = append(pins, Pin{Index: len(pins), Name: "OUT" + strconv.Itoa(i), Function: functionOutput, Channel: i})
	}
	for i := range int(c.caps.N_ext_ts) {
		pins = append(pins, Pin{Index: len(pins), Name: "IN" + strconv.Itoa(i), Function: functionInput, Channel: i})
	}
	return pins, nil
}

func (c *hardware) readPin(index int) error {
	c.pin = unix.PtpPinDesc{Index: uint32(index)}
	return c.kernel.Ioctl(unix.PTP_PIN_GETFUNC, unsafe.Pointer(&c.pin))
}

// unrouted reports whether the kernel says that the pin now does something else.
func (c *hardware) unrouted(r *route) bool {
	return c.caps.N_pins > 0 && c.readPin(r.pin.Index) == nil && (c.pin.Func != r.function || int(c.pin.Chan) != r.pin.Channel)
}

func (c *hardware) connect(r *route) (err error) {
	if c.caps.N_pins > 0 {
		c.pin = unix.PtpPinDesc{Index: uint32(r.pin.Index), Func: r.function, Chan: uint32(r.pin.Channel)}
		err = c.kernel.Ioctl(unix.PTP_PIN_SETFUNC, unsafe.Pointer(&c.pin))
	}
	r.made = err == nil
	return err
}

// noteRouting remembers what restoreRouting puts back.
func (c *hardware) noteRouting() error {
	for i := range int(c.caps.N_pins) {
		if err := c.readPin(i); err != nil {
			return c.failed("list its pins", err)
		}
		c.found = append(c.found, c.pin)
	}
	return nil
}

func (c *hardware) restoreRouting() error {
	var errs []error
	for i, was := range c.found {
		if c.readPin(i) == nil && c.pin.Func == was.Func && (c.pin.Chan == was.Chan || was.Func == unix.PTP_PF_NONE) {
			continue
		}
		name := unix.ByteSliceToString(was.Name[:])
		c.pin = unix.PtpPinDesc{Index: was.Index, Func: was.Func, Chan: was.Chan}
		err := c.kernel.Ioctl(unix.PTP_PIN_SETFUNC, unsafe.Pointer(&c.pin))
		errs = append(errs, c.failed("route pin "+name+" as it was", err))
	}
	c.found = nil
	return errors.Join(errs...)
}

// candidates returns the pins worth trying for a route, best first. The
// order never depends on what a pin was used for before, or a test could move
// the pulse to another connector.
func (c *hardware) candidates(name string, r *route) ([]Pin, error) {
	function := c.functionOf(r)
	pins, err := c.Pins()
	if err != nil {
		return nil, err
	}
	role, without := functionOutput, "set the output mode to none"
	channels := int(c.caps.N_per_out)
	if function == unix.PTP_PF_EXTTS {
		role, without, channels = functionInput, "give this node a system reference, or none", int(c.caps.N_ext_ts)
	}
	if r == &c.watch {
		without = "leave out the watch pin"
	}
	if other := c.otherInput(r); other != nil && other.chosen && (channels == 1 || c.profile.oneInput) {
		return nil, unsupportedf("%s: this %s device stamps one input at a time, so not both the reference and the watch pin; leave out the watch pin", c.info.Name, c.info.Driver)
	}
	unfit := func(pin Pin) bool {
		if c.caps.N_pins == 0 {
			return pin.Function != role
		}
		return channels == 0 || slices.Contains(c.profile.barred[role], pin.Name)
	}
	if !slices.ContainsFunc(pins, func(pin Pin) bool { return !unfit(pin) }) {
		return nil, unsupportedf("%s: this %s device has no %s pin; %s", c.info.Name, c.info.Driver, role, without)
	}
	if name != "" {
		pin, err := findPin(c.info.Name, pins, name)
		if err != nil {
			return nil, err
		}
		if unfit(pin) {
			return nil, c.refusePin(pin.Name, role)
		}
		pins = []Pin{pin}
	} else if function == unix.PTP_PF_EXTTS && c.caps.N_pins > 0 {
		first := (1 + c.profile.inputSkips) % len(pins) // the first pin is the output's default
		pins = slices.Concat(pins[first:], pins[:first])
	}
	pins = slices.DeleteFunc(pins, unfit)
	best := pins[0]
	if pins = slices.DeleteFunc(pins, func(pin Pin) bool { return c.rival(r, pin) != nil }); len(pins) == 0 {
		return nil, c.refuseSharing(r, best)
	}
	return pins, nil
}

func (c *hardware) refusePin(name, role string) error {
	return unsupportedf("%s: pin %s cannot be an %s; choose another from pulseapp pins list", c.info.Name, name, role)
}

// choose routes the first pin and channel that the driver accepts.
func (c *hardware) choose(name string, r *route) error {
	c.identifyModule()
	pins, err := c.candidates(name, r)
	if err != nil {
		return err
	}
	function, other := c.functionOf(r), c.otherInput(r)
	first, count := 0, int(c.caps.N_ext_ts)
	if function == unix.PTP_PF_PEROUT {
		first, count = c.profile.firstChannel, int(c.caps.N_per_out)
	}
	for _, pin := range pins {
		// Some drivers tie each pin to one channel, which they list even while it is idle.
		channels := []int{max(pin.Channel, first)}
		for channel := first; channel < count; channel++ {
			channels = append(channels, channel)
		}
		for _, channel := range channels {
			if c.caps.N_pins > 0 && channel >= count {
				continue // bnxt lists pins on channels that it lacks, and the kernel lets them stay there
			}
			if other != nil && other.chosen && other.pin.Channel == channel {
				continue // the kernel would take the channel from that pin
			}
			tried := route{chosen: true, function: function, pin: Pin{Index: pin.Index, Name: pin.Name, Function: functionName(function), Channel: channel}}
			if err := c.connect(&tried); err == nil {
				*r = tried
				return nil
			} else if !refused(err) {
				return c.failed("route pin "+pin.Name, err)
			}
		}
	}
	return c.refusePin(pins[0].Name, functionName(function))
}

// harmless drops the errors with which drivers refuse to stop what is not running.
func harmless(err error) error {
	for _, errno := range []unix.Errno{unix.EBUSY, unix.EIO, unix.EPERM, unix.ENODEV, unix.EBADF} {
		if errors.Is(err, errno) {
			return nil
		}
	}
	if refused(err) {
		return nil
	}
	return err
}
