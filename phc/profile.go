package phc

import (
	"slices"
	"time"
)

// profile is what a driver does that its ioctls do not tell.
type profile struct {
	name string
	// A clock has this profile if its name or its driver is listed, and, where
	// devices are given, its PCI device id is one of them.
	drivers, devices []string

	// can says in words which signals the driver makes.
	can string
	// noOutput is set if no edge of this driver's can be trusted.
	noOutput bool
	// probed is set if only the device can tell what it takes.
	probed bool
	// A period must be even, and lie in the range or be one of the exact ones.
	minPeriod, maxPeriod time.Duration
	exactPeriods         []time.Duration
	// A width can be chosen if maxWidth is set; else it is half the period.
	minWidth, maxWidth time.Duration
	needsWidth         bool // the request must give a width, of 1% to 99%
	ownWidth           bool // the width is not half the period either
	onTheSecond        bool // the start's nanoseconds are ignored
	// widthFreesPhase is set if the devices that take a width are those that
	// honour the start's nanoseconds.
	widthFreesPhase bool

	lead         time.Duration // how far ahead a start must be
	secondLead   time.Duration // how far the start's second must be ahead of the clock's
	startFalls   bool          // the start is the beginning of the low half
	toggles      bool          // but at a period of 1s it is a change of level
	ppsRequest   bool          // PTP_ENABLE_PPS runs the signal
	fixedPin     string        // the output of a device that lists none
	firstChannel int           // outputs below this one cannot be used or stopped

	// barred lists, by function, the pins that the driver refuses for it.
	barred map[string][]string

	inputSkips    int  // how many pins after the second the default input lies
	bothEdges     bool // the input stamps falling edges too, whatever it is asked
	unknownEdges  bool // the input does not look at the edges asked for
	risingOnly    bool // the input stamps only rising edges, even through the old request
	eventIsPin    bool // an event names its pin, not its channel
	oneInput      bool // starting an input stops any other
	stopHitsInput bool // stopping an output also stops the input

	resetBy        linkEffect
	countsRestarts bool // the driver has the statistic restartCount
	restoresTime   bool // a reset puts the time back almost right

	slow        bool // each reading is a transfer on a slow bus
	unsteerable bool
}

const intelSignals = "a square wave with an even period of 16ns to 140ms, or 250ms, 500ms or 1s"

// The Intel drivers make other periods by toggling the pin from an interrupt,
// which leaves the polarity to chance, so those are left out.
var intelPeriods = []time.Duration{250 * time.Millisecond, 500 * time.Millisecond, time.Second}

const ixgbeSignals = "a 1s square wave on the second, on SDP0 of an X540 or X550"

var x550Devices = []string{
	"0x1563", "0x15d1", "0x15aa", "0x15ab", "0x15ac", "0x15ad", "0x15ae", "0x15b0", "0x15c2",
	"0x15c3", "0x15c4", "0x15c6", "0x15c7", "0x15c8", "0x15ce", "0x15e4", "0x15e5",
}

