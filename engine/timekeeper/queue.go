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
	// queueMemory is how many frames the figures are averaged over, and changeMemory how many show a change.
	queueMemory, changeMemory = 256, 6
	// leastShare keeps either kind of frame possible.
	leastShare = 0.002
	// strayShare of the waits are of any length at all.
	strayShare = 0.05
	// plainWait, in deviations of the noise, is a wait too long to be mistaken for none.
	plainWait = 6
	// nearbyWait, in the same, is as far as frames count as just above the floor.
	nearbyWait = 30
	// nearbyMemory is how many frames those counts are kept for.
	nearbyMemory = 1024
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
	ratio := q.wait / (80 * noise)
	reliance := 1 / (1 + ratio*ratio)
	push := variance / q.wait
	waiting := (1 - q.floorShare) * (reliance + (1-reliance)*min((q.nearby+0.25)/(q.expected+0.25), 1))
	stray := strayShare * waiting / (max(excess, 0) + spread + q.wait)
	// This is close to the difference of two exponentials, where it matters.
	expected := (1 - q.floorShare) * (nearbyWait - plainWait) * spread / (q.wait + nearbyWait*spread)
	if excess > plainWait*spread+push {
		e := evidence{queued: 1, wait: min(excess-push, 8*q.wait+spread), expected: expected}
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
	if z < -20 {
		return -1 / (z + 1/z)
	}
	z = min(z, 30)
	return math.Erfc(-z/math.Sqrt2) * math.Exp(z*z/2) * math.SqrtPi / math.Sqrt2
}

// watch notices from the latest frames' excess that the load has changed, which is then learnt afresh.
func (q *queue) watch(excess, variance float64) {
	residual := (excess - (1-q.floorShare)*q.wait) / math.Sqrt(variance+(1-q.floorShare*q.floorShare)*q.wait*q.wait)
	if q.change += (clamp(residual, 4) - q.change) / changeMemory; within(q.change, 4.5/math.Sqrt(2*changeMemory)) {
		return
	}
	if q.change > 0 {
		q.floorShare = min(q.floorShare, 0.3)
	}
	q.seen, q.change = min(q.seen, changeMemory), 0
}

// learn is one step of expectation-maximisation. Waits shorter than shortest
// cannot be told from noise, and are left to count as that.
func (q *queue) learn(e *evidence, shortest float64) {
	q.seen = min(q.seen+1, queueMemory)
	q.nearby, q.expected = q.nearby*(1-1.0/nearbyMemory)+e.nearby, q.expected*(1-1.0/nearbyMemory)+e.expected
	gain := min(2/(q.seen+4), 1)
	q.floorShare = min(max(q.floorShare+(e.unqueued-q.floorShare)*gain, leastShare), 1-leastShare)
	// Short waits say little of their own length, so at the same gain that would lag.
	q.wait = max(q.wait+(e.wait-q.wait)*min(3*gain*e.queued/(1-q.floorShare), 0.5), shortest)
}

func (q *queue) valid() bool {
	return between(q.floorShare, leastShare, 1-leastShare) && between(q.wait, 1, 1e13) && between(q.seen, 0, queueMemory) && within(q.change, 4) &&
		between(q.nearby, 0, nearbyMemory) && between(q.expected, 0, nearbyMemory)
}
