package timekeeper

import (
	"math"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// stampMargin covers what a stamp itself may be off by.
	stampMargin = 100.0
	// enoughSamples is how many exchanges must fit together before a path counts.
	enoughSamples = 3
	// A frame within onFloor deviations of the floor attests it. One that is
	// underFloor below it is no noise.
	onFloor, underFloor = 3.5, 5.0
	// noiseMemory is how many frames the stamps' noise is averaged over.
	noiseMemory = 512
	// responseTime is for how many seconds the rates may have been parting before the filter knows.
	responseTime = 2
	// graceSamples is for how many exchanges one direction may be shorter than it
	// ever was, before it is taken to have been queued until then.
	graceSamples = 64
)

// direction is the way that a frame crossed a path.
type direction int

const (
	outward direction = iota
	inward
)

// sign is how the peer's offset enters the direction's apparent delay.
func (d direction) sign() float64 { return float64(1 - 2*d) }

// passage is one frame's stamps, each on the free-running time of its own end.
type passage struct {
	sent, received timebase.Free
}

// ours is the stamp that this node took.
func (x passage) ours(d direction) int64 {
	if d == outward {
		return int64(x.sent)
	}
	return int64(x.received)
}

// way is one direction of a path.
type way struct {
	queue queue
	floor floor
	fence fence
}

// path estimates a peer's free-running time from ours. Neither is steered, so
// the estimate can average for as long as the oscillators allow. Each frame
// counts by itself, for as much as it is likely to have met no queue.
//
// Only the sum of the two floors can be measured. The lowest that they have
// shown are taken to be equal, and later changes are carried as lifts, which
// leave the offset where it was.
type path struct {
	kalman
	born    int64
	samples uint8 // exchanges so far, up to its maximum; 0 means that there is no estimate
	ways    [2]way
	unrest  unrest
	matcher matcher
	// The path is grown once its first survey is full.
	survey survey
	grown  bool
	// noise is the variance of a frame's two stamps together, learnt from this many frames.
	noise, noiseSeen float64
	// shortened counts the exchanges for which the round trip has been shorter than ever.
	shortened uint8
	// rateBound bounds the error of the rate. It grows as the oscillators may part, until frames prove better.
	rateBound float64
	// slowest is the delay of the first exchange.
	slowest float64
	// pinned is when a frame was last on either floor, and moved when the shared delay last changed.
	pinned, moved int64
}

