package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Times, in seconds.
const (
	// leadMemory is how long a flywheel remembers that it was ahead or behind. It is
	// long, since within the deadband a liar's bias gets in by this alone.
	leadMemory = 1000.0
	// detuningTime is the time constant of the return to the calibrated rates. A shorter
	// one would hold a ratchet tighter, and resist the oscillators' real wander more.
	detuningTime = 100.0
	// initialAge is the age that a new flywheel is given, which sets its highest
	// gain: without it the first rounds' noise would be taken for a rate.
	initialAge = 6.0
)

const (
	// The deadband is one part in deadbandParts of the slack. The rest is for the
	// lag of a flywheel that is learning, and for the steering.
	deadbandParts = 4
	// A recursive least-squares line through T seconds has gains of fitPhaseGain/T and fitRateGain/T².
	fitPhaseGain, fitRateGain = 4, 6
	// A flywheel beyond its deadband is a critically damped loop, which settles in
	// about baselineTimeConstants. Those are made to last one baseline.
	baselineTimeConstants = 4
)

// flywheel is this node's own prediction of the agreed time, from its
// oscillator and the frequency that was learnt for it. Without references the
// cluster steers to the midpoint of these. They do not follow the agreed time
// within their deadband, so nothing integrates a liar's bias; and they all run at one
// rate, so losing one changes nothing.
type flywheel struct {
	line
	// calibrated is the rate as it was first learnt, or last learnt from the references.
	calibrated float64
	// age is for how long it has been learning, up to its learning time.
	age float64
}

// learningTime is for how many seconds a new flywheel learns its rate from the agreed time.
func (e *envelope) learningTime() float64 { return e.baseline }

// deadband is how far a flywheel may lead or lag before its rate is taken to be wrong.
func (e *envelope) deadband() float64 { return e.slack / deadbandParts }

// restart puts the flywheel on the clock, with nothing learnt.
func (w *flywheel) restart(clock *agreedClock, free timebase.Free) {
	w.set(clock, free, clock.base)
	w.calibrated, w.age = clock.base, 0
}

// set puts the flywheel on the clock, at a given rate.
func (w *flywheel) set(clock *agreedClock, free timebase.Free, rate float64) {
	w.line = clock.turned(free, rate)
}

// calibrate is set for a rate that the references have shown.
func (w *flywheel) calibrate(clock *agreedClock, free timebase.Free, rate float64, e *envelope) {
	w.set(clock, free, rate)
	w.calibrated, w.age = rate, e.learningTime()
}

// detuning is how far the rate has been taken from the calibrated one.
func (w *flywheel) detuning() float64 { return w.rate - w.calibrated }

// learn follows the oscillator's own wander. commonDetuning is what all but f of
// the members have been taken from their calibrated rates, all to one side.
func (w *flywheel) learn(clock *agreedClock, free timebase.Free, commonDetuning float64, e *envelope, dt float64) {
	lead, rate := w.ahead(&clock.line, free), w.rate
	var shift float64
	if w.age < e.learningTime() {
		// A straight line through all that it has seen.
		age := w.age + initialAge
		w.age += dt
		shift, rate = -fitPhaseGain*lead/age*dt, rate-fitRateGain*lead/(age*age)*dt
		w.calibrated = rate
	} else {
		excess, pace := towardZero(lead, e.deadband()), baselineTimeConstants/e.baseline
		shift = -(lead/leadMemory + 2*excess*pace) * dt
		rate -= (excess*pace*pace + clamp(commonDetuning/detuningTime, e.fastest)) * dt
	}
	w.line = w.turned(free, rate)
	w.shift(shift)
}

// flywheelGoal is the midpoint of the flywheels in view.
func flywheelGoal(v view) goal {
	return goal{
		offset: v.midpoint(func(c *candidate) float64 { return c.lead }),
		rate:   v.midpoint(func(c *candidate) float64 { return c.flywheel }),
	}
}

// commonDetuning bounds a ratchet. Flywheels learn from the agreed time, which liars
// can keep at the fastest of them, so in the long run they could walk the rate
// as far as they liked. An absent member is taken to be content.
func commonDetuning(v view) float64 {
	detunings := v.trimmedAmongAll(func(c *candidate) float64 { return c.detuning })
	return max(detunings.low, 0) + math.Min(detunings.high, 0)
}

func (w *flywheel) valid(maxBase float64) bool {
	return w.line.valid() && within(w.rate, 2*maxBase) && within(w.calibrated, 2*maxBase) && between(w.age, 0, saneAge)
}
