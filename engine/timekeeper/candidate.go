package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// candidate is one node's agreed clock as seen from here, at one instant.
type candidate struct {
	node  int
	state State
	flags Flags

	// age is the seconds since its last frame of use.
	age    float64
	offset float64 // its clock less ours
	error  float64 // bounds the offset's error
	noise  float64 // the offset's standard deviation, were the floors equal

	// Rates are against our free-running time.
	base, oscillator, flywheel float64
	rateError, rateNoise       float64
	// wander is what its oscillator and ours were found to do beyond their kinds,
	// and drift how fast their rates are sure to be moving apart.
	wander, drift float64
	// bias is how far its latest frames were ahead of the estimate, in standard deviations.
	bias float64

	// The rest is its word.
	lead, detuning, bound, meanOffset float64
	terms                             terms
	// referenceOffset is its reference less our clock.
	referenceOffset, referenceRate float64
}

// fillCandidate describes the peer's clock at a time when ours reads reading.
func (p *peer) fillCandidate(free timebase.Free, reading timebase.PHC, asymmetry time.Duration, with *pairing, c *candidate) bool {
	path, last := &p.path, &p.last
	best := path.estimateAt(int64(free))
	run, rate := float64(int64(free-last.At)+path.origin)+best.offset, best.rate
	*c = candidate{
		state: last.State, flags: last.Flags,
		offset: float64(last.Clock-reading) + run*(1+(last.BasePPB+last.SlewPPB)*ppb),
		noise:  best.noise,
		base:   compound(last.BasePPB, rate), oscillator: rate, rateNoise: best.rateNoise, wander: path.wander.excess, bias: path.wander.bias(),
		terms:         terms{maxSlew: math.Abs(last.MaxSlewPPB), grant: longestHoldover},
		referenceRate: compound(last.ReferencePPB, rate),
	}
	c.drift = math.Abs(towardZero(path.mean[driftState], sureDeviations*path.deviation(driftState)))
	c.referenceOffset = c.offset + float64(last.ReferenceOffset)
	c.age = math.Abs(seconds(int64(free) - path.at))
	c.error, c.rateError = path.errors(c.age, float64(asymmetry), with)
	// Between its frames, the peer may have swung its slew to the other limit.
	c.error += best.refined + (c.terms.maxSlew+math.Abs(last.SlewPPB))*math.Abs(run)*ppb
	// A node of the first release has no flywheel, and is content with any rate.
	if c.flywheel = c.base; last.has(HasTerms) {
		c.flywheel, c.lead, c.detuning = compound(last.FlywheelPPB, rate), float64(last.Lead), last.DetuningPPB
		c.terms.grant, c.terms.anchored, c.bound = last.Grant, last.has(Anchored), float64(last.Bound)
		c.meanOffset = float64(last.MeanOffset)
	}
	return within(c.offset+c.error+c.noise+c.base+c.flywheel+c.rateError+c.rateNoise+c.detuning+c.referenceRate, saneNumber)
}

func offsetOf(c *candidate) float64    { return c.offset }
func errorOf(c *candidate) float64     { return c.error }
func noiseOf(c *candidate) float64     { return c.noise }
func distanceOf(c *candidate) float64  { return math.Abs(c.offset) + c.error }
func rateNoiseOf(c *candidate) float64 { return c.rateNoise }
func claimsBound(c *candidate) bool    { return c.state != Acquiring }

// provenOffset is the part of the offset that no path can account for.
func provenOffset(c *candidate) float64 { return towardZero(c.offset, c.error) }