// profiles is searched in order. Its facts come from the drivers' source in Linux 6.12.
var profiles = []profile{
	{
		name: "igb", drivers: []string{"igb"},
		devices: []string{"0x1533", "0x1536", "0x1537", "0x1538", "0x1539", "0x157b", "0x157c"}, // i210, i211
		can:     intelSignals, minPeriod: 16, maxPeriod: 140 * time.Millisecond, exactPeriods: intelPeriods,
		lead: 100 * time.Millisecond, startFalls: true, bothEdges: true,
		resetBy: byRestart, countsRestarts: true,
	},
	{
		name: "igb", drivers: []string{"igb"}, // 82576, 82580, i350, i354
		can: "no pulse: before the i210 the driver ignores the start and toggles the pin from an interrupt", noOutput: true,
		bothEdges: true, resetBy: byRestart, countsRestarts: true,
	},
	{
		name: "igc", drivers: []string{"igc"},
		can: intelSignals, minPeriod: 16, maxPeriod: 140 * time.Millisecond, exactPeriods: intelPeriods,
		lead: 100 * time.Millisecond, secondLead: 2 * time.Second, startFalls: true, bothEdges: true,
		resetBy: byRestart, countsRestarts: true, restoresTime: true,
	},
	{
		name: "ice", drivers: []string{"ice"},
		can: "a square wave with an even period of 8ns to 8.58s", minPeriod: 8, maxPeriod: 1<<33 - 2,
		lead: 600 * time.Millisecond, inputSkips: 2, // past SMA1 and U.FL1, which share the output's channel
		barred:  map[string][]string{functionOutput: {"GNSS", "U.FL2"}, functionInput: {"U.FL1"}},
		resetBy: byNothing,
	},
	{
		name: "i40e", drivers: []string{"i40e"},
		can: "a 1s square wave on the second, on port 0 of a board with pins", exactPeriods: []time.Duration{time.Second}, onTheSecond: true,
		secondLead: 2 * time.Second, ppsRequest: true, firstChannel: 1, unknownEdges: true, stopHitsInput: true, resetBy: byCarrier,
	},
	{
		name: "ixgbe", drivers: []string{"ixgbe"}, devices: x550Devices,
		can: ixgbeSignals, exactPeriods: []time.Duration{time.Second}, onTheSecond: true,
		ppsRequest: true, fixedPin: "SDP0", resetBy: byRestart,
	},
	{
		name: "ixgbe", drivers: []string{"ixgbe"}, // 82599, X540
		can: ixgbeSignals, exactPeriods: []time.Duration{time.Second}, onTheSecond: true,
		ppsRequest: true, fixedPin: "SDP0", resetBy: byCarrier,
	},
	{
		name: "mlx5", drivers: []string{"mlx5_ptp", "mlx5_core"},
		can:    "a 1s pulse on the second; with the real-time clock and N-PPS firmware, also other periods, widths and phases",
		probed: true, minPeriod: 2, maxPeriod: time.Hour, minWidth: 1, maxWidth: time.Second, widthFreesPhase: true,
		lead: time.Second, eventIsPin: true, resetBy: byNothing,
	},
	{
		// It accepts any request, and makes 1 Hz. Its start must be within 2³² ns.
		name: "bnxt", drivers: []string{"bnxt clock", "bnxt_en"},
		can: "a 1s pulse, of the firmware's own width", exactPeriods: []time.Duration{time.Second}, ownWidth: true,
		lead: time.Second, eventIsPin: true, unknownEdges: true,
	},
	{
		name: "bcm-phy-ptp", drivers: []string{"bcm_phy_ptp"},
		can: "a 1s pulse on the second, 8ns to 4.088µs wide", exactPeriods: []time.Duration{time.Second}, onTheSecond: true,
		minWidth: 8, maxWidth: 4088, risingOnly: true, slow: true, resetBy: byRestart,
	},
	{
		name: "stmmac", drivers: []string{"stmmac ptp", "stmmac_ptp_clock"},
		can: "a square wave with an even period of 1µs to 2s", minPeriod: time.Microsecond, maxPeriod: 2 * time.Second,
		lead: time.Second, unknownEdges: true, oneInput: true, resetBy: byRestart,
	},
	{
		name: "ptp_ocp", drivers: []string{"ptp_ocp"},
		can: "a pulse 1% to 99% of its period wide", minPeriod: 100, maxPeriod: time.Hour, minWidth: 1, maxWidth: time.Hour, needsWidth: true,
		lead: 100 * time.Millisecond, firstChannel: 1, risingOnly: true, unsteerable: true,
	},
}

// unknownDriver asks the device, and leaves as much time as any known driver needs.
var unknownDriver = profile{
	can:    "whatever its driver accepts, which is tried at start",
	probed: true, minPeriod: 2, maxPeriod: 24 * time.Hour, minWidth: 1, maxWidth: 24 * time.Hour,
	lead: 2 * time.Second,
}

// findProfile takes the clock's own name first: the driver of a PHY's clock is
// not the one that the interface names.
func findProfile(clockName, driver, device string) (p profile, known bool) {
	for _, name := range []string{clockName, driver} {
		for _, p := range profiles {
			if slices.Contains(p.drivers, name) && (p.devices == nil || slices.Contains(p.devices, device)) {
				return p, true
			}
		}
	}
	p = unknownDriver
	if p.name = driver; driver == "" {
		p.name = clockName
	}
	if p.name == "" {
		p.name = "unknown"
	}
	return p, false
}

// check refuses a signal that the driver is known not to make.
func (p *profile) check(clock string, o Output) error {
	if err := o.checkShape(clock); err != nil {
		return err
	}
	switch {
	case p.noOutput:
		return unsupportedf("%s: this %s device makes %s; set the output mode to none", clock, p.name, p.can)
	case o.Period == 0 && p.drivers != nil: // no known driver takes PTP_PEROUT_ONE_SHOT
		return p.refuseSingleEdges(clock)
	case o.Period == 0:
		return nil
	case o.Period%2 != 0 || (o.Period < p.minPeriod || o.Period > p.maxPeriod) && !slices.Contains(p.exactPeriods, o.Period):
		return p.refuse(clock, "a period of "+o.Period.String(), "change the output's period")
	case p.onTheSecond && o.Phase%o.Period != 0:
		return p.refusePhase(clock)
	case !p.takesWidth(o):
		return p.refuseWidth(clock, o)
	}
	return nil
}

func (p *profile) takesWidth(o Output) bool {
	switch {
	case o.Width == 0:
		return true
	case p.maxWidth == 0:
		return o.Width == o.Period/2 && !p.ownWidth
	case p.needsWidth && o.Width*100 < o.Period:
		return false
	}
	return o.Width >= p.minWidth && o.Width <= p.maxWidth
}

func (p *profile) refuse(clock, what, remedy string) error {
	return unsupportedf("%s: %s cannot make %s: it makes %s; %s", clock, p.name, what, p.can, remedy)
}

func (p *profile) refuseSingleEdges(clock string) error {
	return p.refuse(clock, "the single edges of output mode beat", "use mode pps, or --clock software")
}

func (p *profile) refusePhase(clock string) error {
	return p.refuse(clock, "an edge off the second", "leave out the output's phase and cable delay")
}

func (p *profile) refuseWidth(clock string, o Output) error {
	return p.refuse(clock, "a pulse "+o.Width.String()+" wide", "leave out the output's width")
}
