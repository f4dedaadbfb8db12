package pps

import (
	"fmt"
	"math"
	"math/bits"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// A stamp may be lost now and then, and an edge that is absent misleads
	// nobody. So it takes this many missing among the last 16.
	mostMissing = 3
	// stampLatency is twice what the slowest driver takes to hand a stamp over.
	stampLatency = 500 * time.Millisecond
	noPeriod     = math.MinInt64
)

// train judges stamps against the signal that was asked for. It numbers the
// periods from that of the first rising edge.
type train struct {
	period, limit time.Duration
	risingOnly    bool

	first timebase.PHC
	// The latest periods that had a rising edge, and another edge.
	last, lastFall int64
	// high is how long after the rising edge the other one came.
	high time.Duration
	// A bit of seen is set for each of the periods up to counted that had its edge.
	counted int64
	seen    uint16
	// rested is set while the pin is taken to have been low before the start:
	// the level that a stop leaves is not known.
	rested, begun bool
}

func (t *train) begin(first timebase.PHC) {
	t.first, t.last, t.lastFall, t.high = first, noPeriod, noPeriod, 0
	t.counted, t.seen = -1, math.MaxUint16
	t.rested, t.begun = !t.begun, true
}

// resume starts afresh at now, after stamps may have been dropped.
func (t *train) resume(now timebase.PHC) {
	n, _ := t.place(now)
	t.last, t.counted, t.seen = n, n, math.MaxUint16
}

// place returns the period that an instant lies in, and how far into it. A
// period begins one limit before its edge is due.
func (t *train) place(at timebase.PHC) (n int64, into time.Duration) {
	since := time.Duration(at-t.first) + t.limit
	n, into = int64(since/t.period), since%t.period
	if into < 0 {
		n, into = n-1, into+t.period
	}
	return n, into - t.limit
}

// add takes a stamp, and says what is wrong with it, if anything.
func (t *train) add(at timebase.PHC) (fault string) {
	n, into := t.place(at)
	if into <= t.limit {
		// A second stamp in the same place is ringing, or the end of a narrow pulse.
		t.last = max(t.last, n)
		if t.count(n); t.counted-n < 16 {
			t.seen |= 1 << (t.counted - n)
		}
		return ""
	}
	halfway := (into - t.period/2).Abs() <= t.limit
	if halfway && t.last == noPeriod && (t.risingOnly || t.rested) {
		return "the first edge came half a period from its place, as with the wrong polarity"
	}
	if !t.risingOnly && t.mayFall(n, into) {
		t.lastFall = n
		return ""
	}
	if into > t.period/2 {
		into -= t.period
	}
	return fmt.Sprintf("an edge came %v from where one was due, and the limit is %v", into, t.limit)
}

// mayFall reports whether a stamp can be the one falling edge of its period.
func (t *train) mayFall(n int64, into time.Duration) bool {
	switch {
	case t.last == noPeriod:
		return n < 0 && t.lastFall == noPeriod // the pin was high when it was armed
	case n <= t.lastFall:
		return false
	case n == t.last:
		t.high = into
		return true
	}
	return t.high != 0 && (into-t.high).Abs() <= 2*t.limit // its rising edge's stamp was lost
}

func (t *train) count(n int64) {
	if n > t.counted {
		t.seen, t.counted = t.seen<<(n-t.counted), n
	}
}

// missing says what is wrong if too many edges are overdue.
func (t *train) missing(now timebase.PHC) (fault string) {
	n, _ := t.place(now - timebase.PHC(stampLatency))
	t.count(n)
	switch absent := bits.OnesCount16(^t.seen); {
	case absent < mostMissing:
		return ""
	case t.last == noPeriod:
		return "no edge came back (is the jumper on?)"
	default:
		return fmt.Sprintf("%d of the last 16 edges did not come back", absent)
	}
}
