package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// stampMargin, in ns, covers what a stamp itself may be off by. The error bound assumes it.
	stampMargin = 100.0
	// enoughSamples is how many exchanges must fit together before a path counts.
	// Any two fit an offset and a rate.
	enoughSamples = 3
	// A frame within onFloor deviations of the floor confirms it. One that is
	// underFloor below it is no noise.
	onFloor, underFloor = 3.5, 5.0
	// noiseMemory is how many frames the stamps' noise is averaged over. It belongs to
	// the hardware, and so can be learnt slowly, to within a few percent.
	noiseMemory = 512
	// responseTime is for how many seconds the rates may have been drifting apart before the filter knows.
	responseTime = 2
	// graceSamples is for how many exchanges one direction may be shorter than it
	// ever was, before it is taken to have been queued until then. That moves the
	// offset, which a passing change must not.
	graceSamples = 64
	// After longestSilence seconds an estimate is worth less than a fresh start.
	longestSilence = 3600
)

// direction is the way that a frame crossed a path.
type direction int

const (
	outward direction = iota
	inward
)

// sign is how the peer's offset enters the direction's apparent delay.
func (d direction) sign() float64 { return float64(1 - 2*d) }

// transit is one frame's stamps, each on the free-running time of its own end.
type transit struct {
	sent, received timebase.Free
}

// ours is the stamp that this node took.
func (x transit) ours(d direction) int64 {
	if d == outward {
		return int64(x.sent)
	}
	return int64(x.received)
}

// leg is one direction of a path.
type leg struct {
	queue queue
	floor floor
	bound offsetBound
}

// path estimates a peer's free-running time from ours. Neither is steered, so
// the estimate can average for as long as the oscillators allow. Each frame
// counts by itself, for as much as it is likely to have met no queue.
//
// Only the sum of the two floors can be measured. The lowest that they have
// shown are taken to be equal, and later changes are carried as shifts of a floor, which
// leave the offset where it was.
type path struct {
	kalman
	started int64
	samples uint8 // exchanges so far, up to its maximum; 0 means that there is no estimate
	legs    [2]leg
	wander  wanderEstimator
	matcher matcher
	// The path is mature once its first survey is full.
	survey survey
	mature bool
	// noise is the variance of a frame's two stamps together, learnt from this many frames.
	noise, noiseSeen float64
	// shortened counts the exchanges for which the round trip has been shorter than ever.
	shortened uint8
	// rateBound bounds the error of the rate. It grows as the oscillators may drift, until frames prove better.
	rateBound float64
	// slowest is the delay of the first exchange.
	slowest float64
	// lastOnFloor is when a frame was last on either floor, and moved when the shared delay last changed.
	lastOnFloor, moved int64
}

// frame takes one frame, and reports whether it was of use.
func (p *path) frame(d direction, x transit, with *pairing) bool {
	at, sign, l := x.ours(d), d.sign(), &p.legs[d]
	dt := seconds(at - p.at)
	if !between(dt, -with.oldest, longestSilence) {
		p.samples = 0
		return false
	}
	if dt > 0 {
		p.advanceTo(at, with)
	}
	// The frame may be a little older than the estimate.
	ago := min(dt, 0)
	h := vector{sign, sign * ago, sign * ago * ago / 2, 1}
	apparent := float64(int64(x.received-x.sent) - int64(sign)*p.origin)
	excess := apparent - h.dot(&p.mean) - l.floor.shift
	if !within(excess, saneTransit) {
		if l.floor.belowRun++; l.floor.belowRun >= fallingCount {
			p.samples = 0
		}
		return false
	}
	if d == outward && p.samples < math.MaxUint8 {
		p.samples++
	}

	before := p.mean
	delay := excess + l.floor.shift + p.mean[delayState]
	if p.survey.add(d, at, apparent); p.mature {
		p.trackFloor(d, &h, excess, with)
		p.shareShifts(d, with)
	} else {
		p.explore(d, &h, excess, with)
	}
	if p.survey.full() {
		// If no frame has been on a floor in all that time, the filter may have lost them.
		if p.lastOnFloor < p.survey.from {
			p.resurvey(with)
		}
		p.mature = true
		p.survey.begin(p.at, p.mean[offsetState], 0, with.rateRange)
	}
	p.mean[rateState] = clamp(p.mean[rateState], with.rateRange)

	if p.impossible() {
		p.samples = 0
		return false
	}

	if with.stamps == &softwareStamps && p.confirmed() && within(excess, matchReach) {
		// Here it is noise that limits, not lag, so the filter is no quicker than its wander asks.
		wander, _ := p.wander.processNoise(with.wander)
		p.matcher.frame(d, at, apparent-l.floor.shift, &p.kalman, wander/declaredWanderFactor, p.matchStretch())
	}

	offset, rate := p.mean[offsetState]-before[offsetState], p.mean[rateState]-before[rateState]
	p.legs[outward].bound.shift(-offset, -rate)
	p.legs[inward].bound.shift(offset, rate)
	p.rateBound = min(p.rateBound+math.Abs(rate), p.rateError(with))
	l.bound.renew(delay-sign*(offset+ago*rate), -ago, p.rateBound+with.maxDrift*responseTime, with.maxDrift)
	if other := &p.legs[1-d].bound; l.bound.margin+other.margin < -2*stampMargin {
		// They have crossed, so a stamp was bad or a clock jumped. The next frames set them anew.
		l.bound.margin, other.margin = max(l.bound.margin, -l.bound.margin), max(other.margin, -l.bound.margin, -other.margin)
	}
	return true
}

