package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// proof says that n−f clocks were within radius of ours, and what they
// promised. Any two such sets share a correct clock, so two nodes are at most
// their radii's sum apart, plus what that clock and their own have done since.
type proof struct {
	at     timebase.Local
	radius float64
	// lasts is for how much longer the promises hold.
	lasts time.Duration
	// growth, in ppb, covers the error of our rate and the others' slew. pull, in
	// ppb a second, is how fast they may change their rate.
	growth, pull float64
	// If calm, they also stay by their flywheels, from which we part by at most calmGrowth.
	calm       bool
	calmGrowth float64
	// own is our oscillator, and worst the least stable that the cluster may follow.
	own, worst Oscillator
	hardware   bool
}

// prove needs a quorum.
func prove(s *settings, now timebase.Local, v view, own, worst Oscillator, hardware bool) proof {
	p := proof{at: now, radius: v.ofQuorum(distanceOf), own: own, worst: worst, hardware: hardware}
	p.calm = v.own().terms.calm && v.count(func(s *sighting) bool { return s.terms.calm }) >= v.quorum
	coast := v.own().base
	if p.calm {
		coast = v.own().flywheel
		p.calmGrowth = v.ofQuorum(func(s *sighting) float64 {
			if !s.terms.calm {
				return 1e9
			}
			return 2 * (math.Abs(s.flywheel-coast) + s.rateError)
		})
	}
	p.growth = v.ofQuorum(func(s *sighting) float64 { return 2*(math.Abs(s.base-coast)+s.rateError) + s.terms.maxSlew })
	p.pull = s.pull(v.ofQuorum(func(s *sighting) float64 { return s.terms.maxSlew }))
	// Even a node that promises nothing needs the time to settle before it pulses anywhere else.
	left := func(c *sighting) float64 {
		return c.age*1e9 - float64(min(max(c.terms.grant, s.settle*3/4), s.MaxHoldover))
	}
	p.lasts = max(duration(-max(v.ofQuorum(left), left(v.own()))), 0)
	return p
}

// after bounds the distance, age seconds on, to any node that claims no more.
func (p *proof) after(age float64) float64 {
	worst := p.worst.envelope().among(p.hardware)
	steering := age * (p.growth + age*p.pull/2)
	if p.calm {
		steering = min(steering, worst.slack+age*(p.calmGrowth+2*worst.creep)+2*worst.excursion(age, 1))
	}
	// The other node may have followed one oscillator, and then coasted on another.
	return 2*p.radius + steering + p.own.envelope().excursion(age, 1) + worst.excursion(age, 2)
}

// outlasts is a time after which the bound has passed the limit, at most longest.
func (p *proof) outlasts(limit float64, longest time.Duration) time.Duration {
	// Steps of 4% from a second to a day.
	low, high := 0.0, 12.0
	for range 8 {
		if middle := (low + high) / 2; p.after(math.Exp(middle)) > limit {
			high = middle
		} else {
			low = middle
		}
	}
	if high == 12 {
		return longest
	}
	return min(duration(math.Exp(high)*1e9).Round(time.Millisecond), longest)
}

func (p *proof) sound(now timebase.Local) bool {
	return p.at >= 0 && p.at <= now && between(p.radius, 0, 1e15) && p.lasts >= 0 &&
		between(p.growth, 0, 1e10) && between(p.calmGrowth, 0, 1e10) && between(p.pull, 0, 1e7)
}
