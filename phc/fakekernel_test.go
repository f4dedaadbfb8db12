package phc_test

import (
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	second = int64(time.Second)
	// systemAtBoot is the fake system clock at host time 0, a whole second.
	systemAtBoot = 1_800_000_000 * second
	fakeIndex    = 3
)

// nic is a kernel with one PTP clock, in virtual time. It models what the
// kernel's PTP core does, and leaves the rest to a driver.
type nic struct {
	driver
	now int64 // host time

	course
	past    []course
	dialled int64

	pinTable []unix.PtpPinDesc
	outputs  map[uint32]*generator // by channel
	inputs   map[uint32]uint32     // the edges stamped, by channel
	queue    []unix.PtpExttsEvent
	edges    []edge // the rising edges that left a pin
	settled  int64  // edges and events are worked out up to here

	// A receiver on pulsePin rises on each host second.
	pulsePin   uint32
	pulseWidth int64

	jumper *jumper
	// leftHigh is the level of a toggled pin whose generator was stopped.
	leftHigh bool

	open, writable, lockedByOther bool
	noCarrier, removed            bool
	wentDown, deaf                bool // deaf gives neither notices of the link nor statistics
	txTimeouts                    uint64
	restoreMiss                   int64
	oldKernel                     bool // no choice of system clock in cross-stamps
	noNewInputRequest             bool
	virtualClocks                 bool
	ignoresSteering, ignoresSteps bool
	steeringJump                  int64
	readsHideEdges                bool
	lastRead                      int64
	stepMiss                      int64
	// trouble may delay a call, by moving now, or fail it.
	trouble func(request uint) error
	// uncertainty makes the readings of one cross-stamp miss, and holds each up before it is taken.
	uncertainty func() (miss, delay int64)
	changes     int // calls that changed anything
}

// course is the clock from the host time baseAt, when it read base, until its next change.
type course struct {
	base, baseAt  int64
	ppb, driftPPB float64
}

// generator makes a square wave. fall is its next falling edge while it is high, and else 0.
type generator struct{ next, period, fall int64 }

// jumper is a cable from one pin to another.
type jumper struct {
	from, to int
	delay    int64
	loses    func() bool // whether the next stamp is lost
}

type edge struct {
	host, phc int64
	pin       int
}

// adjtimeCall stands for clock_adjtime where a request number is wanted.
const adjtimeCall = 1

func newNIC(d driver) *nic {
	n := &nic{driver: d, now: 100 * second, outputs: map[uint32]*generator{}, inputs: map[uint32]uint32{}}
	n.base, n.baseAt, n.settled = systemAtBoot+n.now+123_456_789, n.now, n.now
	for i, name := range d.pins {
		pin := unix.PtpPinDesc{Index: uint32(i)}
		copy(pin.Name[:], name)
		if d.pinChannels != nil {
			pin.Chan = d.pinChannels[i]
		}
		n.pinTable = append(n.pinTable, pin)
	}
	return n
}

func (c course) rate() float64 { return (1+c.driftPPB*1e-9)*(1+c.ppb*1e-9) - 1 }

func (n *nic) at(host int64) int64 {
	c := n.course
	for i := len(n.past) - 1; i >= 0 && host < c.baseAt; i-- {
		c = n.past[i]
	}
	return c.base + host - c.baseAt + int64(math.Round(float64(host-c.baseAt)*c.rate()))
}

func (n *nic) phc() int64 { return n.at(n.now) }

// settle works out what happened on the pins up to now.
func (n *nic) settle() {
	for channel, g := range n.outputs {
		for n.fall(channel, g); g.next <= n.phc(); n.fall(channel, g) {
			n.loopBack(channel, g.next, unix.PTP_RISING_EDGE)
			g.fall = g.next + g.period/2
			host := n.baseAt + int64(float64(g.next-n.base)/(1+n.rate()))
			n.edges = append(n.edges, edge{host: host, phc: g.next, pin: n.findPin(unix.PTP_PF_PEROUT, channel)})
			if g.period == 0 {
				delete(n.outputs, channel)
				break
			}
			g.next += g.period
		}
	}
	for s := n.settled - n.settled%second; n.pulseWidth > 0 && s <= n.now; s += second {
		n.stamp(s, unix.PTP_RISING_EDGE)
		n.stamp(s+n.pulseWidth, unix.PTP_FALLING_EDGE)
	}
	n.settled = n.now
}

