package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Checkpoint is what lets a node resume after a restart, and keep the promises
// that it had made. Its zero value is a first start.
type Checkpoint struct {
	// Promised is for how long after the start a member may still rely on this node.
	// Anchored is set if that includes its staying by its flywheel.
	Promised time.Duration
	Anchored bool

	// HasTime is set if the PHC held the cluster's time. It read Time at the local
	// time At, and gained RatePPB on local time. It must be cleared if local time
	// has started anew since, or if the clock is another.
	HasTime bool
	At      timebase.Local
	Time    timebase.PHC
	RatePPB float64
	// Following is set if the PHC was following the agreed clock closely. It must be
	// cleared if the clock may have been reset since, and set again almost right.
	Following bool

	// The flywheel's rate, as learnt over Learnt, and what it was calibrated to.
	FlywheelPPB, CalibratedPPB float64
	Learnt                     time.Duration
}

const (
	// A PHC that ran on is where the checkpoint expects it: within resumeSlack ns, and
	// resumeDrift ppb of the time since. That is for the two oscillators' wander, and
	// for a slew to the references.
	resumeSlack, resumeDrift = 200 * microsecond, 2 * maxReferenceSlew
	// checkpointTime is how long the host may take to save one that Outdates the
	// last: until it next looks, and then to write.
	checkpointTime = 1200 * time.Millisecond
	// After longestPause the system clock is the better guess: resumeDrift then allows over a second.
	longestPause = 4 * time.Hour
	// followingSlack, in ppb, is how far from its flywheel's rate a following PHC can be set:
	// the fastest slew to the references, and as much again to spare.
	followingSlack = 2 * maxReferenceSlew
	// A promise that grows by one part in promiseGrowthParts is saved at once. Grants
	// vary a little from round to round, which must not cost a write each time.
	promiseGrowthParts = 8
)

// ranOn reports whether the PHC has kept the checkpoint's time.
func (c *Checkpoint) ranOn(r *device.Report) bool {
	if !c.HasTime || !inRange(c.Time) || !c.At.Within(longestPause, r.Local) {
		return false
	}
	pause := r.Local - c.At
	residual := float64(int64(r.PHC-c.Time)-int64(pause)) - c.RatePPB*seconds(pause)
	return within(residual, resumeSlack+resumeDrift*seconds(pause)) && within(r.FrequencyPPB-c.FlywheelPPB, followingSlack)
}

// stayedAnchored reports whether the PHC, left at its last frequency, has also stayed by the flywheel.
func (c *Checkpoint) stayedAnchored(r *device.Report, e *envelope) bool {
	pause := seconds(r.Local - c.At)
	return math.Abs(r.FrequencyPPB-c.FlywheelPPB)*pause <= e.slack/2+e.creep*pause
}

// Outdates reports whether c must replace an older checkpoint at once, because a
// restart from that one could break a promise or lose the time.
func (c *Checkpoint) Outdates(older *Checkpoint) bool {
	return c.HasTime != older.HasTime || c.Following != older.Following || c.Anchored && !older.Anchored ||
		c.Promised > older.Promised+older.Promised/promiseGrowthParts
}
