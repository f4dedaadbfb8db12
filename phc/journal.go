package phc

import (
	"errors"
	"math"
	"sync/atomic"
	"unsafe"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// segment is the whole state of a software clock, from one change to the next.
// It is stored word by word, so every field is eight bytes wide.
type segment struct {
	Previous uint64 // the number of the segment before; 0 for none
	From     timebase.Host
	// The clock read Time and a Fraction of a nanosecond when the oscillator read Local.
	Local    timebase.Local
	Time     timebase.PHC
	Fraction float64
	PPB      float64
	Resets   uint64

	// With a Period, edges fall at Start and every Period after. Without, a
	// non-zero Start is a single edge.
	Start  timebase.PHC
	Period int64

	SystemError int64
	Pulse       Pulse
}

const (
	segmentWords = unsafe.Sizeof(segment{}) / 8
	journalSlots = 8192
	sealBits     = 24
)

// journal is the recent history of a software clock, in memory that several
// processes may share. It has no lock, since any of them may be frozen or killed
// at any instant: a writer fills a slot of its own, then publishes it with one
// compare-and-swap.
//
// History must not change once it has been seen. So a reader seals it by
// changing head, and a writer that chose its time before that has to start again.
type journal struct {
	header header
	head   atomic.Uint64 // the latest segment's number, above sealBits of a counter
	issued atomic.Uint64 // the last number given to a writer
	slots  [journalSlots]struct {
		number atomic.Uint64
		words  [segmentWords]atomic.Uint64
	}
}

// header never changes after the file is made.
type header struct {
	Magic      [16]byte
	Version    uint64
	Boot       [40]byte // host times mean nothing after a reboot
	Oscillator Oscillator
}

var (
	errForgotten = errors.New("the software clock no longer remembers that time; look more often")
	errDamaged   = errors.New("the software clock's file is damaged; remove it to start a new clock")
)

// load copies a segment, unless its slot has been reused.
func (j *journal) load(number uint64) (s segment, ok bool) {
	slot := &j.slots[number%journalSlots]
	if number == 0 || slot.number.Load() != number {
		return s, false
	}
	words := (*[segmentWords]uint64)(unsafe.Pointer(&s))
	for i := range words {
		words[i] = slot.words[i].Load()
	}
	return s, slot.number.Load() == number
}

func (j *journal) store(number uint64, s *segment) {
	slot := &j.slots[number%journalSlots]
	slot.number.Store(0)
	for i, word := range (*[segmentWords]uint64)(unsafe.Pointer(s)) {
		slot.words[i].Store(word)
	}
	slot.number.Store(number)
}

// latest returns the head and its segment.
func (j *journal) latest() (uint64, segment, error) {
	for {
		head := j.head.Load()
		if s, ok := j.load(head >> sealBits); ok {
			return head, s, nil
		}
		if j.head.Load() == head {
			return 0, segment{}, errDamaged
		}
	}
}

// observe returns the present state and time, and makes history up to then final.
func (j *journal) observe() (segment, timebase.Host, error) {
	const counter = 1<<sealBits - 1
	for {
		head, s, err := j.latest()
		now := hostclock.Now()
		if err != nil || j.head.CompareAndSwap(head, head&^counter|(head+1)&counter) {
			return s, now, err
		}
	}
}

// change starts a new segment now, and returns that time. It may call edit more than once.
func (j *journal) change(edit func(segment) segment) (timebase.Host, error) {
	number := j.issued.Add(1)
	for {
		head, s, err := j.latest()
		if err != nil {
			return 0, err
		}
		s.Previous, s.From = head>>sealBits, hostclock.Now()
		local := j.header.Oscillator.Local(s.From)
		s.Time, s.Fraction = s.exactly(local)
		s.Local = local
		if s.Period == 0 && s.Start <= s.Time {
			s.Start = 0 // it has fired, and a step back must not fire it again
		}
		s = edit(s)
		j.store(number, &s)
		if j.head.CompareAndSwap(head, number<<sealBits) {
			return s.From, nil
		}
	}
}

// at walks back from s to the segment that was in force at h.
func (j *journal) at(s segment, h timebase.Host) (segment, error) {
	for steps := 0; s.From > h && s.Previous != 0; steps++ {
		var ok bool
		if s, ok = j.load(s.Previous); !ok || steps == journalSlots {
			return s, errForgotten
		}
	}
	return s, nil
}

// read returns the clock's reading at h, under the segment s.
func (j *journal) read(s *segment, h timebase.Host) timebase.PHC {
	t, _ := s.exactly(j.header.Oscillator.Local(h))
	return t
}

func (s *segment) exactly(local timebase.Local) (t timebase.PHC, fraction float64) {
	elapsed := local - s.Local
	gain := s.Fraction + float64(elapsed)*s.PPB*1e-9
	whole := math.Floor(gain)
	return s.Time + timebase.PHC(elapsed) + timebase.PHC(whole), gain - whole
}
