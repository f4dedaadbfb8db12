package pps

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// leastSmallJump is well below the time that a driver loses in reading a clock and writing it back.
	leastSmallJump = 250 * time.Nanosecond
	// smallJumpMemory outlasts the second by which the kernel may hold back a loss of carrier.
	smallJumpMemory = 2 * time.Second
	// jitterKept is how much of the worst miss is still expected one reading later.
	jitterKept = 0.995
)

// smallJumps finds moves of the clock that are far below leastJump. It goes by
// the readings' real jitter: their stated uncertainty is mostly a bias, which
// cancels. Such a move alone proves nothing.
type smallJumps struct {
	jitterNS, leastUncertaintyNS float64
	at                           timebase.Local // of the last one, or 0
}

// add is given what a reading missed the prediction by.
func (s *smallJumps) add(c *clockCheck, local timebase.Local, missNS, uncertaintyNS float64) {
	if s.leastUncertaintyNS == 0 || uncertaintyNS < s.leastUncertaintyNS {
		s.leastUncertaintyNS = uncertaintyNS
	}
	// A reading that was held up is worse than most, and so is a rate measured by it.
	least := s.leastUncertaintyNS
	heldUp := uncertaintyNS - least + max(0, c.slackNS-least) +
		max(0, c.rateErrorPPB-2*least/rateWindow.Seconds())*local.Sub(c.local).Seconds()
	miss, usual := math.Abs(missNS)-2*heldUp, float64(leastSmallJump)+3*s.jitterNS
	if miss > usual {
		s.at = local
	}
	s.jitterNS = max(s.jitterNS*jitterKept, min(miss, usual))
}

func (s *smallJumps) lately(local timebase.Local) bool {
	return s.at != 0 && local.Sub(s.at) < smallJumpMemory
}