func (n *nic) fall(channel uint32, g *generator) {
	if g.fall != 0 && g.fall <= n.phc() {
		n.loopBack(channel, g.fall, unix.PTP_FALLING_EDGE)
		g.fall = 0
	}
}

// pinOf numbers the pins of a device that lists none as Pins does: outputs first.
func (n *nic) pinOf(function, channel uint32) int {
	switch {
	case len(n.pins) > 0:
		return n.findPin(function, channel)
	case function == unix.PTP_PF_EXTTS:
		return int(n.outChannels + channel)
	}
	return int(channel)
}

func (n *nic) loopBack(output uint32, at int64, kind uint32) {
	j := n.jumper
	if j == nil || n.pinOf(unix.PTP_PF_PEROUT, output) != j.from || j.loses != nil && j.loses() {
		return
	}
	for channel, kinds := range n.inputs {
		if kinds&kind != 0 && n.pinOf(unix.PTP_PF_EXTTS, channel) == j.to {
			n.report(channel, j.to, at+j.delay)
		}
	}
}

// report queues an event. The kernel keeps the last 128.
func (n *nic) report(channel uint32, pin int, at int64) {
	if n.eventNamesPin {
		channel = uint32(pin)
	}
	n.queue = append(n.queue[max(len(n.queue)-127, 0):], unix.PtpExttsEvent{T: clockTime(at), Index: channel})
}

func (n *nic) stamp(host int64, kind uint32) {
	if host <= n.settled || host > n.now || n.readsHideEdges && host-n.lastRead < second/8 {
		return
	}
	for channel, kinds := range n.inputs {
		// A device that lists no pins has its receiver on the input of that number.
		if kinds&kind != 0 && (len(n.pins) == 0 && channel == n.pulsePin || n.findPin(unix.PTP_PF_EXTTS, channel) == int(n.pulsePin)) {
			n.report(channel, int(n.pulsePin), n.at(host))
		}
	}
}

// shift moves the clock. A running generator counts on regardless, so its edges
// are now off the clock's second.
func (n *nic) shift(delta int64) {
	n.settle()
	n.past = append(n.past, n.course)
	n.base, n.baseAt = n.phc()+delta, n.now
	for _, g := range n.outputs {
		if g.next += delta; g.fall != 0 {
			g.fall += delta
		}
	}
}

// resetLink is an igb reset: system time, no frequency, dead pins, and no trace
// of it in what the kernel remembers.
func (n *nic) resetLink() {
	n.shift(n.SystemNS() - n.phc())
	n.dropFrequency()
	n.dropPins()
}

// resetAndRestore is an igc reset, which puts the time back but for what reading and writing it takes.
func (n *nic) resetAndRestore() {
	n.shift(n.restoreMiss)
	n.dropFrequency()
	n.dropPins()
}

func (n *nic) dropFrequency() {
	n.shift(0)
	n.ppb = 0
}

func (n *nic) dropPins() {
	n.settle()
	clear(n.outputs)
	clear(n.inputs)
	n.leftHigh = false
}

func (n *nic) setCarrier(on bool) {
	if n.noCarrier = !on; n.onCarrier != nil {
		n.onCarrier(n)
	}
}

// loseCarrierWhileSending is a loss that finds a frame in the queue.
func (n *nic) loseCarrierWhileSending() {
	if n.setCarrier(false); n.flushes {
		n.txTimeouts++
		n.restart(n)
	}
}

// bounce takes the interface down and up at once. The carrier takes longer.
func (n *nic) bounce() {
	n.wentDown = true
	n.reconfigure()
}

