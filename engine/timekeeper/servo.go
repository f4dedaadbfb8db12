package timekeeper

import (
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// commandTimeout is when an unanswered command is taken to be lost. It is
	// longer than a slow device takes, and short enough to repeat one within a second.
	commandTimeout = 400 * time.Millisecond
	// A gap above stepAbove ns is stepped, since a smaller one is soon slewed.
	// Steps may land milliseconds off, so a second one within stepMemory takes a gap
	// above stepAgainAbove ns, or one that would take longestSlew seconds to slew.
	stepAbove      = 200 * microsecond
	stepAgainAbove = 20 * millisecond
	stepMemory     = 30 * time.Second
	longestSlew    = 10
	// The fastest that the PHC is slewed to the agreed clock while acquiring, in
	// ppb, so that what a step misses by is gone in seconds. It is less when an edge
	// may be waiting for the PHC to reach its time.
	maxAcquiringSlew = 5000e3
	beatModeSlew     = 500e3
	// responseTimeout is for how many seconds a locked node bears with a device that ignores its
	// commands. That is several lost ones in a row.
	responseTimeout = 4.0
	// edgeMargin keeps a step away from an edge that is about due.
	edgeMargin = 50 * time.Millisecond
	// appliedWithin, in ppb, is how near a reported frequency is to the command, given a driver's rounding.
	appliedWithin = 1
	// quietTime is how long a step, a jump or a start of the pins is given to show its
	// effect, and for how long a response is recent. It spans several reports.
	quietTime = time.Second
)

// servo makes the PHC follow the agreed clock, and works the pins.
type servo struct {
	id uint32
	// waiting runs from the last command until a report shows it done.
	waiting stopwatch
	// stepping is set from a step until the device has answered it or a later command.
	stepping     bool
	commandedPPB float64 // the frequency last commanded
	// The rest of the device's last report.
	failing, pins bool

	lastSteer, lastStep, lastJump, lastPins, stopped stopwatch
	// responded runs from the last report that showed the commanded frequency.
	responded stopwatch
	// unresponsiveFor is the seconds since, not counting any that the process slept through.
	unresponsiveFor float64
	steps           uint64
	slot            int // of the last change of frequency

	// edgeAt is when the last beat's edge is due; edgeOwed, that it is yet to be commanded.
	edgeAt   timebase.Local
	edgeOwed bool
}

// steerSlots divide the PHC's second. A locked PHC's frequency is set once in
// each. The last is short, so that the edge has the latest estimate.
var steerSlots = [...]time.Duration{300 * time.Millisecond, 600 * time.Millisecond, 900 * time.Millisecond, time.Second}

// setpoint is what the PHC is to follow.
type setpoint struct {
	// gap is the agreed clock less the PHC, and rate the agreed clock's.
	gap, rate float64
	// unsettled is how far the agreed clock may yet move.
	unsettled float64
	// trusted is set while the pins are to be on. Otherwise, engaged is set once
	// the PHC may be moved towards the agreed clock.
	trusted, engaged bool
	maxSlew          float64
	// reason explains a step.
	reason string
}

func (sv *servo) command(now timebase.Local, host Host, c device.Command) {
	sv.waiting.start(now)
	sv.issue(host, c)
}

func (sv *servo) issue(host Host, c device.Command) {
	sv.id++
	c.ID = sv.id
	host.Command(c)
}

// stopPins waits for no other command. A beat's edge does not rest on the lock, and stays.
func (sv *servo) stopPins(s *settings, now timebase.Local, host Host) {
	if s.Output == OutputPPS {
		sv.stopped.start(now)
		sv.issue(host, device.Command{Action: device.PinsOff})
	}
}

func (sv *servo) acknowledge(now timebase.Local, r *device.Report) {
	sv.failing, sv.pins = r.Failing, r.Pins
	if r.Done != sv.id {
		return
	}
	sv.waiting, sv.stepping = stopwatch{}, false
	applied := r.Valid && sv.lastSteer.running && within(r.FrequencyPPB-sv.commandedPPB, appliedWithin)
	if applied {
		sv.unresponsiveFor = 0
	}
	if r.Failing {
		sv.responded = stopwatch{}
	} else if applied {
		sv.responded.start(now)
	}
}

// age counts a round's seconds, and reports whether the response has timed out.
func (sv *servo) age(dt float64) (unresponsive bool) {
	sv.unresponsiveFor = min(sv.unresponsiveFor+dt, responseTimeout)
	return sv.unresponsiveFor >= responseTimeout
}

// responds reports whether the device has been seen to apply a command, and has not jumped since.
func (sv *servo) responds(now timebase.Local, sc *timescales) bool {
	return sv.responded.recent(quietTime, now) && !sv.stepping && !sc.unread && !sv.lastJump.recent(quietTime, now)
}

