package phc

import (
	"errors"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// The TimeHAT and TimeNIC come with a module of their own, which goes by the
// name igc. It makes a period of 1s by toggling the pin from the start time on,
// so its start is a rising edge where the kernel's is a falling one.
const (
	timeHATParameter = "device/driver/module/parameters/edge_check_delay_us"
	moduleTaint      = "device/driver/module/taint"
	// toggleMargin keeps a stop clear of a toggle that could overtake it.
	toggleMargin = 5 * time.Millisecond
)

// noteModule learns what sysfs tells of an igc's module. Only the later builds
// for the TimeHAT have the parameter.
func (c *hardware) noteModule(index int) {
	if c.profile.name != "igc" {
		return
	}
	if c.kernel.Attribute(index, timeHATParameter) != "" {
		c.profile.becomeTimeHAT()
	} else {
		c.unsureModule = strings.Contains(c.kernel.Attribute(index, moduleTaint), "O")
	}
}

// identifyModule finds the earlier builds: they take a request for rising edges
// alone, which the kernel's igc refuses before it looks for a pin. It comes
// before any input is started.
func (c *hardware) identifyModule() {
	if !c.unsureModule {
		return
	}
	c.unsureModule = false
	err := c.requestExtts(&route{}, unix.PTP_EXTTS_REQUEST2, unix.PTP_ENABLE_FEATURE|unix.PTP_RISING_EDGE)
	if err == nil {
		_ = c.requestExtts(&route{}, unix.PTP_EXTTS_REQUEST, 0) // at worst, stamps come that nobody reads
	}
	if err == nil || errors.Is(err, unix.EBUSY) {
		c.profile.becomeTimeHAT()
	}
}

func (p *profile) becomeTimeHAT() {
	// The module drops falling edges by the pin's level a while later, which can mislead it.
	p.toggles, p.bothEdges, p.unknownEdges = true, false, true
	p.can += " (in the TimeHAT's module)"
}

// toggled reports whether the driver makes a signal by toggling the pin.
func (p *profile) toggled(o Output) bool { return p.toggles && o.Period == time.Second }

// awaitLow lets a toggled pulse end. Stopped while high, the pin would begin the
// next signal with a falling edge. One that another process left is taken to
// rise on the second.
func (c *hardware) awaitLow() {
	signal := c.signal
	if !c.output.chosen {
		signal = Output{Period: time.Second}
	}
	if c.silent || !c.profile.toggled(signal) {
		return
	}
	now, err := c.now()
	if err != nil {
		return
	}
	rise := signal.firstEdge(now+timebase.PHC(toggleMargin)) - timebase.PHC(signal.Period)
	if left := time.Duration(rise-now) + signal.Period/2 + toggleMargin; left > 0 && rise >= c.first {
		c.kernel.Sleep(left)
	}
}