// reconfigure restarts the driver as ethtool or an XDP program can, without a notice.
func (n *nic) reconfigure() {
	if n.setCarrier(false); n.restart != nil {
		n.restart(n)
	}
}

func (n *nic) findPin(function, channel uint32) int {
	for i, pin := range n.pinTable {
		if pin.Func == function && pin.Chan == channel {
			return i
		}
	}
	return -1
}

func clockTime(ns int64) unix.PtpClockTime {
	return unix.PtpClockTime{Sec: ns / second, Nsec: uint32(ns % second)}
}

func nanoseconds(t unix.PtpClockTime) int64 { return t.Sec*second + int64(t.Nsec) }

func (n *nic) Now() timebase.Host    { return timebase.Host(n.now) }
func (n *nic) SystemNS() int64       { return systemAtBoot + n.now }
func (n *nic) Sleep(d time.Duration) { n.now += int64(d) }
func (n *nic) Carrier(string) bool   { return !n.noCarrier }
func (n *nic) CloseClock()           { n.open = false }
func (n *nic) Close()                { n.open = false }

func (n *nic) WentDown(string) (down, known bool) {
	down, n.wentDown = n.wentDown && !n.deaf, false
	return down, !n.deaf
}

func (n *nic) Statistic(_, name string) (uint64, bool) {
	return n.txTimeouts, name == "tx_timeout_count" && n.flushes && !n.deaf
}

func (n *nic) ClockOf(iface string) (int, error) {
	switch {
	case iface != "eth0":
		return -1, unix.ENODEV
	case n.removed:
		return -1, nil
	}
	return fakeIndex, nil
}

func (n *nic) Attribute(_ int, name string) string {
	if name == "n_vclocks" && n.virtualClocks {
		return "2"
	}
	if value, ok := n.sysfs[name]; ok {
		return value
	}
	return map[string]string{"clock_name": n.clockName, "device/driver": n.module, "device/device": n.device}[name]
}

func (n *nic) Open(index, flags int) error {
	if n.open = index == fakeIndex && !n.removed; !n.open {
		return unix.ENOENT
	}
	n.writable = flags&unix.O_RDWR != 0
	return nil
}

func (n *nic) Lock(command int, lock *unix.Flock_t) error {
	switch {
	case !n.lockedByOther:
		lock.Type = unix.F_UNLCK
	case command == unix.F_OFD_SETLK:
		return unix.EAGAIN
	}
	return nil
}

func (n *nic) ReadEvent(event *unix.PtpExttsEvent) bool {
	if n.settle(); len(n.queue) == 0 {
		return false
	}
	*event, n.queue = n.queue[0], n.queue[1:]
	return true
}

// enter is the start of every call on the descriptor.
func (n *nic) enter(request uint) (err error) {
	n.now += 500
	if n.trouble != nil {
		err = n.trouble(request)
	}
	n.settle()
	switch {
	case !n.open:
		return unix.EBADF
	case n.removed:
		return unix.ENODEV
	}
	return err
}

func (n *nic) change() error {
	if n.changes++; !n.writable {
		return unix.EACCES
	}
	return nil
}

func (n *nic) Adjtime(t *unix.Timex) error {
	if err := n.enter(adjtimeCall); err != nil {
		return err
	}
	if t.Modes == 0 {
		t.Freq = n.dialled
		return nil
	}
	ppb := float64(t.Freq) / 65.536
	switch err := n.change(); {
	case err != nil:
		return err
	case n.virtualClocks:
		return unix.EBUSY
	case t.Modes&unix.ADJ_SETOFFSET != 0:
		if t.Modes&unix.ADJ_NANO == 0 || t.Time.Usec < 0 || t.Time.Usec >= second {
			return unix.EINVAL
		}
		if !n.ignoresSteps {
			n.shift(t.Time.Sec*second + t.Time.Usec + n.stepMiss)
		}
		n.stepMiss = 0
	case math.Abs(ppb) >= float64(n.maxAdjust)+1:
		return unix.ERANGE
	case n.fixedFrequency && t.Freq != 0:
		return unix.EOPNOTSUPP
	default:
		n.shift(0)
		if t.Freq != n.dialled {
			n.base += n.steeringJump
		}
		if n.dialled = t.Freq; !n.ignoresSteering {
			n.ppb = ppb
		}
	}
	return nil
}

