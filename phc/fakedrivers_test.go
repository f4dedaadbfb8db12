package phc_test

import (
	"math"

	"golang.org/x/sys/unix"
)

// driver models one of Linux's drivers. The models follow the drivers' source,
// and share nothing with the profiles that they test.
type driver struct {
	clockName, module, device string
	sysfs                     map[string]string // further attributes
	maxAdjust                 int32
	pins                      []string
	pinChannels               []uint32
	inChannels, outChannels   uint32

	refusesPin  func(unix.PtpPinDesc) bool
	outputFlags uint32
	// firstRise takes or refuses a request, and says when the pin first rises.
	firstRise  func(*nic, request) (int64, error)
	onlyPeriod int64 // made whatever is asked
	sharesGPIO bool  // input n and output n are one wire, which the last request gets
	pps        func(n *nic, on bool) error
	stamps     uint32 // the edges stamped whatever is asked; 0 follows the request

	// onCarrier is what a change of carrier does to the clock, and restart what
	// taking the interface down and up does. With flushes, a frame that is queued
	// when the carrier goes costs a restart too.
	onCarrier, restart func(*nic)
	flushes            bool

	hasPrecise, noExtended      bool
	fixedFrequency              bool
	eventNamesPin, stopsAllPins bool
}

type request struct {
	channel, flags       uint32
	start, period, width int64
}

const never = math.MaxInt64

func wholeSecond(t int64) int64 { return t - t%second }

// atStart is a comparator, which never fires for a time that has passed.
func atStart(n *nic, q request) (int64, error) {
	if q.start <= n.phc() {
		return never, nil
	}
	return q.start, nil
}

func intelRise(n *nic, q request) (int64, error) {
	half := q.period / 2
	switch {
	case half < 8:
		return 0, unix.EINVAL
	case q.start <= n.phc():
		return never, nil
	case half <= 70e6, half == 125e6, half == 250e6, half == 500e6:
		return q.start + half, nil
	}
	return q.start, nil // toggled from an interrupt, here with the other polarity
}

var sdp = []string{"SDP0", "SDP1", "SDP2", "SDP3"}

var igb = driver{
	clockName: "a0369f000001", module: "igb", device: "0x1533", maxAdjust: 62499999,
	pins: sdp, inChannels: 2, outChannels: 2, stamps: unix.PTP_EXTTS_EDGES, firstRise: intelRise,
	restart: (*nic).resetLink, flushes: true,
}

var igc = driver{
	clockName: "a0369f000002", module: "igc", device: "0x125c", maxAdjust: 62499999, hasPrecise: true,
	pins: sdp, inChannels: 2, outChannels: 2, stamps: unix.PTP_EXTTS_EDGES,
	restart: (*nic).resetAndRestore, flushes: true,
	firstRise: func(n *nic, q request) (int64, error) {
		q.start = max(wholeSecond(q.start), wholeSecond(n.phc())+2*second) + q.start%second
		return intelRise(n, q)
	},
}

// timeHAT is the board's own igc module. At 1s it changes the pin's level at the start,
// and each half period after.
var timeHAT = func() driver {
	d := igc
	d.sysfs = map[string]string{"device/driver/module/parameters/edge_check_delay_us": "20", "device/driver/module/taint": "OE"}
	d.stamps = unix.PTP_RISING_EDGE
	d.firstRise = func(n *nic, q request) (int64, error) {
		rise, err := igc.firstRise(n, q)
		if q.period == second && !n.leftHigh {
			rise -= second / 2
		}
		return rise, err
	}
	return d
}()

// builtApart is a module that has no parameter to know it by.
func builtApart(d driver) driver {
	d.sysfs = map[string]string{"device/driver/module/taint": "OE"}
	return d
}

var iceChannels = []uint32{0, 1, 1, 2, 2}