const (
	// A gap of up to usualGapFrames, and at least usualGapTime seconds, is put down
	// to lost frames, and the process noise covers it.
	usualGapFrames, usualGapTime = 16, 0.5
	// envelopeDeviations is how many standard deviations the envelopes' drift is taken to be.
	envelopeDeviations = 3
	// A drift need not have been steady throughout a gap. So one part in unevenParts
	// of its effect on the offset and on the rate is taken to be independent.
	unevenParts = 4
)

func (p *path) advanceTo(at int64, with *pairing) {
	dt := seconds(at - p.at)
	noise := processNoise{delay: with.stamps.delayWander}
	noise.rate, noise.drift = p.wander.processNoise(with.wander)
	drift := math.Abs(p.mean[driftState])
	p.advance(at, noise)
	if unseen := dt - max(usualGapFrames*with.spacing, usualGapTime); unseen > 0 {
		// The oscillators may have done anything in their envelopes meanwhile.
		by := with.maxDrift / envelopeDeviations
		p.inflateAlong(&vector{by * unseen * unseen / 2, by * unseen, by})
		p.inflate(offsetState, by*unseen*unseen/(2*unevenParts))
		p.inflate(rateState, by*unseen/unevenParts)
		if !p.mature {
			p.forgetOffset(with)
		}
	}
	p.rateBound += dt * (with.maxDrift + drift)
	for d := range p.legs {
		p.legs[d].bound.age(dt, with.maxDrift+drift)
	}
}

// reacquire opens the filter, when it is the clocks that have moved by so much.
func (p *path) reacquire(by float64, with *pairing) {
	p.inflate(offsetState, by)
	p.inflate(rateState, clamp(2*by, with.rateRange))
	p.inflate(driftState, clamp(by, with.maxDrift))
	p.wander.shock(with.wander, with.stamps.mostWander)
}

// An estimate is vague when its variance is many times the stamps'. Above confirmingVagueness
// a frame that fits it may still have waited, and confirms no floor. Above
// wanderVagueness its residual says nothing of the oscillators either.
const confirmingVagueness, wanderVagueness = 16, 25

// update corrects the estimate by a frame, and learns from it.
func (p *path) update(d direction, h *vector, excess float64, with *pairing) {
	gain, variance := p.project(h)
	q, noise, total := &p.legs[d].queue, math.Sqrt(p.noise), variance+p.noise
	if p.mature {
		// Before the delay is known, a queue that is not there could pass for a shorter one.
		q.watch(excess, total)
	}
	e := q.evaluate(excess, total, noise)
	p.correct(&gain, e.score, e.information)
	q.learn(&e, with.stamps.shortestWait*noise)
	if e.unqueued == 0 {
		return
	}
	weight := e.information * total
	p.learnNoise(&e, total, with.stamps)
	if variance > wanderVagueness*p.noise {
		return // the frame may just as well be a wrong floor
	}
	if p.wander.note(d.sign()*e.score, e.information, weight, with.spacing, with.wander, with.stamps.mostWander) && with.stamps == &hardwareStamps {
		p.reopen()
	}
}

// reopen widens the filter for a drift that began about a second ago, and has made it lag as it does.
func (p *path) reopen() {
	lag := p.wander.spend() * min(p.wander.lag(), wildDeviations*math.Sqrt(p.noise))
	p.inflateAlong(&vector{lag, 2 * lag, 2 * lag})
}

// noisePrior is how many frames the first guess at the noise counts for, so that
// the first few cannot throw it far.
const noisePrior = 16

// learnNoise is one step of expectation-maximisation, for as much as the frame can tell.
func (p *path) learnNoise(e *evidence, total float64, stamps *stampModel) {
	share := p.noise / total
	p.noiseSeen = min(p.noiseSeen+share*e.unqueued, noiseMemory)
	p.noise += share * share * clamp(e.square-total, sureDeviations*sureDeviations*total) * 2 / (p.noiseSeen + noisePrior)
	p.noise = min(max(p.noise, stamps.leastNoise*stamps.leastNoise), stamps.mostNoise*stamps.mostNoise)
}

// estimate is the best that a path has, at one instant.
type estimate struct {
	offset, rate, noise, rateNoise float64
	// refined is how far the offset is from the one that path.errors is about.
	refined float64
}

// estimateAt leaves the origin out of the offset.
func (p *path) estimateAt(at int64) estimate {
	if m := &p.matcher; m.started && m.better(&p.kalman, p.matchStretch()) {
		return estimate{m.offsetAt(at), m.rate, math.Sqrt(m.offsetVariance), math.Sqrt(m.rateVariance), math.Abs(m.offsetAt(at) - p.offsetAt(at))}
	}
	return estimate{p.offsetAt(at), p.rateAt(at), p.deviation(offsetState), p.deviation(rateState), 0}
}

// delay is the one-way delay of a frame that meets no queue.
func (p *path) delay() float64 {
	return p.mean[delayState] + (p.legs[outward].floor.shift+p.legs[inward].floor.shift)/2
}

func (p *path) valid() bool {
	for d := range p.legs {
		if l := &p.legs[d]; !l.queue.valid() || !l.floor.valid() || !l.bound.valid() {
			return false
		}
	}
	return p.kalman.valid() && p.wander.valid() && p.survey.valid() && inRange(p.started) && p.started <= p.moved && p.moved <= p.at && p.started <= p.lastOnFloor && p.lastOnFloor <= p.at &&
		between(p.slowest, 0, saneDelay) && between(p.rateBound, 0, saneRateBound) && between(p.noise, 1, saneTransit*saneTransit) && between(p.noiseSeen, 0, noiseMemory)
}
