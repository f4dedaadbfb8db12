package timekeeper

import "math"

// wanderEstimator learns how much two oscillators really move, from residuals that keep
// to one side. It watches a short run of frames for a sudden change, such as a
// fan's, and a long run for steady wander.
type wanderEstimator struct {
	short, long biasSum
	// excess is the variance that the rate gains each second, beyond that of the kinds declared.
	excess float64
	// unspent is the weight of the latest frames, unless they have reopened the filter already.
	unspent float64
}

// biasSum sums recent evidence that the offset is off.
type biasSum struct{ score, information float64 }

// Quicker figures here would lag a change of temperature less, and leave more noise at rest.
const (
	// The runs' lengths, in frames that met no queue, and the biases, in standard
	// deviations, that are too much for chance. pooledAlarm is for the median of all paths:
	// each false one widens the bound for a moment, and each late one lets a fan's step show.
	shortRun, longRun                  = 12, 64
	shortAlarm, longAlarm, pooledAlarm = 4, 2.5, 2.65
	// Each frame raises the wander by this share for each deviation beyond an alarm,
	// up to mostBeyond of them, so that one bad stamp does little.
	shortRise, longRise, mostBeyond = 0.1, 0.08, 2
	// These are for usualFrameRate frames a second, in both directions together. Quicker
	// frames count for less each, and the runs are lengthened for them, by up to 1/leastPace.
	usualFrameRate, leastPace = 32, 1.0 / 16
	// A shock multiplies it.
	shockRise = 4
	// wanderMemory is in how many seconds of such frames it is forgotten.
	wanderMemory = 8
	// declaredWanderFactor makes each filter quicker than would be best for it alone,
	// since the mean over all paths takes out some of its noise, but none of its lag.
	declaredWanderFactor = 2
	// The drift may move by these shares of the kinds' wander and of the wander found.
	declaredDrift, excessDrift = 0.005, 0.1
)

// add takes a frame of the given weight, from 0 to 1, and returns the bias in standard deviations.
func (b *biasSum) add(score, information, weight, run float64) float64 {
	kept := 1 - weight/run
	b.score = b.score*kept + score
	b.information = b.information*kept*kept + information
	return math.Abs(b.score) / math.Sqrt(b.information+tinyInformation)
}

// bias is the short run's, with its sign.
func (w *wanderEstimator) bias() float64 {
	return w.short.score / math.Sqrt(w.short.information+tinyInformation)
}

// lag is about how far the estimate has trailed the last few frames.
func (w *wanderEstimator) lag() float64 {
	return math.Abs(w.short.score) / (2*w.short.information + tinyVariance)
}

// note takes a frame's evidence on the offset, and reports whether the clocks
// are moving faster than the filter. Frames come every dt seconds, and least and
// most bound the wander.
func (w *wanderEstimator) note(score, information, weight, dt, least, most float64) (alarm bool) {
	// Frequent frames must not make one brief transient count many times over.
	w.unspent = min(w.unspent/2+weight, 1)
	pace := min(usualFrameRate*dt, 1)
	short := w.short.add(score, information, weight, shortRun/max(pace, leastPace)) - shortAlarm
	long := w.long.add(score, information, weight, longRun/max(pace, leastPace)) - longAlarm
	rise := weight * pace * (shortRise*min(max(short, 0), mostBeyond) + longRise*min(max(long, 0), mostBeyond))
	w.excess = min((w.excess+rise*(w.excess+least))/(1+weight*dt/wanderMemory), most)
	return short > 0
}

// shock is for a change too sudden to be followed.
func (w *wanderEstimator) shock(least, most float64) {
	w.excess = min(shockRise*(w.excess+least), most)
}

// spend returns how strongly the latest frames may reopen the filter, which they do once.
func (w *wanderEstimator) spend() float64 {
	strength := math.Sqrt(w.unspent)
	w.unspent = 0
	return strength
}

// processNoise is what the filter is to assume, given the kinds' own wander.
func (w *wanderEstimator) processNoise(least float64) (rate, drift float64) {
	rate = declaredWanderFactor*least + w.excess
	// The drift is let move at about the filter's own pace.
	return rate, (declaredDrift*least + excessDrift*w.excess) * math.Sqrt(rate/2)
}

func (w *wanderEstimator) valid() bool {
	return between(w.excess, 0, saneWander) && between(w.unspent, 0, 1) && within(w.short.score, saneShortRun) && within(w.long.score, saneLongRun) &&
		between(w.short.information, 0, saneLongRun) && between(w.long.information, 0, saneLongRun)
}