// frame takes one frame, and reports whether it was of use.
func (p *path) frame(d direction, x passage, with *pairing) bool {
	at, sign, w := x.ours(d), d.sign(), &p.ways[d]
	dt := seconds(at - p.at)
	if !between(dt, -with.oldest, 3600) {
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
	excess := apparent - h.dot(&p.mean) - w.floor.lift
	if !within(excess, 1e11) {
		if w.floor.sunk++; w.floor.sunk >= fallingCrowd {
			p.samples = 0
		}
		return false
	}
	if d == outward && p.samples < math.MaxUint8 {
		p.samples++
	}

	before := p.mean
	delay := excess + w.floor.lift + p.mean[delayState]
	if p.survey.add(d, at, apparent); p.grown {
		p.weigh(d, &h, excess, with)
		p.shareLifts(d, with)
	} else {
		p.explore(d, &h, excess, with)
	}
	if p.survey.full() {
		// If no frame has been on a floor in all that time, the filter may have lost them.
		if p.pinned < p.survey.from {
			p.resurvey(with)
		}
		p.grown = true
		p.survey.begin(p.at, p.mean[offsetState], 0, with.rateRange)
	}
	p.mean[rateState] = clamp(p.mean[rateState], with.rateRange)

	if p.impossible() {
		p.samples = 0
		return false
	}

	if with.stamps == &softwareStamps && p.attested() && within(excess, matchReach) {
		wander, _ := p.unrest.agitation(with.wander)
		p.matcher.frame(d, at, apparent-w.floor.lift, &p.kalman, wander)
	}

	offset, rate := p.mean[offsetState]-before[offsetState], p.mean[rateState]-before[rateState]
	p.ways[outward].fence.shift(-offset, -rate)
	p.ways[inward].fence.shift(offset, rate)
	p.rateBound = min(p.rateBound+math.Abs(rate), p.rateError(with))
	w.fence.renew(delay-sign*(offset+ago*rate), -ago, p.rateBound+with.parting*responseTime, with.parting)
	if other := &p.ways[1-d].fence; w.fence.margin+other.margin < -2*stampMargin {
		// They have crossed, so a stamp was bad or a clock jumped. The next frames set them anew.
		w.fence.margin, other.margin = max(w.fence.margin, -w.fence.margin), max(other.margin, -w.fence.margin, -other.margin)
	}
	return true
}

func (p *path) advanceTo(at int64, with *pairing) {
	dt := seconds(at - p.at)
	noise := agitation{delay: with.stamps.delayWander}
	noise.rate, noise.drift = p.unrest.agitation(with.wander)
	drift := math.Abs(p.mean[driftState])
	p.advance(at, noise)
	if unseen := dt - max(16*with.spacing, 0.5); unseen > 0 {
		// The oscillators may have done anything in their envelopes meanwhile.
		by := with.parting / 3
		p.doubtTogether(&vector{by * unseen * unseen / 2, by * unseen, by})
		p.doubt(offsetState, by*unseen*unseen/8)
		p.doubt(rateState, by*unseen/4)
		if !p.grown {
			p.loosen(with)
		}
	}
	p.rateBound += dt * (with.parting + drift)
	for d := range p.ways {
		p.ways[d].fence.age(dt, with.parting+drift)
	}
}

// lost opens the filter, when it is the clocks that have moved by so much.
func (p *path) lost(by float64, with *pairing) {
	p.doubt(offsetState, by)
	p.doubt(rateState, clamp(2*by, with.rateRange))
	p.doubt(driftState, clamp(by, with.parting))
	p.unrest.shock(with.wander, with.stamps.mostWander)
}

// absorb corrects the estimate by a frame, and learns from it.
func (p *path) absorb(d direction, h *vector, excess float64, with *pairing) {
	gain, variance := p.project(h)
	q, noise, total := &p.ways[d].queue, math.Sqrt(p.noise), variance+p.noise
	if p.grown {
		// Before the delay is known, a queue that is not there could pass for a shorter one.
		q.watch(excess, total)
	}
	e := q.weigh(excess, total, noise)
	p.correct(&gain, e.score, e.information)
	q.learn(&e, with.stamps.shortestWait*noise)
	if e.clear == 0 {
		return
	}
	weight := e.information * total
	p.learnNoise(&e, total, with.stamps)
	if variance > 25*p.noise {
		return // the frame may just as well be a wrong floor
	}
	if p.unrest.note(d.sign()*e.score, e.information, weight, with.spacing, with.wander, with.stamps.mostWander) && with.stamps == &hardwareStamps {
		p.startle()
	}
}

// startle opens the filter to a drift that began about a second ago, and has made it lag as it does.
func (p *path) startle() {
	lag := p.unrest.spend() * min(p.unrest.lag(), 8*math.Sqrt(p.noise))
	p.doubtTogether(&vector{lag, 2 * lag, 2 * lag})
}

// learnNoise is one step of expectation-maximisation, for as much as the frame can tell.
func (p *path) learnNoise(e *evidence, total float64, stamps *stampModel) {
	share := p.noise / total
	p.noiseSeen = min(p.noiseSeen+share*e.clear, noiseMemory)
	p.noise += share * share * clamp(e.square-total, 16*total) * 2 / (p.noiseSeen + 16)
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
	if m := &p.matcher; m.better(&p.kalman) {
		return estimate{m.offsetAt(at), m.rate, math.Sqrt(m.offsetVariance), math.Sqrt(m.rateVariance), math.Abs(m.offsetAt(at) - p.offsetAt(at))}
	}
	return estimate{p.offsetAt(at), p.rateAt(at), p.deviation(offsetState), p.deviation(rateState), 0}
}

// delay is the one-way delay of a frame that meets no queue.
func (p *path) delay() float64 {
	return p.mean[delayState] + (p.ways[outward].floor.lift+p.ways[inward].floor.lift)/2
}

func (p *path) sound() bool {
	for d := range p.ways {
		if w := &p.ways[d]; !w.queue.sound() || !w.floor.sound() || !w.fence.sound() {
			return false
		}
	}
	return p.kalman.sound() && p.unrest.sound() && p.survey.sound() && inRange(p.born) && p.born <= p.moved && p.moved <= p.at && p.born <= p.pinned && p.pinned <= p.at &&
		between(p.slowest, 0, 1e12) && between(p.rateBound, 0, 1e10) && between(p.noise, 1, 1e22) && between(p.noiseSeen, 0, noiseMemory)
}
