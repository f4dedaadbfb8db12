package sim

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

const (
	pollInterval = device.ReportInterval * 4 / 5
	maxAdjustPPB = 62_499_999 // an i210's
	// latestReading keeps the distance between any two clocks within an int64.
	latestReading = 1 << 62
	// crossStampError is how well a PHC can be related to the CPU's clock over PCIe.
	crossStampError = 500 * time.Nanosecond
	// utcOffset is TAI less UTC, which is what the kernel's system time counts.
	utcOffset = 37 * time.Second
	second    = int64(time.Second)
)

// clock is a node's PHC, its pins, and the thread that works them.
type clock struct {
	*world
	node *node
	// sluggish is the worst of real hardware: calls that take tens of
	// milliseconds or get lost, steps that miss, and pins that take seconds to arm.
	sluggish bool

	// history has the PHC's last turns, for stamping frames that arrived a while ago.
	history [256]ramp
	latest  int
	gain    float64 // the bare oscillator's, until the next poll
	// A software clock is the CPU's own oscillator, and a PHC is another.
	oscillator, cpuOscillator oscillator
	replay                    replay

	state     device.Report // the parts that last from one report to the next
	commands  []device.Command
	busyUntil time.Duration
	jumped    bool // by a jump that it has not yet noticed
	movedAt   time.Duration
	nextEdge  timebase.PHC // 0 for none

	systemOffset time.Duration
	reference    scenario.Reference
	lostUntil    time.Duration
	pulsedUntil  time.Duration
}

func (c *clock) phc() *ramp { return &c.history[c.latest] }

// readPast is what the PHC read a short while ago.
func (c *clock) readPast(at time.Duration) timebase.PHC {
	i := c.latest
	for range len(c.history) - 1 {
		if c.history[i].from <= at {
			break
		}
		i = (i + len(c.history) - 1) % len(c.history)
	}
	return timebase.PHC(c.history[i].read(at))
}

// turn gives the PHC the rate that its oscillator and its steering now make, and moves it.
func (c *clock) turn(by time.Duration) {
	c.emitEdges()
	gain, steering := c.gain+c.replay.gain, c.state.FrequencyPPB*1e-9
	next := c.phc().turn(c.now, gain+steering+gain*steering)
	next.whole += int64(by)
	c.latest = (c.latest + 1) % len(c.history)
	c.history[c.latest] = next
}

// emitEdges records the edges that have left the pin since the PHC last turned.
func (c *clock) emitEdges() {
	for c.nextEdge != 0 && int64(c.nextEdge) <= c.phc().read(c.now) {
		edges, at := &c.trace.Nodes[c.node.number].Edges, c.phc().when(int64(c.nextEdge))
		*edges = append(*edges, verdict.Edge{At: at, Clock: c.nextEdge, Claim: c.node.claim(at)})
		if c.nextEdge += timebase.PHC(second); !c.state.Pins {
			c.nextEdge = 0
		}
	}
}

func (c *clock) disableOutput() {
	c.emitEdges()
	c.state.Pins, c.nextEdge = false, 0
}

func (c *clock) arm(lead time.Duration) {
	c.state.Pins = true
	c.nextEdge = timebase.PHC((c.phc().read(c.now+lead)/second + 1) * second)
}

// takeOver is what a starting daemon does: it stops the pins, and keeps the frequency.
func (c *clock) takeOver() {
	c.disableOutput()
	c.state = device.Report{FrequencyPPB: c.state.FrequencyPPB, Since: timebase.PHC(c.phc().read(c.now)), Era: 1}
	c.jumped = false
}

func (c *clock) enqueue(command device.Command) {
	const capacity = 64
	if c.now < 0 || len(c.commands) == capacity || c.sluggish && c.random.IntN(1000) == 0 {
		return
	}
	latency := c.between(10*time.Microsecond, 100*time.Microsecond)
	if c.sluggish && command.Action != device.Edge && (command.Action != device.Steer || c.random.IntN(100) == 0) {
		latency = c.between(time.Millisecond, 40*time.Millisecond)
	}
	c.commands, c.busyUntil = append(c.commands, command), max(c.busyUntil, c.now)+latency
	c.queue.push(event{at: c.busyUntil, kind: finishCommand, node: c.node.number, item: c.node.life})
}

func (c *clock) finish() {
	command := c.commands[0]
	c.commands = c.commands[:copy(c.commands, c.commands[1:])]
	c.state.Done, c.state.Failing = command.ID, false
	switch command.Action {
	case device.Steer:
		c.steer(command.FrequencyPPB)
	case device.Step:
		c.step(command.Delta)
	case device.PinsOn:
		lead := 20 * time.Millisecond
		if c.sluggish {
			lead = c.between(500*time.Millisecond, 2*time.Second)
		}
		if !c.state.Pins && !c.jumped && c.scenario.Output == timekeeper.OutputPPS {
			c.arm(lead)
		}
	case device.PinsOff:
		c.disableOutput()
	case device.Edge:
		if c.emitEdges(); c.scenario.Output == timekeeper.OutputBeat && int64(command.At) > c.phc().read(c.now) {
			c.nextEdge = command.At
		}
	}
	c.report()
}

