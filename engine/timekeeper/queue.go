package timekeeper

import "math"

// queue is what one direction of a path adds to a frame's delay: nothing for a
// share of the frames, and an exponential wait for the rest. Both figures are
// learnt, so that one model serves an idle port, long frames on a slow link, and
// waits so short that they hide in the stamps' noise.
type queue struct {
	floorShare float64 // the share of frames that do not wait
	wait       float64 // the mean wait of the others
	seen       float64 // frames learnt from, up to queueMemory
	// change is how much slower than expected the latest frames were, in standard deviations.
	change float64
	// Long waits need not be exponential: a switch may hold every frame for the
	// same time. So the frames just above the floor are counted, against how many were expected.
	nearby, expected float64
}

const (
	// queueMemory is how many frames the figures are averaged over, and changeMemory how many show a
	// change. The first can be long and precise, since the second cuts it short.
	queueMemory, changeMemory = 256, 6
	// evenShare is the share of frames that do not wait, when nothing is known.
	evenShare = 0.5
	// leastShare keeps either kind of frame possible.
	leastShare = 0.002
	// strayShare of the waits are of any length at all, so that one odd frame upsets nothing.
	strayShare = 0.05
	// plainWait, in deviations of the noise, is a wait too long to be mistaken for none.
	plainWait = 6
	// nearbyWait, in the same, is as far as frames count as just above the floor.
	// It is far enough to catch some, and well short of a full frame's wait.
	nearbyWait = 30
	// nearbyMemory is how many frames those counts are kept for. Such frames are rare.
	nearbyMemory = 1024
	// nearbyPrior, in frames, is added to both counts, so that waits pass for exponential until shown not to be.
	nearbyPrior = 0.25
	// reliableWait, in deviations of the noise, is the mean wait that is half relied on
	// to be exponential. More would learn more from queued frames, and be biased
	// more by a switch that holds them all alike.
	reliableWait = 80
	// longestWait, in mean waits, is the most that one frame counts for. An
	// exponential wait is longer once in 3,000 times.
	longestWait = 8
)

// evidence is what one frame says of the floor, which is the delay without any wait.
type evidence struct {
	// score and information are the slope and the curvature of the log likelihood.
	score, information float64
	// unqueued is the chance that the frame did not wait, and queued that it waited
	// as the model has it: about this long.
	unqueued, queued, wait float64
	// square is the expected square of what is left of the excess without the wait.
	square float64
	// nearby is 1 if the frame was just above the floor, and expected the chance of that.
	nearby, expected float64
}

// evaluate takes a frame that was excess slower than the estimated floor. The
// variance is the estimate's and the stamps' together, and noise the stamps' deviation.
func (q *queue) evaluate(excess, variance, noise float64) evidence {
	spread := math.Sqrt(variance)
	// A frame that waited is still a sign that the floor is a little higher than
	// was thought, if waits are exponential. Long ones are not relied on to be.
	ratio := q.wait / (reliableWait * noise)
	reliance := 1 / (1 + ratio*ratio)
	push := variance / q.wait
	waiting := (1 - q.floorShare) * (reliance + (1-reliance)*min((q.nearby+nearbyPrior)/(q.expected+nearbyPrior), 1))
	stray := strayShare * waiting / (max(excess, 0) + spread + q.wait)
	// This is close to the difference of two exponentials, where it matters.
	expected := (1 - q.floorShare) * (nearbyWait - plainWait) * spread / (q.wait + nearbyWait*spread)
	if excess > plainWait*spread+push {
		e := evidence{queued: 1, wait: min(excess-push, longestWait*q.wait+spread), expected: expected}
		if excess < nearbyWait*spread {
			e.nearby = 1
		}
		queued := waiting / q.wait * math.Exp((push/2-excess)/q.wait)
		e.score = queued / (queued + stray) * reliance / q.wait * waiting / (1 - q.floorShare)
		return e
	}

	// Densities are in units of the normal one at this excess, which may underflow.
	x := excess / spread
	z := x - spread/q.wait
	mills := millsRatio(z)
	direct, queued := q.floorShare/spread, waiting/q.wait*mills
	if x > 0 {
		stray *= millsRatio(x)
	} else {
		stray = 0
	}
	total := direct + queued + stray
	direct, queued, stray = direct/total, queued/total, stray/total

	// The wait, if there was one, is normal and cut off at zero.
	wait := spread * max(z+1/mills, 0)
	waitVariance := variance * min(max(1-(z+1/mills)/mills, 0), 1)
	rest := excess - wait
	mean := direct*excess + queued*rest
	square := direct*excess*excess + queued*(rest*rest+waitVariance) + stray*variance
	return evidence{
		score:       (mean - (1-reliance)*queued*min(push, max(rest, 0))) / variance,
		information: min(max(1-(square-mean*mean)/variance, 0), 1) / variance,
		unqueued:    direct, queued: queued + stray, wait: wait, square: square, expected: expected,
	}
}

