package timekeeper

import (
	"math"
)

// trackFloor takes a frame of a mature path, which was excess slower than its floor.
func (p *path) trackFloor(d direction, h *vector, excess float64, with *pairing) {
	f := &p.legs[d].floor
	_, variance := p.project(h)
	deviation := math.Sqrt(variance + p.noise)
	width := onFloor * deviation
	switch {
	case excess < -underFloor*deviation:
		switch fell := f.under(excess, width); {
		case p.offsetMoved(d, excess, width) && f.belowRun >= 2 || !fell && f.belowRun >= fallingCount:
			p.reacquire(excess, with)
			f.confirmed = 0
		case fell:
			f.move(f.below, width)
			return
		default:
			excess = -width
		}
	case excess <= width:
		if variance < confirmingVagueness*p.noise {
			f.hit()
			p.lastOnFloor = p.at
		}
		if f.settling() {
			f.settle(excess)
			return
		}
	case f.over(excess, width):
		f.move(f.above, 0)
		return
	}
	p.update(d, h, excess, with)
}

// offsetMoved reports whether the other direction, which is usually idle, has risen
// as much as this one has fallen. Then the round trip is as it was, and the clocks have moved.
func (p *path) offsetMoved(d direction, excess, width float64) bool {
	other := &p.legs[1-d]
	return other.queue.floorShare > evenShare && other.floor.rose(-excess, width)
}

// impossible reports whether frames would have to arrive before they left. Then
// a stamp was bad or a clock has jumped, and the offset is wrong.
func (p *path) impossible() bool {
	lowest := p.mean[delayState] + min(p.legs[outward].floor.shift, p.legs[inward].floor.shift, 0) + 2*stampMargin
	return lowest < 0 && p.samples > enoughSamples && lowest < -underFloor*math.Sqrt(p.noise+p.covariance[delayState][delayState])
}

// known reports whether the floors have been watched for long enough to be taken for the lowest.
func (p *path) known(with *pairing) bool {
	return p.mature && p.confirmed() && seconds(p.at-p.moved) >= 2*surveyFrames*with.spacing
}

func (p *path) confirmed() bool {
	return p.legs[outward].floor.confirmed >= confirmingFrames && p.legs[inward].floor.confirmed >= confirmingFrames
}

// shareShifts moves the floors' shifts into the shared delay, and so the offset by half
// their difference, unless they are a known lengthening of a known path.
func (p *path) shareShifts(d direction, with *pairing) {
	out, in := &p.legs[outward].floor, &p.legs[inward].floor
	if out.shift == 0 && in.shift == 0 {
		p.shortened = 0
		return
	}
	width := onFloor * math.Sqrt(p.noise+p.covariance[offsetState][offsetState])
	longer, imbalance := out.shift+in.shift, out.shift-in.shift
	if longer > -width {
		p.shortened = 0
	} else if d == outward {
		p.shortened++
	}
	switch {
	case !p.known(with) || p.shortened >= graceSamples || longer <= width && (longer > -width || within(imbalance, width)):
		p.mean[offsetState] += imbalance / 2
		if p.mean[delayState] += longer / 2; !within(longer, width) {
			p.moved = p.at
		}
		p.inflate(offsetState, width/2)
		p.inflate(delayState, width/2)
		for _, f := range [...]*floor{out, in} {
			if f.shift != 0 {
				f.shift, f.confirmed = 0, 0
			}
		}
	case imbalance != 0 && within(imbalance, width/2) && !out.settling() && !in.settling():
		// Both directions took the new route.
		out.shift, in.shift = longer/2, longer/2
	}
}
