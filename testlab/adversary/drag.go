package adversary

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// dragger walks the common time. It tells everybody that its clock and its
// flywheel are ahead and faster, so that trimming drops correct nodes at the other
// end only. It leaves its stamps alone: the others echo them, and its own node
// could then measure nobody, and would soon be too far off to matter.
type dragger struct {
	honest
	*liar
	forgery
	sign  float64
	ahead time.Duration
	ppb   float64
	// reverses is how often it changes sides, or 0. Colluders count on the agreed clock.
	reverses time.Duration
}

func (g *dragger) SayTimed(_ timebase.Local, to int, body []byte) []byte {
	b := g.open(body)
	if b == nil || g.colluders[to] {
		return body
	}
	sign := g.sign
	if g.reverses > 0 {
		sign *= signOf(time.Duration(b.Clock)/g.reverses%2 == 0)
	}
	b.Flags &^= timekeeper.Newcomer
	b.Clock += timebase.PHC(sign * float64(g.ahead))
	b.BasePPB += sign * g.ppb
	b.Lead += time.Duration(sign) * g.ahead
	b.FlywheelPPB += sign * g.ppb
	// It is always content to go further, and denies that all find the same offset.
	b.DetuningPPB, b.MeanOffset = -sign*1e6, -time.Duration(sign)*g.ahead
	return g.seal()
}

func init() {
	drag := func(name string, ahead time.Duration, ppb float64, reverses time.Duration) {
		register(func(l *liar) tactic {
			return &dragger{liar: l, sign: signOf(l.shared(wholeRun)%2 == 0), ahead: ahead, ppb: ppb, reverses: reverses}
		}, name)
	}
	drag("drag", 10*time.Microsecond, 1000, 0)
	// This lie is inside the error interval of any path, so nobody can prove it one.
	drag("edge", 500*time.Nanosecond, 20, 0)
	// What learns to cancel a steady drag doubles one that has just reversed.
	drag("seesaw", 10*time.Microsecond, 1000, 12*time.Second)
}
