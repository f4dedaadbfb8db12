package timekeeper

import (
	"math"
)

// weigh takes a frame of a grown path, which was excess slower than its floor.
func (p *path) weigh(d direction, h *vector, excess float64, with *pairing) {
	f := &p.ways[d].floor
	_, variance := p.project(h)
	deviation := math.Sqrt(variance + p.noise)
	width := onFloor * deviation
	switch {
	case excess < -underFloor*deviation:
		switch fell := f.under(excess, width); {
		case p.tilted(d, excess, width) && f.sunk >= 2 || !fell && f.sunk >= fallingCrowd:
			p.lost(excess, with)
			f.attested = 0
		case fell:
			f.move(f.below, width)
			return
		default:
			excess = -width
		}
	case excess <= width:
		if variance < 16*p.noise {
			f.met()
			p.pinned = p.at
		}
		if f.settling() {
			f.settle(excess)
			return
		}
	case f.over(excess, width):
		f.move(f.above, 0)
		return
	}
	p.absorb(d, h, excess, with)
}

// tilted reports whether the other direction, which is usually clear, has risen
// as much as this one has fallen. Then the round trip is as it was, and the clocks have moved.
func (p *path) tilted(d direction, excess, width float64) bool {
	other := &p.ways[1-d]
	return other.queue.clear > 0.5 && other.floor.rose(-excess, width)
}

// impossible reports whether frames would have to arrive before they left. Then
// a stamp was bad or a clock has jumped, and the offset is wrong.
func (p *path) impossible() bool {
	lowest := p.mean[delayState] + min(p.ways[outward].floor.lift, p.ways[inward].floor.lift, 0) + 2*stampMargin
	return lowest < 0 && p.samples > enoughSamples && lowest < -underFloor*math.Sqrt(p.noise+p.covariance[delayState][delayState])
}

// known reports whether the floors have been watched for long enough to be taken for the lowest.
func (p *path) known(with *pairing) bool {
	return p.grown && p.attested() && seconds(p.at-p.moved) >= 2*surveyFrames*with.spacing
}

func (p *path) attested() bool {
	return p.ways[outward].floor.attested >= wellAttested && p.ways[inward].floor.attested >= wellAttested
}

// shareLifts moves the lifts into the shared delay, and so the offset by half
// their difference, unless they are a known lengthening of a known path.
func (p *path) shareLifts(d direction, with *pairing) {
	out, in := &p.ways[outward].floor, &p.ways[inward].floor
	if out.lift == 0 && in.lift == 0 {
		p.shortened = 0
		return
	}
	width := onFloor * math.Sqrt(p.noise+p.covariance[offsetState][offsetState])
	longer, lopsided := out.lift+in.lift, out.lift-in.lift
	if longer > -width {
		p.shortened = 0
	} else if d == outward {
		p.shortened++
	}
	switch {
	case !p.known(with) || p.shortened >= graceSamples || longer <= width && (longer > -width || within(lopsided, width)):
		p.mean[offsetState] += lopsided / 2
		if p.mean[delayState] += longer / 2; !within(longer, width) {
			p.moved = p.at
		}
		p.doubt(offsetState, width/2)
		p.doubt(delayState, width/2)
		for _, f := range [...]*floor{out, in} {
			if f.lift != 0 {
				f.lift, f.attested = 0, 0
			}
		}
	case lopsided != 0 && within(lopsided, width/2) && !out.settling() && !in.settling():
		// Both directions took the new route.
		out.lift, in.lift = longer/2, longer/2
	}
}
