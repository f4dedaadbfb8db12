package device

import (
	"cmp"
	"time"
)

// Output describes the signal on the output pin.
type Output struct {
	Mode       string // pps, beat or none
	Pin        string // a name or number; empty picks one
	Period     time.Duration
	Width      time.Duration // 0 is the driver's own
	Phase      time.Duration
	CableDelay time.Duration
	Lead       time.Duration // from a beat to its edge; 0 picks one
	Limit      time.Duration // 0 picks one that suits the stamps
	Watch      Watch
}

// Watch describes a jumper that brings the output back to an input pin.
type Watch struct {
	Pin   string        // empty if there is none
	Delay time.Duration // from the output to its stamp
	Limit time.Duration // 0 picks one
}

const defaultWatchLimit = time.Microsecond

// Tolerance is how far from its place an edge may be stamped.
func (w Watch) Tolerance() time.Duration { return cmp.Or(w.Limit, defaultWatchLimit) }

// Reference describes the pulse on the input pin of a node that holds one.
type Reference struct {
	Pin        string
	CableDelay time.Duration
}
