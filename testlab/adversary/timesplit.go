package adversary

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// spell is how long a splitter keeps to one trick: long enough for its full
// effect to build up. Colluders count spells on the agreed clock, so they
// change together.
const spell = 4 * time.Second

// beyondAll is about 30 years, in nanoseconds.
const beyondAll = 1e18

// trick is one way to split the clocks.
type trick int

const (
	// Each of these tells some nodes that it is ahead, and the rest behind.
	farOff     trick = iota // by a microsecond to years
	justOff                 // by about the noise, to slip past any test for outliers
	widening                // ahead to those who are ahead, in rate and flywheel too
	wrongSpeed              // in rate, and in its oscillator's, to tear the anchor
	// Each of these props some nodes up, and leaves the rest without proof.
	withholding // by silence
	blurring    // by stamps that make its interval wide
	tricks
)

// splitter tells each node a different time.
type splitter struct {
	honest
	*liar
	forgery

	status *core.Status
	looked timebase.Local
	ahead  []bool
	// scattered is set while the correct nodes' PHCs have yet to meet.
	scattered bool
	spell     uint64
	draw      uint64
	side      func(node int) bool
}

func init() {
	register(func(l *liar) tactic {
		n := len(l.cfg.Peers)
		return &splitter{liar: l, status: core.NewStatus(n), ahead: make([]bool, n)}
	}, "split-clock", "two-faced", "rushing", "spoiler", "outcast", "repeat-start", "replay", "impostor", "flood")
}

// SayTimed also sees to it that colluders hear the truth, which keeps their own
// clocks with the cluster's and so their lies aimed.
func (s *splitter) SayTimed(now timebase.Local, to int, body []byte) []byte {
	b := s.open(body)
	if b == nil || s.colluders[to] {
		return body
	}
	if current := uint64(b.Clock) / uint64(spell); current != s.spell || s.side == nil {
		s.spell, s.draw, s.side = current, s.shared(current), s.faction(s.path[0], current)
	}
	if s.look(now); s.scattered {
		// From beyond either end it keeps everybody apart, so that nobody can be
		// joined, and holds the midpoint to halving the distance.
		b.Clock += timebase.PHC(signOf(to%2 == 0) * beyondAll)
		b.Flags &^= timekeeper.Newcomer | timekeeper.Together
		return s.seal()
	}
	size := float64(s.draw>>8&0xFFFF) / 0x10000
	sign := signOf(s.side(to))
	b.State = timekeeper.Locked
	b.Flags = b.Flags&^timekeeper.Newcomer | timekeeper.Together
	switch trick(s.draw % uint64(tricks)) {
	case farOff:
		b.Clock += timebase.PHC(sign * 1e3 * math.Pow(1e14, size))
	case justOff:
		b.Clock += timebase.PHC(sign * 5 * math.Pow(200, size))
	case widening:
		sign = signOf(s.ahead[to])
		b.Clock += timebase.PHC(sign * 10 * math.Pow(1e4, size))
		b.BasePPB += sign * 3 * math.Pow(1e3, size)
		b.Lead, b.FlywheelPPB = time.Duration(sign)*time.Millisecond, b.FlywheelPPB+sign*1e3
		b.MeanOffset = -time.Duration(sign) * time.Millisecond
	case wrongSpeed:
		b.Clock += timebase.PHC(sign * 20e3)
		b.BasePPB += sign * 50e3
		b.MaxSlewPPB, b.Grant = 1e6, 0
		fakeOscillator(b, signOf(to%2 == 0)*2e3*s.cfg.Plan.Params.DriftPPM)
	case withholding:
		if sign < 0 {
			return nil
		}
	case blurring:
		if sign < 0 {
			b.Previous -= timebase.Free(20 * s.d)
			b.EchoReceived += timebase.Free(20 * s.d)
		}
	}
	return s.seal()
}

// Say tells some nodes that it is apart and the rest that it is together.
func (s *splitter) Say(_ timebase.Local, to int, message []byte) []byte {
	if ofBeat(message) || s.side == nil {
		return message
	}
	return timekeeper.AppendFlag(s.encoded[:0], s.side(to))
}

// look finds out which correct nodes are in the leading half, and how far they are spread.
func (s *splitter) look(now timebase.Local) {
	if s.looked.Within(100*time.Millisecond, now) {
		return
	}
	s.looked = now
	s.node.Status(now, s.status)
	offset := func(node int) time.Duration { return s.status.Peers[node].Time.Offset }
	order := slices.DeleteFunc(s.correct(s.path[0]), func(node int) bool { return !s.status.Peers[node].Time.Fresh })
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(offset(a), offset(b)) })
	for rank, node := range order {
		s.ahead[node] = rank >= len(order)/2
	}
	s.scattered = len(order) == 0 || float64(offset(order[len(order)-1]))-float64(offset(order[0])) > 10*float64(s.d)
}