func (c *clock) steer(ppb float64) {
	if math.IsNaN(ppb) {
		return
	}
	c.state.FrequencyPPB = max(-maxAdjustPPB, min(ppb, maxAdjustPPB))
	c.turn(0)
	c.state.Since = timebase.PHC(c.phc().whole)
}

// step loses the time between a driver's reading the clock and its writing it back.
func (c *clock) step(delta time.Duration) {
	c.disableOutput()
	c.state.Era++
	switch {
	case c.sluggish:
		delta -= c.between(0, time.Millisecond)
	case c.hardware:
		delta -= c.between(0, 5*time.Microsecond)
	}
	c.state.Failing = !c.move(delta)
	c.state.Since = timebase.PHC(c.phc().read(c.now))
}

func (c *clock) move(delta time.Duration) bool {
	if target := float64(c.phc().whole) + float64(delta); target < 0 || target > latestReading {
		return false
	}
	c.turn(delta)
	c.movedAt = c.now
	return true
}

// jump is another program's setting the clock. The pins follow it until the device looks.
func (c *clock) jump(by time.Duration) {
	if c.jumped = c.move(by); c.jumped && c.state.Pins {
		c.arm(0)
	} else if c.jumped {
		c.nextEdge = 0
	}
}

// reset is what some drivers do when the carrier returns: the pins stop, and the
// PHC is loaded with the system time.
func (c *clock) reset() {
	c.disableOutput()
	c.jumped = c.move(time.Duration(int64(c.trace.Epoch)+int64(c.now+c.systemOffset-utcOffset)-c.phc().read(c.now))) || c.jumped
}

// poll lets the oscillators wander, and reports.
func (c *clock) poll() {
	c.gain = c.advance(&c.oscillator)
	c.turn(0)
	cpu := c.gain + c.replay.gain
	if c.hardware {
		cpu = c.advance(&c.cpuOscillator)
	}
	c.node.cpu = c.node.cpu.turn(c.now, cpu)
	c.report()
	c.queue.push(event{at: c.now + pollInterval, kind: pollDevice, node: c.node.number})
}

func (c *clock) advance(o *oscillator) (gain float64) {
	o.walk = wander(c.random, o.walk, o.sigma, c.scenario.DriftPPM*1e-6)
	return o.gain(c.now)
}

func (c *clock) report() {
	if !c.node.awake() {
		return
	}
	reading := timebase.PHC(c.phc().read(c.now))
	if c.jumped {
		c.disableOutput()
		c.state.Era++
		c.state.Since, c.jumped = reading, false
	}
	r := &c.scratchReport
	*r = c.state
	r.Valid, r.Local, r.PHC, r.Uncertainty = true, c.node.local(), reading, 2*time.Nanosecond
	if c.hardware {
		r.Local -= timebase.Local(c.between(0, crossStampError))
		r.Uncertainty = crossStampError
	}
	c.readSystem(r)
	if c.reference.Kind == timekeeper.PulseReference {
		c.readPulse(r)
	}
	c.node.machine.Report(c.node.local(), r)
	c.node.advance()
}

func (c *clock) readSystem(r *device.Report) {
	r.System = c.trace.Epoch + timebase.TAI(c.now+c.systemOffset+c.reference.Error(c.now))
	// The kernel repeats a second, and the daemon's table of leaps warns of that.
	if sinceLeap := c.now - c.leapAt; sinceLeap < 3*time.Second {
		if r.SystemUnsure = true; sinceLeap/time.Second == 1 {
			r.System -= timebase.TAI(second)
		}
	}
	if c.reference.Kind == timekeeper.SystemReference && c.now < c.lostUntil {
		r.SystemUnsure = true
	}
}

func (c *clock) readPulse(r *device.Report) {
	lie := c.reference.Error(c.now)
	at := c.now - time.Duration((int64(c.trace.Epoch)+int64(c.now+lie))%second)
	if at-c.pulsedUntil < time.Second/2 {
		return
	}
	at += lie - c.reference.Error(at)
	c.pulsedUntil = at
	if at >= c.lostUntil && at <= c.now && c.now-at <= device.ReportInterval && at > c.movedAt {
		exact := c.readPast(at)
		if c.reference.Trace != nil {
			exact += timebase.PHC(c.reference.Trace.Late(at))
		}
		r.HasPulse, r.Pulse = true, c.hardwareStamp(exact)
	}
}
