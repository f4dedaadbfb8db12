package pps

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// leastSlip is well below the time that a driver loses in reading a clock and writing it back.
	leastSlip = 250 * time.Nanosecond
	// slipMemory outlasts the second by which the kernel may hold back a loss of carrier.
	slipMemory = 2 * time.Second
	// scatterKept is how much of the worst miss is still expected one reading later.
	scatterKept = 0.995
)

// slips finds moves of the clock that are far too small to count as jumps. It
// goes by how the readings really scatter: their stated uncertainty is mostly a
// bias, which cancels. A slip alone proves nothing.
type slips struct {
	scatterNS, leastUncertaintyNS float64
	at                            timebase.Local // of the last slip, or 0
}

// take is given what a reading missed the track's prediction by.
func (s *slips) take(t *track, local timebase.Local, missNS, uncertaintyNS float64) {
	if s.leastUncertaintyNS == 0 || uncertaintyNS < s.leastUncertaintyNS {
		s.leastUncertaintyNS = uncertaintyNS
	}
	// A reading that was held up is worse than most, and so is a rate measured by it.
	least := s.leastUncertaintyNS
	heldUp := uncertaintyNS - least + max(0, t.slackNS-least) +
		max(0, t.rateErrorPPB-2*least/rateWindow.Seconds())*local.Sub(t.local).Seconds()
	miss, usual := math.Abs(missNS)-2*heldUp, float64(leastSlip)+3*s.scatterNS
	if miss > usual {
		s.at = local
	}
	s.scatterNS = max(s.scatterNS*scatterKept, min(miss, usual))
}

func (s *slips) lately(local timebase.Local) bool {
	return s.at != 0 && local.Sub(s.at) < slipMemory
}
