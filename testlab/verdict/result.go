package verdict

import (
	"fmt"
	"time"
)

// Check names a promise.
type Check string

// The promises.
const (
	BeatSkew   Check = "beat-skew"   // correct nodes beat within 2d, and none is left out
	BeatPeriod Check = "beat-period" // the period is within the plan's bounds
	InStep     Check = "in-step"     // in step by the bound, and within the scenario's limit
	Rejoin     Check = "rejoin"      // a node that comes back is soon with the rest
	BeatEdge   Check = "beat-edge"   // in output mode beat, one edge follows each beat

	Lock        Check = "lock"         // every correct node locks and puts out edges
	NoStep      Check = "no-step"      // a locked clock is never stepped
	MissingEdge Check = "missing-edge" // a locked node leaves no second out
	ExtraEdge   Check = "extra-edge"   // nor puts one in
	WrongEdge   Check = "wrong-edge"   // no pin is past the error limit or its bound, or runs when it may not
	Backwards   Check = "backwards"    // a locked clock never runs backwards
	HonestBound Check = "honest-bound" // two clocks are within the larger of their bounds
	Together    Check = "together"     // clocks meet soon after the beat, between their readings
	Rate        Check = "rate"         // the common rate is within the oscillators' range
	Reference   Check = "reference"    // the agreed time follows the honest references
	Precision   Check = "precision"    // PPS skew is within the scenario's limits

	Evidence Check = "evidence" // the run showed enough to be judged
)

// Failure is the first breach of one promise.
type Failure struct {
	Check  Check         `json:"check"`
	At     time.Duration `json:"at_ns"`
	Detail string        `json:"detail"`
	Count  int           `json:"count"` // breaches of this promise in the run

	doubt bool // a longer run may lift it
}

func (f Failure) String() string {
	text := fmt.Sprintf("%s at %v: %s", f.Check, f.At.Round(time.Millisecond), f.Detail)
	if f.Count > 1 {
		text += fmt.Sprintf(" (and %d more)", f.Count-1)
	}
	return text
}

// Result is the verdict on one run.
type Result struct {
	Failures []Failure
	// Done is set once running on would add nothing: the timeline is over, and
	// the cluster has been in step for ten beats and locked for long enough to
	// measure; or a promise is broken for good.
	Done bool

	Beat Beat
	Time Time

	waiting bool
}

// OK reports whether every promise held.
func (r *Result) OK() bool { return len(r.Failures) == 0 }

// Broke reports whether one promise was broken.
func (r *Result) Broke(check Check) bool {
	for _, f := range r.Failures {
		if f.Check == check {
			return true
		}
	}
	return false
}

// Beat is what was measured of the beat while it was in step.
type Beat struct {
	Rounds               []Skew
	MaxSkew              time.Duration
	PeriodMin, PeriodMax time.Duration
	// Recoveries has one entry for each disturbance of the whole cluster; the
	// first is the start.
	Recoveries []Recovery
	Rejoins    []Return
	// Excused counts the times that the beat fell out of step in a Stall.
	Excused int
}

// Skew is the distance between the first and the last correct node in one beat or second.
type Skew struct {
	At, Skew time.Duration
}

// Recovery is the way back from one disturbance.
type Recovery struct {
	Cause string
	From  time.Duration // the disturbance's end
	// Took is the time until the first beat in step. Without Recovered, it is
	// the time until the next disturbance or the run's end.
	Took      time.Duration
	Recovered bool
}

// Return is one node's way back to a cluster that kept step.
type Return struct {
	Node       int
	From, Took time.Duration
	Missed     int // the beats of the others in between
}

// Time is what was measured of the clocks and their pins.
type Time struct {
	// Seconds has the skew of each second after the first 10 s of lock.
	Seconds                   []Skew
	SkewRMS, SkewP99, SkewMax time.Duration //nolint:staticcheck // RMS is no unit of time
	// FirstEdge is when the last correct node put out its first edge; 0 if one never did.
	// After a scrambled start, edges count from when the clocks must have met.
	FirstEdge time.Duration
	// Together is the longest time from the beat's return until the clocks met.
	Together time.Duration
	// MedianBound is the typical reported bound, and BoundUse the greatest share
	// of a reported bound that the true distance took up.
	MedianBound time.Duration
	BoundUse    float64
	// RatePPM is the agreed time's gain on the true time, over the last quarter
	// of the run, and ReferenceOffset its greatest distance from it there.
	RatePPM         float64
	ReferenceOffset time.Duration
	// Outages counts the times that more than f nodes were out at once, so that
	// the rest were free to go quiet.
	Outages int
}

func (r *Result) fail(check Check, at time.Duration, format string, args ...any) {
	for i := range r.Failures {
		if r.Failures[i].Check == check {
			r.Failures[i].Count++
			return
		}
	}
	r.Failures = append(r.Failures, Failure{Check: check, At: at, Detail: fmt.Sprintf(format, args...), Count: 1})
}

// doubt fails a run that ends here, but lets one that can go on do so.
func (r *Result) doubt(check Check, at time.Duration, format string, args ...any) {
	r.waiting = true
	if !r.Broke(check) {
		r.fail(check, at, format, args...)
		r.Failures[len(r.Failures)-1].doubt = true
	}
}

func (r *Result) waitUnless(enough bool) { r.waiting = r.waiting || !enough }
