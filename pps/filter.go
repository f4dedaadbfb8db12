package pps

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// verdict is what the filter makes of an edge.
type verdict uint8

const (
	unproven  verdict = iota // too new, stale, a glitch, or one of too many
	leading                  // the start of a pulse
	trailing                 // the end of one
	ambiguous                // high and low last about as long
)

const (
	// Two edges have the same phase if they are whole seconds apart, give or
	// take phaseTolerance for each of those seconds.
	phaseTolerance = time.Millisecond
	// Edges further apart than memory say nothing about each other.
	memory = 16 * time.Second
	// A pulse within halfMargin of half a second could be either half of the signal.
	halfMargin = 50 * time.Millisecond
	// loneEdges is how often one phase must recur, with no other, before it is
	// believed on an input that may stamp both edges.
	loneEdges = 3
	// It takes longer if another edge was seen once, as that may be the leading one.
	loneEdgesWithGlitch = 12
)

// filter finds the leading edges of a pulse that comes once a second. It goes by
// each edge's place in the second and never by its place in the sequence, since
// any edge may be missing.
type filter struct {
	risingOnly bool
	count      int
	recent     [16]seenEdge // the latest first
}

type seenEdge struct {
	at     timebase.PHC
	recurs bool // an earlier edge had the same phase
	paired bool // it closely followed another: the end of a narrow pulse
}

// company is what the remembered edges say about a new one.
type company struct {
	same   int  // how many have its phase
	narrow bool // some of those came in pairs
	crowd  int  // how many others came in the last second

	// The latest edge of another phase comes width after this one in the second.
	width time.Duration
	// sure is set if that edge recurs, and twoPhases if any other does.
	sure, twoPhases bool
}

func (f *filter) companyOf(at timebase.PHC) (c company) {
	for _, old := range f.recent[:f.count] {
		age := time.Duration(at - old.at)
		seconds := age.Round(time.Second)
		switch {
		case age > memory || age <= phaseTolerance:
		case (age - seconds).Abs() <= phaseTolerance*(seconds/time.Second):
			c.same++
			c.narrow = c.narrow || old.paired
		case !old.paired:
			if age < time.Second {
				c.crowd++
			}
			if c.width == 0 {
				c.width, c.sure = time.Second-age%time.Second, old.recurs
			}
			c.twoPhases = c.twoPhases || old.recurs
		}
	}
	return c
}

// add judges an edge. For a leading verdict it also returns the pulse's time.
func (f *filter) add(at timebase.PHC) (timebase.PHC, verdict) {
	previous := f.recent[0]
	if f.count > 0 && at <= previous.at {
		return 0, unproven
	}
	c := f.companyOf(at)
	paired := f.count > 0 && time.Duration(at-previous.at) <= phaseTolerance
	copy(f.recent[1:], f.recent[:])
	f.recent[0], f.count = seenEdge{at: at, recurs: c.same > 0, paired: paired}, min(f.count+1, len(f.recent))

	switch {
	case c.same == 0 || c.crowd > 1 || f.risingOnly && c.crowd > 0:
		return 0, unproven
	case f.risingOnly && paired:
		return 0, trailing // ringing on the cable
	case f.risingOnly:
		return at, leading
	case c.width == 0 && (c.narrow || paired):
		// Phase cannot tell a narrow pulse's edges apart, so it takes both to know the first.
		if paired && !previous.paired {
			return previous.at, leading
		}
		return 0, unproven
	case paired || c.narrow && !c.sure:
		return 0, unproven
	case c.width == 0 && c.same >= loneEdges, !c.twoPhases && c.same >= loneEdgesWithGlitch:
		return at, leading
	case !c.sure:
		return 0, unproven
	case c.width < time.Second/2-halfMargin:
		return at, leading
	case c.width > time.Second/2+halfMargin:
		return 0, trailing
	default:
		return 0, ambiguous
	}
}
