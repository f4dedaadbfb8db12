package timekeeper

import "math"

// rateError bounds the error of the rate. A path whose asymmetry creeps looks
// like a rate, but it cannot creep by more than its delay.
func (p *path) rateError(with *pairing) float64 {
	creep := math.Abs(p.delay()) + stampMargin
	// Until a few frames have borne out each floor, any of them may have waited.
	if out, in := &p.ways[outward], &p.ways[inward]; min(out.floor.attested, in.floor.attested) < enoughSamples || seconds(p.at-p.born) < 2 {
		creep = max(creep, p.slowest) + out.queue.wait + in.queue.wait
	}
	return p.rateErrorWithin(creep, with)
}

func (p *path) rateErrorWithin(creep float64, with *pairing) float64 {
	baseline := min(seconds(p.at-p.born), with.baseline) + 1e-3
	return min(2*creep/baseline+5*p.deviation(rateState), 2*with.rateRange)
}

// errors bounds the errors of the offset and of the rate, age seconds after the last frame.
// With a limit on the asymmetry, a known path is believed to be that symmetric.
func (p *path) errors(age, asymmetry float64, with *pairing) (offset, rate float64) {
	parting := with.parting + math.Abs(p.mean[driftState])
	offset = max(p.ways[outward].fence.after(age, parting), p.ways[inward].fence.after(age, parting), 0) + stampMargin
	rate = p.rateBound + age*parting
	if asymmetry == 0 || !p.known(with) || p.shortened > 0 {
		return offset, rate
	}
	// Lifts that differ contradict the limit, and either may be right.
	lopsided := math.Abs(p.ways[outward].floor.lift - p.ways[inward].floor.lift)
	settled := (asymmetry+lopsided)/2 + max(2.5*p.deviation(offsetState), 1.5*p.unrest.lag())
	age += seconds(p.at - p.pinned)
	rate = min(rate, p.rateErrorWithin(asymmetry/2+stampMargin, with))
	return min(offset, settled+age*(rate+age*parting/2)), rate
}
