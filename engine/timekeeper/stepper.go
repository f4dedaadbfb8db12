package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// referenceWait is how long the first lock is put off for the references:
	// once locked, the cluster can only approach them slowly.
	referenceWait = 10 * time.Second
	// stepBeyond is the distance from the references, in ns, that is too large to slew:
	// over half an hour at maxReferenceSlew.
	stepBeyond = 100 * millisecond
)

// stepper decides the cluster's steps to its references. A node that wants one
// stops promising holdover, and votes only when its promises have run out.
type stepper struct {
	// pulsed is set once this node has locked, and resumed if an earlier life had.
	// Then it is before the first lock again only if allRestarted may be so.
	pulsed, resumed, allRestarted bool
	gaveUp                        bool // waiting for the references
	// aligned is set once the clock has been put on them.
	aligned         bool
	wanting, voting bool
	stepped         stopwatch
}

// beforeFirstLock is about the cluster: a node that restarts into a locked one is past it.
func (st *stepper) beforeFirstLock(v view) bool {
	return !st.pulsed && (!st.resumed || st.allRestarted) && v.count(claimsBound) <= v.faults
}

// consider decides this node's vote. steady runs while it has been with the others.
func (st *stepper) consider(s *settings, now timebase.Local, v view, r *references, promised bool, steady *stopwatch) {
	far := math.Abs(r.offset) > stepBeyond
	st.wanting = r.following && (far && s.StepToReference || (far || !st.aligned) && st.beforeFirstLock(v))
	st.voting = st.wanting && !promised
	st.gaveUp = st.gaveUp || steady.past(referenceWait, now)
}

// awaits reports whether the first lock is to be put off.
func (st *stepper) awaits(s *settings, v view) bool {
	return s.holders > 0 && !st.aligned && !st.gaveUp && st.beforeFirstLock(v)
}

// votes outlasts the step, so that the slower nodes still see it.
func (st *stepper) votes(s *settings, now timebase.Local) bool {
	return st.voting || st.aligned && !st.pulsed || st.stepped.recent(2*s.fewExchanges, now)
}

// steps reports whether n−f nodes vote for the step, which is then to be made.
func (st *stepper) steps(s *settings, now timebase.Local, v view) bool {
	needed := v.quorum
	if st.resumed && !s.StepToReference {
		needed = s.Nodes // a member that has not restarted does not vote
	}
	if !st.voting || st.stepped.recent(2*s.fewExchanges, now) || 1+v.flagged(WantsStep) < needed {
		return false
	}
	st.aligned = true
	st.stepped.start(now)
	return true
}