func (n *nic) IoctlValue(request uint, on int) error {
	if err := n.enter(request); err != nil {
		return err
	}
	if n.changes++; request != unix.PTP_ENABLE_PPS || n.pps == nil {
		return unix.EOPNOTSUPP
	}
	return n.pps(n, on != 0)
}

func (n *nic) Ioctl(request uint, argument unsafe.Pointer) error {
	if err := n.enter(request); err != nil {
		return err
	}
	switch request {
	case unix.PTP_CLOCK_GETCAPS:
		caps := unix.PtpClockCaps{Max_adj: n.maxAdjust, N_ext_ts: int32(n.inChannels), N_per_out: int32(n.outChannels), N_pins: int32(len(n.pins))}
		if n.pps != nil {
			caps.Pps = 1
		}
		if n.hasPrecise {
			caps.Cross_timestamping = 1
		}
		*(*unix.PtpClockCaps)(argument) = caps
		return nil
	case unix.PTP_PIN_GETFUNC:
		pin := (*unix.PtpPinDesc)(argument)
		*pin = n.pinTable[pin.Index]
		return nil
	case unix.PTP_SYS_OFFSET_PRECISE, unix.PTP_SYS_OFFSET_EXTENDED, unix.PTP_SYS_OFFSET:
		n.lastRead = n.now
		return n.crossStamp(request, argument)
	}
	if err := n.change(); err != nil {
		return err
	}
	switch request {
	case unix.PTP_PIN_SETFUNC:
		return n.setPin(*(*unix.PtpPinDesc)(argument))
	case unix.PTP_PEROUT_REQUEST, unix.PTP_PEROUT_REQUEST2:
		return n.requestPerout(*(*unix.PtpPeroutRequest)(argument), request == unix.PTP_PEROUT_REQUEST2)
	case unix.PTP_EXTTS_REQUEST, unix.PTP_EXTTS_REQUEST2:
		return n.requestExtts(*(*unix.PtpExttsRequest)(argument), request == unix.PTP_EXTTS_REQUEST2)
	}
	return unix.ENOTTY
}

func (n *nic) crossStamp(request uint, argument unsafe.Pointer) error {
	tick := func(offset int64) unix.PtpClockTime {
		n.now += 40
		return clockTime(n.now + offset)
	}
	var miss, delay int64
	if n.uncertainty != nil {
		miss, delay = n.uncertainty()
	}
	read := func() unix.PtpClockTime {
		n.now += 40 + delay
		return clockTime(n.phc() + miss)
	}
	switch request {
	case unix.PTP_SYS_OFFSET_PRECISE:
		if !n.hasPrecise {
			return unix.EOPNOTSUPP
		}
		*(*unix.PtpSysOffsetPrecise)(argument) = unix.PtpSysOffsetPrecise{Device: clockTime(n.phc()), Realtime: clockTime(n.SystemNS()), Monoraw: clockTime(n.now)}
	case unix.PTP_SYS_OFFSET_EXTENDED:
		a, offset := (*unix.PtpSysOffsetExtended)(argument), systemAtBoot
		switch {
		case n.noExtended:
			return unix.EOPNOTSUPP
		case a.Samples > unix.PTP_MAX_SAMPLES, a.Clockid != 0 && n.oldKernel:
			return unix.EINVAL
		case a.Clockid == unix.CLOCK_MONOTONIC_RAW:
			offset = 0
		}
		for i := range a.Samples {
			a.Ts[i] = [3]unix.PtpClockTime{tick(offset), read(), tick(offset)}
		}
	default:
		a := (*unix.PtpSysOffset)(argument)
		for i := range a.Samples {
			a.Ts[2*i], a.Ts[2*i+1] = tick(systemAtBoot), read()
		}
		a.Ts[2*a.Samples] = tick(systemAtBoot)
	}
	return nil
}

