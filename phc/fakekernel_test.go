package phc_test

import (
	"math"
	"time"

	"golang.org/x/sys/unix"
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
