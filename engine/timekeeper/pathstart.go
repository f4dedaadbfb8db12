package timekeeper

import "math"

// What is assumed of a young path. Bolder figures would settle sooner on an idle
// port, and more often on a wrong floor under load.
const (
	// startingSpread, in delays of the first exchange, is how far off its estimate is
	// taken to be. Either frame may have waited for nearly all of the round trip.
	startingSpread = 4
	// The drift is first taken to be one part in startingDriftParts of the envelopes',
	// which are for a sudden change of temperature.
	startingDriftParts = 40
	// startingWait, in deviations of the noise, is the first guess at a queue: 4 µs
	// with hardware stamps, or a middling frame at 1 Gb/s.
	startingWait = 100
	// A filter that is off by unsureSpread deviations of the noise cannot tell a short wait from none.
	unsureSpread = 10
	// resurveyEvery so many exchanges, since a survey costs far more than a frame.
	resurveyEvery = 4
	// floorWidth, in deviations of the noise, holds the frames of one floor. It is
	// counted from the quickest, which is about half of that below their mean.
	floorWidth = 5
	// surveyWeight is the most frames that a survey's idea of a queue counts for, so that it is soon corrected.
	surveyWeight = 16
)

// start begins an estimate with one frame in each direction.
func (p *path) start(out, in transit, with *pairing) {
	at := max(out.ours(outward), in.ours(inward))
	*p = path{started: at, lastOnFloor: at, moved: at, samples: 1, rateBound: 2 * with.rateRange, noise: with.stamps.noise * with.stamps.noise}
	p.at, p.origin = at, int64(out.received-out.sent)
	delay := float64(int64(in.received-in.sent)+p.origin) / 2
	if !within(delay, saneTransit) {
		p.samples = 0
		return
	}
	p.mean[offsetState], p.mean[delayState], p.slowest = -delay, delay, math.Abs(delay)
	unknown := startingSpread*math.Abs(delay) + with.rateRange*(1+math.Abs(seconds(in.received-out.sent)))
	p.inflate(offsetState, unknown)
	p.inflate(delayState, unknown)
	p.inflate(rateState, with.rateRange)
	p.inflate(driftState, with.maxDrift/startingDriftParts)
	for d := range p.legs {
		p.legs[d] = leg{queue: queue{floorShare: evenShare, wait: startingWait * with.stamps.noise}, bound: offsetBound{margin: maxTime}}
	}
	p.survey.begin(at, 0, 0, with.rateRange)
	p.frame(outward, out, with)
	p.frame(inward, in, with)
}

// explore takes a frame of a young path, which was excess slower than its floor.
// Until the floors are confirmed, the filter starts again from the survey now and then.
func (p *path) explore(d direction, h *vector, excess float64, with *pairing) {
	f := &p.legs[d].floor
	_, variance := p.project(h)
	deviation := math.Sqrt(variance + p.noise)
	if within(excess, onFloor*min(deviation, 2*with.stamps.noise)) {
		f.hit()
		p.lastOnFloor = p.at
	} else if f.over(excess, 0); f.gap > max(leastGap, gapFactor*f.usualGap) {
		f.confirmed = 0
	}
	if excess < -underFloor*deviation && p.confirmed() && p.offsetMoved(d, excess, onFloor*deviation) {
		// The survey draws straight lines, and could not follow.
		p.reacquire(excess, with)
		p.update(d, h, excess, with)
		return
	}
	unsure := deviation >= unsureSpread*with.stamps.noise
	due := d == outward && p.samples%resurveyEvery == 0 && (unsure || !p.confirmed())
	if min(p.survey.count[outward], p.survey.count[inward]) >= enoughSamples && (due || excess < -underFloor*deviation) {
		p.resurvey(with)
		return
	}
	// Among queued frames, a filter that is this unsure would only be led astray.
	if !unsure || p.samples <= enoughSamples {
		p.update(d, h, excess, with)
	}
}

// resurvey starts the filter again from the survey. A mature path's estimate
// stands unless the survey has found the floors.
func (p *path) resurvey(with *pairing) {
	noise, age := with.stamps.noise, seconds(p.at-p.survey.from)
	rate, parallel := p.survey.parallel(outward, floorWidth*noise)
	if !parallel {
		rate, parallel = p.survey.parallel(inward, floorWidth*noise)
	}
	if !parallel {
		rate = p.survey.widest()
	}
	rate = p.survey.rate + clamp(rate-p.survey.rate, p.survey.rateRange)
	var floors [2]float64
	legs, unknown := p.legs, noise
	for d := range legs {
		lowest, _ := p.survey.lowest(direction(d), rate)
		sp, l := p.survey.spread(direction(d), rate, lowest, floorWidth*noise), &legs[d]
		if p.mature && sp.near < confirmingFrames/2 || !within(lowest, saneDelay) {
			return
		}
		// The quickest of several is quicker than their mean.
		floors[d] = lowest + noise*math.Sqrt(math.Log(sp.near))
		if !parallel {
			unknown = max(unknown, sp.third)
		}
		l.queue = queue{floorShare: (sp.near + evenShare) / (sp.frames + 2), wait: max(sp.wait, floorWidth*noise), seen: min(sp.frames, surveyWeight)}
		l.floor = floor{confirmed: min(sp.near, confirmingFrames), usualGap: 2 * sp.frames / sp.near}
	}
	p.mean = vector{p.survey.offset + (floors[outward]-floors[inward])/2 + rate*age, rate, 0, (floors[outward] + floors[inward]) / 2}
	p.legs, p.covariance, p.wander, p.noise, p.noiseSeen = legs, [states]vector{}, wanderEstimator{}, noise*noise, 0
	p.inflate(offsetState, unknown/2)
	// A wrong rate turns the line about the survey's middle.
	tilt := min(2*unknown/max(age, tinySpan), p.survey.rateRange/2)
	p.inflateAlong(&vector{tilt * age / 2, tilt})
	p.inflate(driftState, with.maxDrift/startingDriftParts)
	p.inflate(delayState, unknown/2)
}

// forgetOffset is for when either end's free-running time may have jumped. The floors
// must be found again, but a rate that was known still holds.
func (p *path) forgetOffset(with *pairing) {
	rate, rateRange := p.survey.rate, p.survey.rateRange
	if p.confirmed() {
		rate, rateRange = p.mean[rateState], boundDeviations*p.deviation(rateState)+stampMargin
	}
	// The rate may move for as long as the last survey lasted, or the next may.
	rateRange = min(rateRange+with.maxDrift*max(seconds(p.at-p.survey.from), 2*surveyFrames*with.spacing), 2*with.rateRange)
	p.survey.begin(p.at, p.mean[offsetState], rate, rateRange)
	p.inflate(offsetState, jumpDeviation)
	p.mature, p.samples, p.matcher = false, min(p.samples, 1), matcher{}
	for d := range p.legs {
		p.legs[d].floor, p.legs[d].bound.margin = floor{}, maxTime
	}
}