func (n *nic) setPin(want unix.PtpPinDesc) error {
	holder := n.findPin(want.Func, want.Chan)
	switch {
	case holder == int(want.Index):
		return nil
	case want.Func == unix.PTP_PF_EXTTS && want.Chan >= n.inChannels, want.Func == unix.PTP_PF_PEROUT && want.Chan >= n.outChannels:
		return unix.EINVAL
	case n.refusesPin != nil && n.refusesPin(want):
		return unix.EOPNOTSUPP
	}
	for i := range n.pinTable {
		if pin := &n.pinTable[i]; i == holder || i == int(want.Index) {
			switch pin.Func {
			case unix.PTP_PF_PEROUT:
				delete(n.outputs, pin.Chan)
			case unix.PTP_PF_EXTTS:
				delete(n.inputs, pin.Chan)
			}
			pin.Func, pin.Chan = unix.PTP_PF_NONE, 0
		}
	}
	n.pinTable[want.Index].Func, n.pinTable[want.Index].Chan = want.Func, want.Chan
	return nil
}

func (n *nic) requestPerout(r unix.PtpPeroutRequest, version2 bool) error {
	if !version2 {
		r.Flags, r.On = 0, unix.PtpClockTime{}
	}
	q := request{channel: r.Index, flags: r.Flags, start: nanoseconds(r.StartOrPhase), period: nanoseconds(r.Period), width: nanoseconds(r.On)}
	switch {
	case q.channel >= n.outChannels, q.width != 0 && q.flags&unix.PTP_PEROUT_DUTY_CYCLE == 0:
		return unix.EINVAL
	case q.width > q.period:
		return unix.ERANGE
	case q.flags&^n.outputFlags != 0:
		return unix.EOPNOTSUPP
	case len(n.pins) > 0 && n.findPin(unix.PTP_PF_PEROUT, q.channel) < 0:
		return unix.EBUSY
	case q.period == 0:
		if g := n.outputs[q.channel]; g != nil && g.period > 0 {
			n.leftHigh = g.fall != 0 || n.leftHigh && len(n.edges) == 0
		}
		delete(n.outputs, q.channel)
		if n.stopsAllPins {
			clear(n.inputs)
		}
		return nil
	}
	first, err := n.firstRise(n, q)
	if err != nil {
		return err
	}
	if n.onlyPeriod != 0 {
		q.period = n.onlyPeriod
	} else if q.flags&unix.PTP_PEROUT_ONE_SHOT != 0 {
		q.period = 0
	}
	if n.sharesGPIO {
		delete(n.inputs, q.channel)
	}
	n.outputs[q.channel] = &generator{next: first, period: q.period}
	return nil
}

func (n *nic) requestExtts(r unix.PtpExttsRequest, strict bool) error {
	asked := r.Flags & unix.PTP_EXTTS_EDGES
	switch {
	case r.Index >= n.inChannels:
		return unix.EINVAL
	case r.Flags&unix.PTP_ENABLE_FEATURE == 0:
		delete(n.inputs, r.Index)
		return nil
	case strict && asked == 0:
		return unix.EINVAL
	case strict && (n.noNewInputRequest || n.stamps == unix.PTP_EXTTS_EDGES && asked != n.stamps):
		return unix.EOPNOTSUPP
	case len(n.pins) > 0 && n.findPin(unix.PTP_PF_EXTTS, r.Index) < 0:
		return unix.EBUSY
	case n.stamps != 0:
		asked = n.stamps
	}
	if n.inputs[r.Index] = asked; n.sharesGPIO {
		delete(n.outputs, r.Index)
	}
	return nil
}