var ice = driver{
	clockName: "ice-0000:3b:00.0-clk", module: "ice", maxAdjust: 1e8,
	pins: []string{"GNSS", "SMA1", "U.FL1", "SMA2", "U.FL2"}, pinChannels: iceChannels, inChannels: 3, outChannels: 3,
	outputFlags: unix.PTP_PEROUT_PHASE,
	refusesPin: func(p unix.PtpPinDesc) bool {
		return p.Chan != iceChannels[p.Index] || p.Func == unix.PTP_PF_EXTTS && p.Index == 2 || p.Func == unix.PTP_PF_PEROUT && p.Index%4 == 0
	},
	firstRise: func(n *nic, q request) (int64, error) {
		if q.period%2 != 0 || q.period < 8 || q.period/2 > math.MaxUint32 {
			return 0, unix.EIO
		}
		if soonest := n.phc() + second/2; q.start <= soonest {
			return (soonest+q.period-1)/q.period*q.period + q.start%q.period, nil
		}
		return q.start, nil
	},
}

// e810 has no SMA control, and so lists no pins.
var e810 = driver{
	clockName: ice.clockName, module: "ice", device: "0x159b", maxAdjust: 1e8, inChannels: 3, outChannels: 4,
	outputFlags: ice.outputFlags, firstRise: ice.firstRise, sharesGPIO: true,
}

// e810T has none either, but a wire for each direction.
var e810T = func() driver {
	d := e810
	d.device, d.sysfs, d.sharesGPIO = "0x1593", map[string]string{"device/subsystem_device": "0x000e"}, false
	return d
}()

// bnxt looks at nothing but the start, which it hands on as a delay of 32 bits.
var bnxt = driver{
	clockName: "bnxt clock", module: "bnxt_en", maxAdjust: 31000000, eventNamesPin: true,
	pins: []string{"bnxt_pps0", "bnxt_pps1"}, pinChannels: []uint32{0, 1}, inChannels: 1, outChannels: 1,
	outputFlags: unix.PTP_PEROUT_VALID_FLAGS, onlyPeriod: second, stamps: unix.PTP_RISING_EDGE,
	firstRise: func(n *nic, q request) (int64, error) { return n.phc() + int64(uint32(q.start-n.phc())), nil },
}

// renamed is a driver as it is met without a profile.
func renamed(d driver) driver {
	d.clockName, d.module = "renamed", "renamed"
	return d
}

// In i40e the output request only connects the pin; the PPS request starts channel 1.
var i40e = driver{
	clockName: "i40e", module: "i40e", maxAdjust: 999999999,
	pins: []string{"SDP3_2", "SDP3_3", "GPIO_4"}, pinChannels: []uint32{0, 1, 1}, inChannels: 2, outChannels: 2,
	outputFlags: unix.PTP_PEROUT_VALID_FLAGS, stopsAllPins: true, onCarrier: (*nic).dropFrequency,
	firstRise: func(*nic, request) (int64, error) { return never, nil },
	pps: func(n *nic, on bool) error {
		if on && n.outputs[1] != nil {
			n.outputs[1] = &generator{next: wholeSecond(n.phc()) + 2*second, period: second}
		}
		return nil
	},
}

var ixgbe = driver{
	clockName: "eth0", module: "ixgbe", device: "0x1563", maxAdjust: 30000000, flushes: true,
	restart: func(n *nic) {
		_, running := n.outputs[0]
		if n.resetLink(); running {
			_ = n.pps(n, true)
		}
	},
	pps: func(n *nic, on bool) error {
		if delete(n.outputs, 0); on {
			n.outputs[0] = &generator{next: wholeSecond(n.phc()) + second, period: second}
		}
		return nil
	},
}

var x540 = func() driver {
	d := ixgbe
	d.device, d.onCarrier = "0x1528", (*nic).dropFrequency
	return d
}()

