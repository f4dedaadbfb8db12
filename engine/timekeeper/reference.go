package timekeeper

import "slices"

// references is what the holders' references agree on.
type references struct {
	usable    int
	following bool
	// While following: what survives trimming, less the agreed clock, and its rate.
	offset, rate float64
}

// cableSpread is how far, in negligible offsets, honest references may differ:
// 2 µs on hardware stamps, which is 400 m of cable.
const cableSpread = 20

// selectReferences drops the g highest and g lowest of the references in view.
func selectReferences(s *settings, v view, negligible float64) references {
	offsetLow, offsetHigh, usable := trimReferences(s, v, func(c *candidate) float64 { return c.referenceOffset })
	r := references{usable: usable}
	if usable <= s.ReferenceFaults {
		return r
	}
	rateLow, rateHigh, _ := trimReferences(s, v, func(c *candidate) float64 { return c.referenceRate })
	// With fewer than 2g+1 the two ends cross, and an honest reference lies
	// between them. That is of use only if they are close.
	if offsetLow-offsetHigh <= cableSpread*negligible && rateLow-rateHigh <= 2*negligible {
		r.following, r.offset, r.rate = true, (offsetLow+offsetHigh)/2, clamp((rateLow+rateHigh)/2, s.rateRange)
	}
	return r
}

func trimReferences(s *settings, v view, value func(*candidate) float64) (low, high float64, usable int) {
	values := v.scratch[:0]
	for i := range v.clocks {
		if c := &v.clocks[i]; s.holds(c.node) != NoReference && c.flags&HasReference != 0 {
			values = append(values, value(c))
		}
	}
	if g := s.ReferenceFaults; len(values) > g {
		slices.Sort(values)
		low, high = values[g], values[len(values)-1-g]
	}
	return low, high, len(values)
}
