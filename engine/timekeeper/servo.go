package timekeeper

import (
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// commandTimeout is when an unanswered command is taken to be lost.
	commandTimeout = 400 * time.Millisecond
	// A gap above stepAbove is stepped. Since steps may land milliseconds off,
	// a second one soon after takes a gap above stepAgainAbove.
	stepAbove      = 200 * microsecond
	stepAgainAbove = 20 * millisecond
	stepMemory     = 30 * time.Second
	// The fastest that the PHC is slewed to the agreed clock while acquiring, in
	// ppb. It is less when an edge may be waiting for the PHC to reach its time.
	fastSlew     = 5000e3
	beatModeSlew = 500e3
	// patience is for how many seconds a locked node bears with a device that does not obey.
	patience = 4.0
	// edgeMargin keeps a step away from an edge that is about due.
	edgeMargin = 50 * time.Millisecond
)

// servo makes the PHC follow the agreed clock, and works the pins.
type servo struct {
	id uint32
	// waiting runs from the last command until a report shows it done.
	waiting stopwatch
	// stepping is set from a step until the device has answered it or a later command.
	stepping bool
	asked    float64 // the frequency last commanded
	// The rest of the device's last report.
	failing, pins bool

	lastSteer, lastStep, lastJump, lastPins, stopped stopwatch
	// obeyed runs from the last report that showed the frequency asked for.
	obeyed stopwatch
	// unheeded is the seconds since, not counting any that the process slept through.
	unheeded float64
	steps    uint64
	slot     int // of the last change of frequency

	// edgeAt is when the last beat's edge is due; edgeOwed, that it is yet to be commanded.
	edgeAt   timebase.Local
	edgeOwed bool
}

// steerSlots divide the PHC's second. A locked PHC's frequency is set once in
// each. The last is short, so that the edge has the latest estimate.
var steerSlots = [...]time.Duration{300 * time.Millisecond, 600 * time.Millisecond, 900 * time.Millisecond, time.Second}

// course is what the PHC is to follow.
type course struct {
	// gap is the agreed clock less the PHC, and rate the agreed clock's.
	gap, rate float64
	// unrest is how far the agreed clock may yet move.
	unrest float64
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
	heeded := r.Valid && sv.lastSteer.running && within(r.FrequencyPPB-sv.asked, 1)
	if heeded {
		sv.unheeded = 0
	}
	if r.Failing {
		sv.obeyed = stopwatch{}
	} else if heeded {
		sv.obeyed.start(now)
	}
}

// age counts a round's seconds, and reports whether patience has run out.
func (sv *servo) age(dt float64) (deaf bool) {
	sv.unheeded = min(sv.unheeded+dt, patience)
	return sv.unheeded >= patience
}

// obeys reports whether the device has been seen to do as it is told, with no surprise since.
func (sv *servo) obeys(now timebase.Local, sc *scales) bool {
	return sv.obeyed.recent(time.Second, now) && !sv.stepping && !sc.blind && !sv.lastJump.recent(time.Second, now)
}

// inDoubt reports whether a PHC time might belong to either side of a step
// or of a large change of frequency.
func (sv *servo) inDoubt(s *settings, now timebase.Local, sc *scales) bool {
	if sv.stepping || sc.blind || sv.lastJump.recent(s.MaxDelay, now) {
		return true
	}
	return sv.waiting.running && math.Abs(sv.asked-sc.phc.rate)*seconds(now-sv.waiting.since) > stampMargin
}

