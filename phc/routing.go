package phc

import (
	"errors"
	"slices"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// route joins a pin to one of the clock's channels.
type route struct {
	chosen   bool
	made     bool // the kernel has it, as far as we know
	pin      Pin
	function uint32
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

// candidates returns the pins worth trying for a function, best first. The
// order never depends on what a pin was used for before, or a test could move
// the pulse to another connector.
func (c *hardware) candidates(name string, function uint32, other *route) ([]Pin, error) {
	pins, err := c.Pins()
	if err != nil {
		return nil, err
	}
	role, without := functionOutput, "set the output mode to none"
	channels := int(c.caps.N_per_out)
	if function == unix.PTP_PF_EXTTS {
		role, without, channels = functionInput, "give this node a system reference, or none", int(c.caps.N_ext_ts)
	}
	unfit := func(pin Pin) bool {
		if c.caps.N_pins == 0 {
			return pin.Function != role
		}
		return channels == 0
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
	pins = slices.DeleteFunc(pins, func(pin Pin) bool { return unfit(pin) || other.chosen && pin.Index == other.pin.Index })
	if len(pins) == 0 {
		return nil, unsupportedf("%s: pin %s cannot be both the output and the reference input; give each its own pin, or set the output mode to none", c.info.Name, other.pin.Name)
	}
	return pins, nil
}

func (c *hardware) refusePin(name, role string) error {
	return unsupportedf("%s: pin %s cannot be an %s; choose another from pulseapp pins list", c.info.Name, name, role)
}

// choose routes the first pin and channel that the driver accepts.
func (c *hardware) choose(name string, function uint32, other *route) (route, error) {
	pins, err := c.candidates(name, function, other)
	if err != nil {
		return route{}, err
	}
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
			r := route{chosen: true, function: function, pin: Pin{Index: pin.Index, Name: pin.Name, Function: functionName(function), Channel: channel}}
			if err := c.connect(&r); !refused(err) {
				return r, c.failed("route pin "+pin.Name, err)
			}
		}
	}
	return route{}, c.refusePin(pins[0].Name, functionName(function))
}

func (c *hardware) Listen(pin string) (Input, error) {
	r, err := c.choose(pin, unix.PTP_PF_EXTTS, &c.output)
	if err != nil {
		return Input{}, err
	}
	c.input = r
	risingOnly, err := c.startInput()
	return Input{Pin: r.pin, RisingOnly: risingOnly}, c.failed("stamp edges on pin "+r.pin.Name, err)
}

func (c *hardware) startInput() (risingOnly bool, err error) {
	const rising = unix.PTP_ENABLE_FEATURE | unix.PTP_RISING_EDGE
	if !c.profile.bothEdges {
		// Only the new request makes the driver promise to leave out falling edges.
		if err := c.requestExtts(unix.PTP_EXTTS_REQUEST2, rising); !refused(err) {
			return !c.profile.unknownEdges, err
		}
	}
	return c.profile.risingOnly, c.requestExtts(unix.PTP_EXTTS_REQUEST, rising)
}

func (c *hardware) requestExtts(request uint, flags uint32) error {
	return c.kernel.Ioctl(request, unsafe.Pointer(&unix.PtpExttsRequest{Index: uint32(c.input.pin.Channel), Flags: flags}))
}

func (c *hardware) Event() (timebase.PHC, bool) {
	index := c.input.pin.Channel
	if c.profile.eventIsPin {
		index = c.input.pin.Index
	}
	for range eventQueue {
		if !c.input.chosen || !c.kernel.ReadEvent(&c.event) {
			break
		}
		if int(c.event.Index) == index && c.event.Flags&unix.PTP_EXT_OFFSET == 0 {
			return timebase.PHC(nanoseconds(c.event.T)), true
		}
	}
	return 0, false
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
