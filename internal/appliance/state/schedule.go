package state

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
)

const (
	// LookInterval is how often a node asks its Schedule, besides at each change of state.
	LookInterval = time.Second
	// The file is written often while the frequency is being learnt, and then seldom, to spare flash.
	shortestWait, longestWait = 15 * time.Second, 10 * time.Minute
)

// Schedule decides when the state is written.
type Schedule struct {
	last, wait time.Duration
}

// Due reports whether the current checkpoint is to replace the saved one, at
// some time on any steady clock. It takes it that this is then done.
func (s *Schedule) Due(now time.Duration, saved, current *timekeeper.Checkpoint) bool {
	switch {
	case current.Outdates(saved):
		s.wait = shortestWait
	case now-s.last >= s.wait && (current.HasTime || current.Promised == 0 && saved.Promised > 0):
		s.wait = min(max(2*s.wait, shortestWait), longestWait)
	default:
		return false
	}
	s.last = now
	return true
}