// drive gives the device its next command. One is under way at a time, so that
// the reports account for every change of frequency.
func (sv *servo) drive(s *settings, now timebase.Local, host Host, sc *scales, c *course) {
	wanted := c.trusted && s.Output == OutputPPS
	edgeNear := sv.edgeAt.Within(s.Lead+edgeMargin, now.Add(s.Lead))
	// A lost command must not leave the pins on for long.
	hurried := sv.stopped.recent(commandTimeout, now)
	switch {
	case sv.pins && !wanted && !edgeNear && (hurried || !sv.lastPins.recent(commandTimeout, now)):
		sv.lastPins.start(now)
		sv.command(now, host, device.Command{Action: device.PinsOff})
	case sv.waiting.recent(commandTimeout, now):
	case !sv.pins && wanted && !sv.lastPins.recent(time.Second, now):
		sv.lastPins.start(now)
		sv.command(now, host, device.Command{Action: device.PinsOn})
	case !sc.blind && !edgeNear && sv.needsStep(s, now, c):
		sv.steps++
		sv.stepping = true
		sv.lastStep.start(now)
		host.Stepping(duration(c.gap), c.reason)
		sv.command(now, host, device.Command{Action: device.Step, Delta: duration(c.gap)})
	default:
		sv.trim(s, now, host, sc, c)
	}
}

func (sv *servo) needsStep(s *settings, now timebase.Local, c *course) bool {
	if c.trusted || !c.engaged || sv.waiting.running || sv.failing || sv.lastStep.recent(time.Second, now) {
		return false
	}
	threshold := stepAbove
	if sv.lastStep.recent(stepMemory, now) {
		threshold = min(stepAgainAbove, 10*s.acquiringSlew())
	}
	return math.Abs(c.gap) > threshold+c.unrest
}

func (s *settings) acquiringSlew() float64 {
	if s.Output == OutputBeat {
		return min(beatModeSlew, s.maxAdjust())
	}
	return min(fastSlew, s.maxAdjust())
}

func (s *settings) maxAdjust() float64 {
	if s.MaxAdjustPPB > 0 {
		return s.MaxAdjustPPB
	}
	return fastSlew
}

// trim sets the PHC's frequency to the agreed clock's, plus what closes the gap:
// all of it by the next time while the pins are on, and else half.
func (sv *servo) trim(s *settings, now timebase.Local, host Host, sc *scales, c *course) {
	const acquiringPeriod = time.Second / 8
	closing, most := 2*acquiringPeriod, s.acquiringSlew()
	if c.trusted {
		into := time.Duration(sc.phc.read(sc.free(now))%timebase.PHC(time.Second)+timebase.PHC(time.Second)) % time.Second
		slot, _ := slices.BinarySearch(steerSlots[:], into+1)
		if slot == sv.slot && sv.lastSteer.recent(commandTimeout, now) {
			return
		}
		// The next command comes in the first round of the next slot.
		sv.slot, closing, most = slot, steerSlots[slot]-into+roundPeriod/2, 2*c.maxSlew
	} else if sv.lastSteer.recent(acquiringPeriod-roundPeriod/2, now) {
		return
	}
	frequency := c.rate
	// Pins left running must not be dragged, and a gap that will be stepped is not worth slewing.
	if c.trusted || c.engaged && !sv.pins && !sv.stepping && !sc.blind && within(c.gap, stepAgainAbove+s.window) {
		frequency += clamp(c.gap/max(closing, s.tick).Seconds(), most)
	}
	sv.asked = clamp(frequency, s.maxAdjust())
	sv.lastSteer.start(now)
	sv.command(now, host, device.Command{Action: device.Steer, FrequencyPPB: sv.asked})
}

// beat schedules the edge of a beat.
func (sv *servo) beat(s *settings, now timebase.Local) {
	sv.edgeAt, sv.edgeOwed = now.Add(s.Lead), true
}

// placeEdge commands the edge that is owed, once it is known what the PHC will read.
func (sv *servo) placeEdge(s *settings, now timebase.Local, host Host, sc *scales) {
	if !sv.edgeOwed || !sc.known || sc.blind || sv.stepping {
		return
	}
	sv.edgeOwed = false
	if s.Output == OutputBeat && now.Within(s.Lead, sv.edgeAt) {
		sv.issue(host, device.Command{Action: device.Edge, At: sc.phc.read(sc.free(sv.edgeAt))})
	}
}

func (sv *servo) sound() bool { return within(sv.asked, 1e9) && between(sv.unheeded, 0, patience) }