var mlx5 = driver{
	clockName: "mlx5_ptp", module: "mlx5_core", maxAdjust: 5e7, eventNamesPin: true,
	pins: []string{"mlx5_pps0", "mlx5_pps1"}, pinChannels: []uint32{1, 0}, inChannels: 2, outChannels: 1,
	refusesPin: func(p unix.PtpPinDesc) bool {
		return p.Func != unix.PTP_PF_NONE && (p.Index == 0) != (p.Func == unix.PTP_PF_EXTTS)
	},
	firstRise: func(n *nic, q request) (int64, error) {
		if q.period != second {
			return 0, unix.EINVAL
		}
		q.start = wholeSecond(q.start)
		return atStart(n, q)
	},
}

var mlx5RealTime = func() driver {
	d := mlx5
	d.outputFlags = unix.PTP_PEROUT_DUTY_CYCLE
	d.firstRise = func(n *nic, q request) (int64, error) {
		if q.period < 1e6 {
			return 0, unix.EINVAL
		}
		return atStart(n, q)
	}
	return d
}()

var bcm = driver{
	clockName: "bcm_phy_ptp", module: "Broadcom BCM54210E", maxAdjust: 1e8,
	pins: []string{"SYNC_OUT"}, inChannels: 1, outChannels: 1, outputFlags: unix.PTP_PEROUT_DUTY_CYCLE, stamps: unix.PTP_RISING_EDGE,
	restart: (*nic).dropPins,
	firstRise: func(n *nic, q request) (int64, error) {
		if q.period != second || q.flags != 0 && (q.width>>3 == 0 || q.width>>3 > 511) {
			return 0, unix.EINVAL
		}
		return wholeSecond(n.phc()) + second, nil
	},
}

var stmmac = driver{
	clockName: "stmmac ptp", module: "imx-dwmac", maxAdjust: 62500000, noExtended: true, inChannels: 4, outChannels: 2,
	restart: (*nic).resetLink,
	firstRise: func(n *nic, q request) (int64, error) {
		if q.start <= n.phc() {
			return q.start + n.phc(), nil
		}
		return q.start, nil
	},
}

var timeCard = driver{
	clockName: "ptp_ocp", module: "ptp_ocp", maxAdjust: 1e8, fixedFrequency: true,
	pins: []string{"sma1", "sma2", "sma3", "sma4"}, inChannels: 6, outChannels: 5, stamps: unix.PTP_RISING_EDGE,
	outputFlags: unix.PTP_PEROUT_DUTY_CYCLE | unix.PTP_PEROUT_PHASE,
	firstRise: func(n *nic, q request) (int64, error) {
		if duty := q.width * 100 / q.period; q.channel == 0 || duty < 1 || duty > 99 || q.start < n.phc()+1e6 {
			return 0, unix.EINVAL
		}
		return q.start, nil
	},
}

// plain is a driver that has no profile, and makes only square waves of 1 ms or more.
var plain = driver{
	clockName: "plain clock", module: "plain", maxAdjust: 5e5, pins: []string{"A", "B"}, inChannels: 1, outChannels: 1,
	firstRise: func(n *nic, q request) (int64, error) {
		if q.period < 1e6 {
			return 0, unix.ERANGE
		}
		return atStart(n, q)
	},
}

// able is a driver that has no profile, and takes every flag.
var able = func() driver {
	d := plain
	d.outputFlags = unix.PTP_PEROUT_VALID_FLAGS
	return d
}()

var i350 = func() driver {
	d := igb
	d.device = "0x1521"
	return d
}()

// steerable lists the drivers on which a node can run.
var steerable = map[string]driver{
	"igb": igb, "igc": igc, "ice": ice, "i40e": i40e, "ixgbe": ixgbe, "ixgbe X540": x540, "mlx5": mlx5,
	"mlx5 real-time": mlx5RealTime, "bcm-phy-ptp": bcm, "stmmac": stmmac, "unknown": plain,
	"TimeHAT": timeHAT, "early TimeHAT": builtApart(timeHAT), "igc built apart": builtApart(igc), "E810": e810, "bnxt": bnxt,
}
