package xdp

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// route is how a timed frame leaves and who stamps it.
type route uint32

const (
	byUser    route = iota // AF_PACKET, after a look at the clock
	byKernel               // AF_PACKET, stamped in the driver
	byNIC                  // AF_PACKET, stamped in hardware
	byNICRing              // AF_XDP in zero-copy mode, stamped in hardware
)

// evidence is how many frames in a row must lack a stamp before a way of getting
// them is given up.
const evidence = 16

// tally counts the frames that the NIC should stamp, and those that it did.
type tally struct {
	frames, stamped atomic.Uint64
	// The counts when the last verdict was reached.
	judgedFrames, judgedStamped uint64
}

func (t *tally) restart() { t.judgedFrames, t.judgedStamped = t.frames.Load(), t.stamped.Load() }

// verdict says whether stamps have come lately, once there are enough frames to tell.
func (t *tally) verdict() (works, known bool) {
	if t.frames.Load()-t.judgedFrames < evidence {
		return false, false
	}
	works = t.stamped.Load() != t.judgedStamped
	t.restart()
	return works, true
}

// stamper decides which stamps a link uses. A NIC's promises count for nothing
// until its stamps come. While it uses software stamps on a NIC that was set to
// stamp, it keeps asking for both, and so goes back to hardware by itself.
type stamper struct {
	// ptpOnly is fixed by Open, since the node then picks its frames' shape.
	ptpOnly bool
	// The loop's thread reads and counts here.
	route  atomic.Uint32
	tx, rx tally

	lock   sync.Mutex
	system system
	filter filter // nil unless it is the XDP program

	software   route // byKernel, or byUser if the driver makes no stamps
	softwareRx timebase.Source
	unused     string // why the NIC was not set to stamp; empty if it was

	// A bond's stamps are its active member's. While that has another clock than
	// the node's, they are foreign.
	clock           int
	bonded, foreign bool

	untried          bool // there was no carrier for the trial
	txRing, rxRing   bool // hardware stamps are expected through AF_XDP
	txWorks, rxWorks bool
	narrowed         int // times that another program took away stamps that we need
}

// sending counts a timed frame, and says how to send it.
func (s *stamper) sending(f []byte) route {
	if !s.ptpOnly || isEvent(f) {
		s.tx.frames.Add(1)
	}
	return route(s.route.Load())
}

// received counts a timed frame, and reports whether to use its hardware stamp.
func (s *stamper) received(f []byte, stamped bool) bool {
	if stamped {
		s.rx.stamped.Add(1)
	}
	if !s.ptpOnly || isEvent(f) {
		s.rx.frames.Add(1)
	}
	return stamped && route(s.route.Load()) >= byNIC
}

func (s *stamper) hardware() bool { return s.unused == "" && !s.foreign && s.txWorks && s.rxWorks }

// apply tells the loop and the program what has been decided.
func (s *stamper) apply() error {
	next, pass := s.software, s.softwareRx == timebase.Kernel
	switch {
	case s.hardware() && s.txRing:
		next, pass = byNICRing, !s.rxRing
	case s.hardware():
		next, pass = byNIC, !s.rxRing
	case s.unused == "":
		pass = true // only the socket gets both kinds of stamp
	}
	s.route.Store(uint32(next))
	if s.filter == nil {
		return nil
	}
	return s.filter.PassTimed(pass)
}

// check repairs the NIC's setting, weighs the stamps since the last time, and
// returns what is wrong.
func (s *stamper) check(carrier bool) (problems []string) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.unused != "" {
		return nil
	}
	repaired := false
	s.foreign = s.bonded && s.system.clockIndex() != s.clock
	if config, err := s.system.stamping(); err == nil && !s.foreign && !s.suffices(config) {
		s.narrowed++
		if _, err := s.widen(); err != nil {
			problems = append(problems, fmt.Sprintf("hardware stamping cannot be turned on again: %v", err))
		} else {
			repaired = true
		}
	}
	if s.narrowed > 0 {
		problems = append(problems, fmt.Sprintf("another program or a reset narrowed the NIC's stamping (count: %d); "+
			"for ptp4l, set `hwts_filter full`", s.narrowed))
	}
	if repaired || !carrier || s.foreign {
		s.tx.restart()
		s.rx.restart()
	}
	weigh(&s.tx, &s.txRing, &s.txWorks)
	weigh(&s.rx, &s.rxRing, &s.rxWorks)
	if err := s.apply(); err != nil {
		problems = append(problems, fmt.Sprintf("the XDP program cannot be told where timed frames go: %v; restart the node", err))
	}
	if !s.hardware() {
		problems = append(problems, s.missing()+", so software stamps are in use; see docs/manual/network.md")
	}
	return problems
}

// weigh gives up AF_XDP as the way to one direction's stamps, and then the NIC.
func weigh(t *tally, ring, works *bool) {
	came, known := t.verdict()
	switch {
	case !known:
	case !came && *ring && *works:
		*ring = false
	default:
		*works = came
	}
}

func (s *stamper) missing() string {
	if s.foreign {
		return fmt.Sprintf("the bond's active member is not the NIC with /dev/ptp%d", s.clock)
	}
	if !s.txWorks {
		return "the NIC accepts the setting but stamps no frame that it sends"
	}
	return "the NIC accepts the setting but stamps no frame that it receives"
}

func (s *stamper) describe() (source timebase.Source, why string, ptpShape bool) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.hardware() {
		why = fmt.Sprintf("the NIC stamps timed frames: sent by %s, received by %s", stampWay(s.txRing), stampWay(s.rxRing))
		if s.untried && s.tx.stamped.Load() == 0 {
			why += " (not tried, for want of a carrier)"
		} else if s.rx.stamped.Load() == 0 {
			why += " (none received yet)"
		}
		return timebase.Hardware, why, s.ptpOnly
	}
	source, why = s.softwareRx, s.unused
	if why == "" {
		source, why = timebase.Kernel, s.missing()
	}
	if s.software == byUser {
		source, why = timebase.User, why+"; the driver makes no software transmit stamps either"
	}
	return source, why, s.ptpOnly
}
