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
	// growth, in ppb, covers the error of our rate and the others' slew. maxRateChange, in
	// ppb a second, is how fast they may change their rate.
	growth, maxRateChange float64
	// If anchored, they also stay by their flywheels, from which we part by at most anchoredGrowth.
	anchored       bool
	anchoredGrowth float64
	// own is our oscillator, and worst the least stable that the cluster may follow.
	own, worst Oscillator
	hardware   bool
}

// prove needs a quorum.
func prove(s *settings, now timebase.Local, v view, own, worst Oscillator, hardware bool) proof {
	p := proof{at: now, radius: v.ofQuorum(distanceOf), own: own, worst: worst, hardware: hardware}
	p.anchored = v.own().terms.anchored && v.count(func(c *candidate) bool { return c.terms.anchored }) >= v.quorum
	coast := v.own().base
	if p.anchored {
		coast = v.own().flywheel
		p.anchoredGrowth = v.ofQuorum(func(c *candidate) float64 {
			if !c.terms.anchored {
				return wholeRate
			}
			return 2 * (math.Abs(c.flywheel-coast) + c.rateError)
		})
	}
	p.growth = v.ofQuorum(func(c *candidate) float64 { return 2*(math.Abs(c.base-coast)+c.rateError) + c.terms.maxSlew })
	p.maxRateChange = s.maxRateChange(v.ofQuorum(func(c *candidate) float64 { return c.terms.maxSlew }))
	// Even a node that promises nothing needs the time to settle before it pulses anywhere else.
	left := func(c *candidate) float64 {
		return c.age*second - float64(min(max(c.terms.grant, s.leastSettle()), s.MaxHoldover))
	}
	p.lasts = max(duration(-max(v.ofQuorum(left), left(v.own()))), 0)
	return p
}

// after bounds the distance, age seconds on, to any node that claims no more.
func (p *proof) after(age float64) float64 {
	worst := p.worst.envelope().among(p.hardware)
	steering := age * (p.growth + age*p.maxRateChange/2)
	if p.anchored {
		steering = min(steering, worst.slack+age*(p.anchoredGrowth+2*worst.creep)+2*worst.excursion(age, 1))
	}
	// The other node may have followed one oscillator, and then coasted on another.
	return radiiPerBound*p.radius + steering + p.own.envelope().excursion(age, 1) + worst.excursion(age, 2)
}

// timeToLimit is a time after which the bound has passed the limit, at most longest.
func (p *proof) timeToLimit(limit float64, longest time.Duration) time.Duration {
	// The search is over the logarithm of the seconds, from one second to beyond
	// longestHoldover. So many halvings leave steps of 5%.
	const longestLog, halvings = 12.0, 8
	low, high := 0.0, longestLog
	for range halvings {
		if middle := (low + high) / 2; p.after(math.Exp(middle)) > limit {
			high = middle
		} else {
			low = middle
		}
	}
	if high == longestLog {
		return longest
	}
	return min(duration(math.Exp(high)*second).Round(time.Millisecond), longest)
}

func (p *proof) valid(now timebase.Local) bool {
	return p.at >= 0 && p.at <= now && between(p.radius, 0, saneRadius) && p.lasts >= 0 &&
		between(p.growth, 0, saneRateBound) && between(p.anchoredGrowth, 0, saneRateBound) && between(p.maxRateChange, 0, saneSlew)
}
