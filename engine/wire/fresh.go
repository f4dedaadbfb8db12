package wire

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// The link's timeouts, in units of d. A frame is fresh if it echoes one of ours
// from within the window. Within the window, marks stop replays; a mark
// outlives the window, and then expires, so that a corrupt one cannot shut a
// peer out for ever.
const (
	keepalive  = 16
	echoWindow = 52
	markExpiry = 56
	// handshake is the wait for a sweep (16d), a mark's expiry, the wait for a
	// keepalive (up to 20d), and three crossings, with room for drift.
	handshake = 100
)

// Handshake is how long links take to work again from any state. It adds to the
// beat's bound.
func Handshake(maxDelay time.Duration) time.Duration { return handshake * maxDelay }

// longAgo is the time of what has never happened.
const longAgo = timebase.Local(math.MinInt64)

// sweep forgets whatever claims to have happened after the given time. Merely
// ignoring it would let it come true, long after the link had recovered.
func (p *peer) sweep(after timebase.Local) {
	forget := func(at *timebase.Local) {
		if *at > after {
			*at = longAgo
		}
	}
	for lane := range p.marks {
		for slot := range p.marks[lane] {
			forget(&p.marks[lane][slot].at)
		}
	}
	for slot := range p.replies {
		forget(&p.replies[slot].newAt)
		forget(&p.replies[slot].oldAt)
	}
	forget(&p.controlAt)
	forget(&p.heardAt)
}

// mark is the newest frame taken on one lane from one boot of a peer.
type mark struct {
	boot uint64
	sent timebase.Local // on the peer's clock
	at   timebase.Local
}

// marks has room for a boot and the two before it, whose frames may still be fresh.
type marks [frame.Lanes][3]mark

// find returns the mark that a frame must pass and then replace, and the time up
// to which that boot's frames were taken. It returns nil if there is no room.
func (m *marks) find(now timebase.Local, expiry time.Duration, e *envelope) (slot *mark, taken timebase.Local) {
	for i := range m[e.lane] {
		switch candidate := &m[e.lane][i]; {
		case !candidate.at.Within(expiry, now):
			slot = candidate
		case candidate.boot == e.boot:
			return candidate, candidate.sent
		}
	}
	return slot, -1
}

// replies limits the answers to stale frames. Frames newer than any answered
// before have an allowance of their own, so that replaying recorded frames does
// not crowd out a peer that has just restarted.
type replies [4]struct {
	boot         uint64
	newest       timebase.Local
	newAt, oldAt timebase.Local
}

func (r *replies) allow(now timebase.Local, maxDelay time.Duration, e *envelope) bool {
	slot := &r[e.boot%uint64(len(r))]
	isNew := e.boot != slot.boot || e.sent > slot.newest || !slot.newAt.Within(markExpiry*maxDelay, now)
	switch {
	case isNew && !slot.newAt.Within(maxDelay, now):
		slot.boot, slot.newest, slot.newAt = e.boot, e.sent, now
	case !slot.oldAt.Within(maxDelay, now):
		slot.oldAt = now
	default:
		return false
	}
	return true
}
