package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Times, in seconds.
const (
	// leadMemory is how long a flywheel remembers that it was ahead or behind.
	leadMemory = 1000.0
	// strainTime is the time constant of the return to the calibrated rates.
	strainTime = 100.0
	// firstLesson is the age that a new flywheel is given, which sets its highest gain.
	firstLesson = 6.0
)

// flywheel is this node's own prediction of the agreed time, from its
// oscillator and the frequency that was learnt for it. Without references the
// cluster steers to the midpoint of these. They do not follow the agreed time
// within their play, so nothing integrates a liar's bias; and they all run at one
// rate, so losing one changes nothing.
type flywheel struct {
	line
	// calibrated is the rate as it was first learnt, or last learnt from the references.
	calibrated float64
	// age is for how long it has been learning, up to its youth.
	age float64
}

// youth is for how many seconds a new flywheel learns its rate from the agreed time.
func (e *envelope) youth() float64 { return e.baseline }

// play is how far a flywheel may lead or lag before its rate is taken to be wrong.
func (e *envelope) play() float64 { return e.slack / 4 }

// restart puts the flywheel on the clock, with nothing learnt.
func (w *flywheel) restart(clock *timescale, free timebase.Free) {
	w.set(clock, free, clock.base)
	w.calibrated, w.age = clock.base, 0
}

// set puts the flywheel on the clock, at a given rate.
func (w *flywheel) set(clock *timescale, free timebase.Free, rate float64) {
	w.line = clock.turned(free, rate)
}

// calibrate is set for a rate that the references have shown.
func (w *flywheel) calibrate(clock *timescale, free timebase.Free, rate float64, e *envelope) {
	w.set(clock, free, rate)
	w.calibrated, w.age = rate, e.youth()
}

// strain is how far the rate has been taken from the calibrated one.
func (w *flywheel) strain() float64 { return w.rate - w.calibrated }

// learn follows the oscillator's own wander. overstrain is what all but f of
// the members have been taken from their calibrated rates, all to one side.
func (w *flywheel) learn(clock *timescale, free timebase.Free, overstrain float64, e *envelope, dt float64) {
	lead, rate := w.ahead(&clock.line, free), w.rate
	var shift float64
	if w.age < e.youth() {
		// A straight line through all that it has seen.
		age := w.age + firstLesson
		w.age += dt
		shift, rate = -4*lead/age*dt, rate-6*lead/(age*age)*dt
		w.calibrated = rate
	} else {
		excess, pace := shrink(lead, e.play()), 4/e.baseline
		shift = -(lead/leadMemory + 2*excess*pace) * dt
		rate -= (excess*pace*pace + clamp(overstrain/strainTime, e.fastest)) * dt
	}
	w.line = w.turned(free, rate)
	w.shift(shift)
}

// flywheelGoal is the midpoint of the flywheels in view.
func flywheelGoal(v view) goal {
	return goal{
		offset: v.midpoint(func(s *sighting) float64 { return s.lead }),
		rate:   v.midpoint(func(s *sighting) float64 { return s.flywheel }),
	}
}

// overstrain bounds a ratchet. Flywheels learn from the agreed time, which liars
// can keep at the fastest of them, so in the long run they could walk the rate
// as far as they liked. An absent member is taken to be content.
func overstrain(v view, nodes int) float64 {
	strains := v.sorted(func(s *sighting) float64 { return s.strain })
	drop := v.faults - (nodes - len(strains))
	return max(strains[drop], 0) + math.Min(strains[len(strains)-1-drop], 0)
}

func (w *flywheel) sound(maxBase float64) bool {
	return w.line.sound() && within(w.rate, 2*maxBase) && within(w.calibrated, 2*maxBase) && between(w.age, 0, 1e5)
}
