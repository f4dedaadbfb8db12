package timekeeper

import "math"

const (
	// matchFrames of each direction are kept, if they are within matchReach ns of the shared delay.
	// That is a second's worth, and leaves out those that waited in a queue.
	matchFrames, matchReach = 16, 1500.0
	// Two frames at one speed differ by about matchWidth ns, and a speed lasts about matchAge seconds.
	matchWidth, matchAge = 70.0, 2.0
	// Speeds also flicker, so a frame from the last recentAge seconds weighs recentWeight times more.
	recentAge, recentWeight = 0.15, 5.0
	// Where queues leave few frames, so narrow a match would find none. Both then grow, by
	// up to maxStretch: beyond that, the speeds would run into each other.
	maxStretch = 3
	// unmatched is the weight of a frame's being like no other, against 1 for a perfect
	// match. It keeps one chance likeness from counting for much.
	unmatched = 1.5
	// The score's quality is judged over matchMemory frames, and not before leastMatches.
	// Fewer would judge it by luck, and more would be slow to see the speeds go.
	matchMemory, leastMatches = 128, 12
	// reuse is the share of the evidence that counts, since every frame also serves to match later ones.
	reuse = 0.5
	// A frame older than matchHorizon such ages would weigh as little as one that
	// is sureDeviations off, and neither is worth the exponential.
	matchHorizon = sureDeviations * sureDeviations / 2
	// missPerOffset is how often an error of the offset shows in a miss: once in each direction.
	missPerOffset = 2
)

// matcher refines an estimate from software stamps. Their delay is code, which
// tends to run at one of a few speeds, the same in both directions. So each frame
// is compared only with those of the other direction that took about as long.
// If there are no such speeds it learns nothing, and knows that.
type matcher struct {
	filter
	started bool
	frames  [2][matchFrames]struct {
		at    int64
		delay float64
	}
	next [2]uint8
	// slope and meanSquare are the recent means of the score's slope and of its square, over seen frames.
	slope, meanSquare, seen float64
}

// frame takes one that did not wait in a queue, with its apparent delay. The
// matcher keeps near the coarse estimate, lest it take one speed for another.
func (m *matcher) frame(d direction, at int64, apparent float64, coarse *kalman, wander, stretch float64) {
	if m.started && coarse.at > m.at {
		m.rate += seconds(coarse.at-m.at) * towardZero(coarse.mean[driftState], 2*coarse.deviation(driftState))
		m.advance(coarse.at, wander)
	}
	if m.started && !m.valid() {
		*m = matcher{}
	}
	if !m.started || m.at != coarse.at || !within(m.offset-coarse.mean[offsetState], sureDeviations*coarse.deviation(offsetState)) {
		p := &coarse.covariance
		m.filter = filter{
			at: coarse.at, offset: coarse.mean[offsetState], rate: coarse.mean[rateState],
			offsetVariance: p[offsetState][offsetState], covariance: p[offsetState][rateState], rateVariance: p[rateState][rateState],
		}
		m.started = true
	}
	width, lasts := stretch*matchWidth, stretch*matchAge
	sign, variance := d.sign(), width*width+missPerOffset*missPerOffset*m.offsetVariance
	delay := apparent - sign*m.offsetAt(at)
	total, sum, squares := unmatched, 0.0, 0.0
	for _, other := range m.frames[1-d] {
		age := math.Abs(seconds(at - other.at))
		if miss := delay - other.delay - sign*m.offsetAt(other.at); miss*miss < sureDeviations*sureDeviations*variance && age < matchHorizon*lasts {
			weight := math.Exp(-miss*miss/variance/2-age/lasts) * (1 + recentWeight*math.Exp(-age/recentAge))
			total, sum, squares = total+weight, sum+weight*miss, squares+weight*miss*miss
		}
	}
	kept := &m.frames[d][m.next[d]%matchFrames]
	kept.at, kept.delay = at, apparent
	m.next[d]++

	mean := sum / total
	score, slope := missPerOffset*sign*mean/variance, missPerOffset*missPerOffset*(1-unmatched/total-(squares/total-mean*mean)/variance)/variance
	m.seen = min(m.seen+1, matchMemory)
	m.slope += (slope - m.slope) / m.seen
	m.meanSquare += (score*score - m.meanSquare) / m.seen
	if m.seen >= leastMatches && m.slope > 0 && m.meanSquare > 0 {
		// This is the weight that the score has earned, whatever the delays' real shape.
		information := reuse * m.slope * m.slope / m.meanSquare
		m.correct(score/m.slope, 1/information)
	}
}

// matchStretch keeps the number of frames within a match's width and age as on an idle path.
func (p *path) matchStretch() float64 {
	return min(math.Sqrt(2/(p.legs[outward].queue.floorShare+p.legs[inward].queue.floorShare)), maxStretch)
}

// better reports whether its estimate is to be preferred, and is near enough to the coarse one.
func (m *matcher) better(coarse *kalman, stretch float64) bool {
	deviation := coarse.deviation(offsetState)
	return m.valid() && within(seconds(coarse.at-m.at), stretch*matchAge) && m.offsetVariance < deviation*deviation &&
		within(m.offsetAt(coarse.at)-coarse.mean[offsetState], sureDeviations*deviation) && within(m.rate-coarse.mean[rateState], sureDeviations*coarse.deviation(rateState))
}

func (m *matcher) valid() bool {
	return m.filter.valid() && within(m.slope, 1) && between(m.meanSquare, 0, 1) && between(m.seen, 0, matchMemory)
}