// inDoubt reports whether a PHC time might belong to either side of a step
// or of a large change of frequency.
func (sv *servo) inDoubt(s *settings, now timebase.Local, sc *timescales) bool {
	if sv.stepping || sc.unread || sv.lastJump.recent(s.MaxDelay, now) {
		return true
	}
	return sv.waiting.running && math.Abs(sv.commandedPPB-sc.phc.rate)*seconds(now-sv.waiting.since) > stampMargin
}

// drive gives the device its next command. One is under way at a time, so that
// the reports account for every change of frequency.
func (sv *servo) drive(s *settings, now timebase.Local, host Host, sc *timescales, to *setpoint) {
	wanted := to.trusted && s.Output == OutputPPS
	edgeNear := sv.edgeAt.Within(s.Lead+edgeMargin, now.Add(s.Lead))
	// A lost command must not leave the pins on for long.
	hurried := sv.stopped.recent(commandTimeout, now)
	switch {
	case sv.pins && !wanted && !edgeNear && (hurried || !sv.lastPins.recent(commandTimeout, now)):
		sv.lastPins.start(now)
		sv.command(now, host, device.Command{Action: device.PinsOff})
	case sv.waiting.recent(commandTimeout, now):
	case !sv.pins && wanted && !sv.lastPins.recent(quietTime, now):
		sv.lastPins.start(now)
		sv.command(now, host, device.Command{Action: device.PinsOn})
	case !sc.unread && !edgeNear && sv.needsStep(s, now, to):
		sv.steps++
		sv.stepping = true
		sv.lastStep.start(now)
		host.Stepping(duration(to.gap), to.reason)
		sv.command(now, host, device.Command{Action: device.Step, Delta: duration(to.gap)})
	default:
		sv.trim(s, now, host, sc, to)
	}
}

func (sv *servo) needsStep(s *settings, now timebase.Local, to *setpoint) bool {
	if to.trusted || !to.engaged || sv.waiting.running || sv.failing || sv.lastStep.recent(quietTime, now) {
		return false
	}
	threshold := stepAbove
	if sv.lastStep.recent(stepMemory, now) {
		threshold = min(stepAgainAbove, longestSlew*s.acquiringSlew())
	}
	return math.Abs(to.gap) > threshold+to.unsettled
}

func (s *settings) acquiringSlew() float64 {
	if s.Output == OutputBeat {
		return min(beatModeSlew, s.maxAdjust())
	}
	return min(maxAcquiringSlew, s.maxAdjust())
}

func (s *settings) maxAdjust() float64 {
	if s.MaxAdjustPPB > 0 {
		return s.MaxAdjustPPB
	}
	return maxAcquiringSlew
}

// trim sets the PHC's frequency to the agreed clock's, plus what closes the gap:
// all of it by the next time while the pins are on, and else half.
func (sv *servo) trim(s *settings, now timebase.Local, host Host, sc *timescales, to *setpoint) {
	// Every other round, so that a report can show one command before the next.
	const acquiringPeriod = 2 * roundPeriod
	closing, most := 2*acquiringPeriod, s.acquiringSlew()
	if to.trusted {
		into := time.Duration(sc.phc.read(sc.free(now))%timebase.PHC(time.Second)+timebase.PHC(time.Second)) % time.Second
		slot, _ := slices.BinarySearch(steerSlots[:], into+1)
		if slot == sv.slot && sv.lastSteer.recent(commandTimeout, now) {
			return
		}
		// The next command comes in the first round of the next slot.
		sv.slot, closing, most = slot, steerSlots[slot]-into+roundPeriod/2, 2*to.maxSlew
	} else if sv.lastSteer.recent(acquiringPeriod-roundPeriod/2, now) {
		return
	}
	frequency := to.rate
	// Pins left running must not be dragged, and a gap that will be stepped is not worth slewing.
	if to.trusted || to.engaged && !sv.pins && !sv.stepping && !sc.unread && within(to.gap, stepAgainAbove+s.window) {
		frequency += clamp(to.gap/max(closing, s.tick).Seconds(), most)
	}
	sv.commandedPPB = clamp(frequency, s.maxAdjust())
	sv.lastSteer.start(now)
	sv.command(now, host, device.Command{Action: device.Steer, FrequencyPPB: sv.commandedPPB})
}

// beat schedules the edge of a beat.
func (sv *servo) beat(s *settings, now timebase.Local) {
	sv.edgeAt, sv.edgeOwed = now.Add(s.Lead), true
}

// placeEdge commands the edge that is owed, once it is known what the PHC will read.
func (sv *servo) placeEdge(s *settings, now timebase.Local, host Host, sc *timescales) {
	if !sv.edgeOwed || !sc.known || sc.unread || sv.stepping {
		return
	}
	sv.edgeOwed = false
	if s.Output == OutputBeat && now.Within(s.Lead, sv.edgeAt) {
		sv.issue(host, device.Command{Action: device.Edge, At: sc.phc.read(sc.free(sv.edgeAt))})
	}
}

func (sv *servo) valid() bool {
	return within(sv.commandedPPB, wholeRate) && between(sv.unresponsiveFor, 0, responseTimeout)
}
