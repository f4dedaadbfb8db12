package timekeeper

import "math"

const (
	// For its first provingTime seconds a path may have seen only one burst of load.
	provingTime = 2
	// A path that is believed to be symmetric is off by settledDeviations of its
	// estimate, or lagFactor times its recent lag. More would cost a tight limit its
	// lock, and less would let noise or heat pass the bound.
	settledDeviations, lagFactor = 2.5, 1.5
)

// rateError bounds the error of the rate. A path whose asymmetry creeps looks
// like a rate, but it cannot creep by more than its delay.
func (p *path) rateError(with *pairing) float64 {
	creep := math.Abs(p.delay()) + stampMargin
	// Until a few frames have borne out each floor, any of them may have waited.
	if out, in := &p.legs[outward], &p.legs[inward]; min(out.floor.confirmed, in.floor.confirmed) < enoughSamples || seconds(p.at-p.started) < provingTime {
		creep = max(creep, p.slowest) + out.queue.wait + in.queue.wait
	}
	return p.rateErrorWithin(creep, boundDeviations, with)
}

func (p *path) rateErrorWithin(creep, deviations float64, with *pairing) float64 {
	baseline := min(seconds(p.at-p.started), with.baseline) + tinySpan
	return min(2*creep/baseline+deviations*p.deviation(rateState), 2*with.rateRange)
}

// errors bounds the errors of the offset and of the rate, age seconds after the last frame.
// With a limit on the asymmetry, a known path is believed to be that symmetric.
func (p *path) errors(age, asymmetry float64, with *pairing) (offset, rate float64) {
	maxDrift := with.maxDrift + math.Abs(p.mean[driftState])
	offset = max(p.legs[outward].bound.after(age, maxDrift), p.legs[inward].bound.after(age, maxDrift), 0) + stampMargin
	rate = p.rateBound + age*maxDrift
	if asymmetry == 0 || !p.known(with) || p.shortened > 0 {
		return offset, rate
	}
	// Floors that have shifted unequally contradict the limit, and either may be right.
	imbalance := math.Abs(p.legs[outward].floor.shift - p.legs[inward].floor.shift)
	settled := (asymmetry+imbalance)/2 + max(settledDeviations*p.deviation(offsetState), lagFactor*p.wander.lag())
	age += seconds(p.at - p.lastOnFloor)
	// The offset is carried forward as surely as it is known. The rate's own bound must last a holdover.
	creep := asymmetry/2 + stampMargin
	carried := min(rate, p.rateErrorWithin(creep, settledDeviations, with))
	return min(offset, settled+age*(carried+age*maxDrift/2)), min(rate, p.rateErrorWithin(creep, boundDeviations, with))
}
