package phc

import (
	"errors"
	"fmt"
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// scaledPerPPB converts to the kernel's unit of frequency, 2^-16 ppm.
const scaledPerPPB = 65.536

// hardware is a /dev/ptpN.
type hardware struct {
	kernel  kernel
	options Options
	info    Info
	profile profile
	known   bool // the driver has a profile
	caps    unix.PtpClockCaps
	wire    wiring
	stamper crossStamper

	unsureModule bool // an igc built apart from its kernel, which has not been asked yet

	link   *linkWatch // nil unless this is the interface's own clock
	gone   bool       // the driver has removed the device
	resets uint32

	signal               Output
	output, input, watch route
	first                timebase.PHC // the rising edge with which the signal last began
	silent               bool         // every output is known to be off
	// The two inputs' stamps come by one queue, and wait here for their reader.
	received, returned stamps
	found              []unix.PtpPinDesc // a borrowed clock's routing

	// Arguments of the calls that are made all the time, kept here so that they are not allocated.
	timex unix.Timex
	pin   unix.PtpPinDesc
	event unix.PtpExttsEvent
}

// load opens the device and learns what it is. No other call is made on a
// descriptor before it has answered as a PTP clock.
func (c *hardware) load(index, flags int) error {
	if err := c.kernel.Open(index, flags); err != nil {
		return err
	}
	if err := c.kernel.Ioctl(unix.PTP_CLOCK_GETCAPS, unsafe.Pointer(&c.caps)); err != nil {
		c.kernel.CloseClock()
		return err
	}
	return nil
}

func (c *hardware) describe(index int) {
	k := c.kernel
	c.profile, c.known = findProfile(k.Attribute(index, "clock_name"), k.Attribute(index, "device/driver"), k.Attribute(index, "device/device"))
	c.noteModule(index)
	c.wire = c.findWiring(index)
	c.stamper = newCrossStamper(k, c.caps.Cross_timestamping != 0, c.profile.slow)
	c.info = Info{
		Name: devicePath(index), Index: index, Driver: c.profile.name,
		MaxAdjustPPB: float64(c.caps.Max_adj), CrossStamp: c.stamper.method.String(),
		HidesResets: c.profile.restoresTime || !c.known,
	}
	if iface := c.options.Interface; iface != "" {
		if own, _ := k.ClockOf(iface); own == index {
			c.link = newLinkWatch(k, iface, &c.profile)
		}
	}
}

func (c *hardware) Info() Info             { return c.info }
func (c *hardware) Oscillator() Oscillator { return Oscillator{} }

func (c *hardware) Read() (Sample, error) {
	if c.gone {
		if err := c.reopen(); err != nil {
			return Sample{}, c.failed("be read", err)
		}
	}
	sample, err := c.stamper.read()
	if err != nil {
		c.gone = errors.Is(err, unix.ENODEV)
		return Sample{}, c.failed("be read", err)
	}
	if c.link != nil {
		if c.link.reset() {
			c.resets++
		}
		sample.Suspect = c.profile.restoresTime && !c.link.carrier
	}
	for _, r := range c.routes() {
		if r.made && c.unrouted(r) {
			r.made = false
			c.resets++
		}
	}
	sample.Resets = c.resets
	return sample, nil
}

// reopen follows a clock that its driver removes while the interface is down.
// The link's stamps are tied to the index, so another index will not do.
func (c *hardware) reopen() error {
	index := c.info.Index
	if c.link != nil {
		if own, err := c.kernel.ClockOf(c.options.Interface); err != nil || own != index {
			c.kernel.CloseClock() // the kernel reuses the index only once it is closed
			return unix.ENODEV
		}
	}
	if err := c.load(index, unix.O_RDWR); err != nil {
		return unix.ENODEV
	}
	if err := claim(c.kernel.Lock, c.info.Name); err != nil {
		c.kernel.CloseClock()
		return err
	}
	c.gone, c.output.made, c.input.made, c.watch.made = false, false, false, false
	c.resets++
	return nil
}

func (c *hardware) Frequency() (float64, error) {
	c.timex = unix.Timex{}
	if err := c.kernel.Adjtime(&c.timex); err != nil {
		return 0, c.adjustFailed("be asked for its frequency", err)
	}
	return float64(c.timex.Freq) / scaledPerPPB, nil
}

func (c *hardware) Steer(ppb float64) (timebase.Host, error) {
	c.timex = unix.Timex{Modes: unix.ADJ_FREQUENCY, Freq: int64(math.Round(ppb * scaledPerPPB))}
	before := c.kernel.Now()
	err := c.kernel.Adjtime(&c.timex)
	after := c.kernel.Now()
	if errors.Is(err, unix.EOPNOTSUPP) {
		return 0, c.refuseSteering()
	}
	return before + (after-before)/2, c.adjustFailed("be steered", err)
}

func (c *hardware) refuseSteering() error {
	return unsupportedf("%s: %s does not let its frequency be changed, so it cannot carry the agreed time; steer the NIC's clock instead, and wire this one's pulse to the NIC's input pin as a reference", c.info.Name, c.info.Driver)
}

func (c *hardware) Step(delta time.Duration) error {
	// The kernel takes whole seconds of either sign, and nanoseconds that are never negative.
	fraction := modulo(int64(delta), 1e9)
	c.timex = unix.Timex{
		Modes: unix.ADJ_SETOFFSET | unix.ADJ_NANO,
		Time:  unix.Timeval{Sec: (int64(delta) - fraction) / 1e9, Usec: fraction},
	}
	return c.adjustFailed("be stepped", c.kernel.Adjtime(&c.timex))
}

func (c *hardware) adjustFailed(action string, err error) error {
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s: cannot %s: %w; %s", c.info.Name, action, err, removeVirtualClocks(c.info.Index))
	}
	return c.failed(action, err)
}

func removeVirtualClocks(index int) string {
	return fmt.Sprintf("virtual clocks keep it free-running: stop whatever uses them, then write 0 to /sys/class/ptp/ptp%d/n_vclocks", index)
}

// failed words an error from the device. It passes nil through.
func (c *hardware) failed(action string, err error) error {
	remedy := "the kernel's log may say why"
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENODEV), errors.Is(err, unix.EBADF):
		remedy = "its driver has removed it: bring the interface up, and restart pulseapp if the clock comes back under another number"
	case errors.Is(err, unix.EPERM):
		remedy = "run as root, or with CAP_SYS_TIME"
	}
	return fmt.Errorf("%s: cannot %s: %w; %s", c.info.Name, action, err, remedy)
}

func (c *hardware) Close() error {
	err := errors.Join(c.stopInput(&c.input), c.stopInput(&c.watch), c.restoreRouting())
	c.kernel.Close()
	return err
}

func clockTime(ns int64) unix.PtpClockTime {
	return unix.PtpClockTime{Sec: ns / 1e9, Nsec: uint32(ns % 1e9)}
}

func nanoseconds(t unix.PtpClockTime) int64 { return t.Sec*1e9 + int64(t.Nsec) }
