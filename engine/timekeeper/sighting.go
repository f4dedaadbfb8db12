package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// sighting is one node's agreed clock as seen from here, at one instant.
type sighting struct {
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
	// and drift how fast their rates are sure to be parting.
	wander, drift float64
	// lean is how far its latest frames were ahead of the estimate, in standard deviations.
	lean float64

	// The rest is its word.
	lead, strain, bound, pull float64
	terms                     terms
	// referenceOffset is its reference less our clock.
	referenceOffset, referenceRate float64
}

// sight looks at the peer's clock at a time when ours reads reading.
func (p *peer) sight(free timebase.Free, reading timebase.PHC, asymmetry time.Duration, with *pairing, s *sighting) bool {
	path, said := &p.path, &p.said
	best := path.estimateAt(int64(free))
	run, rate := float64(int64(free-said.At)+path.origin)+best.offset, best.rate
	*s = sighting{
		state: said.State, flags: said.Flags,
		offset: float64(said.Clock-reading) + run*(1+(said.BasePPB+said.SlewPPB)*ppb),
		noise:  best.noise,
		base:   compound(said.BasePPB, rate), oscillator: rate, rateNoise: best.rateNoise, wander: path.unrest.wander, lean: path.unrest.leaning(),
		terms:         terms{maxSlew: math.Abs(said.MaxSlewPPB), grant: longestHoldover},
		referenceRate: compound(said.ReferencePPB, rate),
	}
	s.drift = math.Abs(shrink(path.mean[driftState], 4*path.deviation(driftState)))
	s.referenceOffset = s.offset + float64(said.ReferenceOffset)
	s.age = math.Abs(seconds(int64(free) - path.at))
	s.error, s.rateError = path.errors(s.age, float64(asymmetry), with)
	// Between its frames, the peer may have swung its slew to the other limit.
	s.error += best.refined + (s.terms.maxSlew+math.Abs(said.SlewPPB))*math.Abs(run)*1e-9
	// A node of the first release has no flywheel, and is content with any rate.
	if s.flywheel = s.base; said.has(HasTerms) {
		s.flywheel, s.lead, s.strain = compound(said.FlywheelPPB, rate), float64(said.Lead), said.StrainPPB
		s.terms.grant, s.terms.calm, s.bound = said.Grant, said.has(Calm), float64(said.Bound)
		s.pull = float64(said.Pull)
	}
	return within(s.offset+s.error+s.noise+s.base+s.flywheel+s.rateError+s.rateNoise+s.strain+s.referenceRate, 1e20)
}

func offsetOf(s *sighting) float64    { return s.offset }
func errorOf(s *sighting) float64     { return s.error }
func noiseOf(s *sighting) float64     { return s.noise }
func distanceOf(s *sighting) float64  { return math.Abs(s.offset) + s.error }
func rateNoiseOf(s *sighting) float64 { return s.rateNoise }
func claimsBound(s *sighting) bool    { return s.state != Acquiring }

// provenOffset is the part of the offset that no path can account for.
func provenOffset(s *sighting) float64 { return shrink(s.offset, s.error) }
