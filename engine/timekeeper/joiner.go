package timekeeper

import (
	"slices"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// flagMessage is the kind of the message that carries a latched flag.
const flagMessage = frame.FirstTimeKind

// flag is where a node stands among the others.
type flag uint8

const (
	// unsure has too few narrow estimates to tell.
	unsure flag = iota
	// apart has proof that more than f clocks are beyond the window.
	apart
	// together has n−f narrow estimates and no such proof. It needs no proof that
	// n−f clocks are near, which a liar could withhold. Once the correct nodes
	// measure each other, each together one has all but f of them within its
	// window; two such sets overlap, so together nodes are within two windows.
	together
)

// AppendFlag adds to dst the message by which a node says that it is apart, or else together.
func AppendFlag(dst []byte, isApart bool) []byte {
	if isApart {
		return append(dst, flagMessage, byte(apart))
	}
	return append(dst, flagMessage, byte(together))
}

// joiner decides the moves that bring clocks together from afar: join and reset.
type joiner struct {
	standing flag
	// newcomer is set until the node has had time to look for the cluster.
	newcomer bool
	// quorate runs while a quorum is in view, and steady while together.
	quorate, steady stopwatch
	// holdOff runs after a move that all make at once, until the peers have told of theirs.
	holdOff stopwatch

	// At the current run's first tick, free-running time read readAt, and the
	// clocks in view lay between earliest and latest.
	hasReading       bool
	readAt           timebase.Free
	earliest, latest float64
}

func stand(s *settings, v view) flag {
	switch {
	case v.beyond(s.window) > v.faults:
		return apart
	case claimsBound(v.own()) || v.count(func(c *candidate) bool { return c.error <= s.window/2 }) >= v.quorum:
		return together
	default:
		return unsure
	}
}

func (j *joiner) takeStand(s *settings, now timebase.Local, v view) {
	j.standing = stand(s, v)
	j.quorate.keep(v.quorate(), now)
	j.steady.keep(j.standing == together, now)
	if claimsBound(v.own()) || j.quorate.past(2*s.fewExchanges, now) {
		j.newcomer = false
	}
}

func (j *joiner) holdingOff(s *settings, now timebase.Local) bool {
	return j.holdOff.recent(s.fewExchanges, now)
}

// moved is for a move that everybody makes at once.
func (j *joiner) moved(now timebase.Local) {
	j.holdOff.start(now)
	j.steady = stopwatch{}
}

// joinEarly joins by the flags in the timed frames, which needs no beat. A liar
// can defeat it, but not mislead it.
func (j *joiner) joinEarly(s *settings, v view) (shift float64, ok bool) {
	switch {
	case j.standing == apart:
		return join(s, v, func(c *candidate) bool { return c.flags&Together != 0 })
	case j.newcomer && v.faults == 0:
		// Nothing is trimmed, so a newcomer would pull the others halfway.
		return join(s, v, claimsBound)
	default:
		return 0, false
	}
}

// joinSpread is how many windows apart the vouching peers may seem: two between
// together nodes, and half of one for the error of each estimate.
const joinSpread = 3

// join finds more than f vouching peers that agree, if there are such. One of
// them is correct, so the move ends near a correct clock.
func join(s *settings, v view, vouches func(*candidate) bool) (shift float64, ok bool) {
	offsets, peers := v.scratch[:0], v.peers()
	for i := range peers {
		if vouches(&peers[i]) && peers[i].error <= s.window/2 {
			offsets = append(offsets, peers[i].offset)
		}
	}
	slices.Sort(offsets)
	var first, most int
	for i, j := 0, 0; j < len(offsets); j++ {
		for offsets[j]-offsets[i] > joinSpread*s.window {
			i++
		}
		if j-i+1 > most {
			first, most = i, j-i+1
		}
	}
	if most <= v.faults {
		return 0, false
	}
	if shift = offsets[first+most/2]; v.quorate() {
		low, high := v.trimmed(offsetOf)
		shift = min(max(shift, low), high)
	}
	return shift, true
}

// read notes the clocks at a run's first tick, when ours shows reading.
func (j *joiner) read(v view, free timebase.Free, reading timebase.PHC) {
	offsets := v.sorted(offsetOf)
	j.hasReading, j.readAt = true, free
	j.earliest, j.latest = float64(reading)+offsets[0], float64(reading)+offsets[len(offsets)-1]
}

// reset returns the clock that the riders agreed on, unless there is no call for it.
func (j *joiner) reset(s *settings, v view, value int64) (agreed line, ok bool) {
	// A run that began before the beat was in step can decide anything.
	if !inRange(value) || !between(float64(value), j.earliest-s.window, j.latest+s.window) {
		return line{}, false
	}
	// The clocks may have met while the riders were under way.
	if v.quorate() && v.ofQuorum(distanceOf) <= s.window {
		return line{}, false
	}
	return line{at: j.readAt, reading: timebase.PHC(value), rate: v.own().base}, true
}