// millsRatio is the normal distribution function over its density.
func millsRatio(z float64) float64 {
	// Below lowest the asymptote is as good, and far above highest the exponential overflows.
	const lowest, highest = -20, 30
	if z < lowest {
		return -1 / (z + 1/z)
	}
	z = min(z, highest)
	return math.Erfc(-z/math.Sqrt2) * math.Exp(z*z/2) * math.SqrtPi / math.Sqrt2
}

const (
	// changeAlarm is how many of its own standard deviations queue.change must reach.
	// It is tested at every frame, and a false alarm costs what was learnt.
	changeAlarm = 4.5
	// loadedShare is the most frames that are taken not to wait once the load has
	// risen. Too low a guess only wastes frames, and too high a one moves the offset.
	loadedShare = 0.3
	// queuePrior is how many frames the figures count for at the start, so that one frame cannot replace them.
	queuePrior = 4
	// Short waits say little of their own length, so the mean wait is learnt waitGain
	// times as fast as the share, but by no more than mostWaitGain of one frame.
	waitGain, mostWaitGain = 3, 0.5
)

// watch notices from the latest frames' excess that the load has changed, which is then learnt afresh.
func (q *queue) watch(excess, variance float64) {
	residual := (excess - (1-q.floorShare)*q.wait) / math.Sqrt(variance+(1-q.floorShare*q.floorShare)*q.wait*q.wait)
	if q.change += (clamp(residual, sureDeviations) - q.change) / changeMemory; within(q.change, changeAlarm/math.Sqrt(2*changeMemory)) {
		return
	}
	if q.change > 0 {
		q.floorShare = min(q.floorShare, loadedShare)
	}
	q.seen, q.change = min(q.seen, changeMemory), 0
}

// learn is one step of expectation-maximisation. Waits shorter than shortest
// cannot be told from noise, and are left to count as that.
func (q *queue) learn(e *evidence, shortest float64) {
	q.seen = min(q.seen+1, queueMemory)
	q.nearby, q.expected = q.nearby*(1-1.0/nearbyMemory)+e.nearby, q.expected*(1-1.0/nearbyMemory)+e.expected
	gain := min(2/(q.seen+queuePrior), 1)
	q.floorShare = min(max(q.floorShare+(e.unqueued-q.floorShare)*gain, leastShare), 1-leastShare)
	q.wait = max(q.wait+(e.wait-q.wait)*min(waitGain*gain*e.queued/(1-q.floorShare), mostWaitGain), shortest)
}

func (q *queue) valid() bool {
	return between(q.floorShare, leastShare, 1-leastShare) && between(q.wait, 1, saneExcess) && between(q.seen, 0, queueMemory) && within(q.change, sureDeviations) &&
		between(q.nearby, 0, nearbyMemory) && between(q.expected, 0, nearbyMemory)
}
