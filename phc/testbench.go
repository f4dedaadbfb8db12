package phc

import (
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// TestBench surrounds a software clock in a file: an oscilloscope on its
// output, a signal source on its input, and a way to upset it. Whatever happens
// to the process that steers the clock, no method waits or sees a half-made
// change. All but Close may be called from any goroutine.
//
// The clock remembers its last 8,000 changes: eight minutes at 16 a second.
type TestBench struct {
	journal *journal
}

// Edge is a rising edge on the output pin.
type Edge struct {
	Host     timebase.Host // the first nanosecond at which the clock read PHC or more
	PHC      timebase.PHC
	Periodic bool // false for a single edge
}

// Pulse is a signal with one rising edge a second. The zero value has none.
type Pulse struct {
	At timebase.Host // one of its edges; there are none before it
	// LatePPB is how many nanoseconds each of its seconds is longer than the host's.
	LatePPB float64
}

// after returns the first edge later than h.
func (p Pulse) after(h timebase.Host) timebase.Host {
	for n := max(0, int64(float64(h-p.At)/(1e9+p.LatePPB))); ; n++ {
		if edge := p.At + timebase.Host(n*1e9+int64(math.Round(float64(n)*p.LatePPB))); edge > h {
			return edge
		}
	}
}

// NewTestBench makes a software clock in a new file, for Options.File. It starts at
// the host's system clock, which is UTC, plus offset.
func NewTestBench(path string, oscillator Oscillator, offset time.Duration) (*TestBench, error) {
	if err := oscillator.check(); err != nil {
		return nil, err
	}
	if err := createJournal(path, oscillator, offset); err != nil {
		return nil, fmt.Errorf("clock file %s: %w", path, err)
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	j, err := mapJournal(file)
	if err != nil {
		return nil, err
	}
	return &TestBench{journal: j}, nil
}

// Oscillator returns the clock's oscillator.
func (b *TestBench) Oscillator() Oscillator { return b.journal.header.Oscillator }

// At returns the clock's reading at a recent host time.
func (b *TestBench) At(h timebase.Host) (timebase.PHC, error) {
	s, _, err := b.journal.observe()
	if err == nil {
		s, err = b.journal.at(s, h)
	}
	return b.journal.read(&s, h), err
}

// Edges returns, in order, the edges later than after, up to the present, which
// it returns as until. Passing that to the next call gives each edge exactly once.
func (b *TestBench) Edges(after timebase.Host) (edges []Edge, until timebase.Host, err error) {
	s, until, err := b.journal.observe()
	for end := until; err == nil; {
		edges = b.appendEdges(edges, &s, max(s.From, after), end)
		if s.From <= after || s.Previous == 0 {
			slices.Reverse(edges)
			return edges, until, nil
		}
		end = s.From
		s, err = b.journal.at(s, end-1)
	}
	return nil, until, err
}

// appendEdges adds the edges that one segment makes in (from, to], latest first.
func (b *TestBench) appendEdges(edges []Edge, s *segment, from, to timebase.Host) []Edge {
	if s.Start == 0 && s.Period == 0 {
		return edges
	}
	read := func(h timebase.Host) int64 { return int64(b.journal.read(s, h)) }
	low, high := timebase.PHC(read(from)), timebase.PHC(read(to))
	t := s.Start
	if s.Period > 0 {
		t = high - timebase.PHC(modulo(int64(high-s.Start), s.Period))
	}
	for ; t > low && t <= high && t >= s.Start; t -= timebase.PHC(max(s.Period, 1)) {
		edges = append(edges, Edge{Host: firstReaching(to, int64(t), read), PHC: t, Periodic: s.Period > 0})
	}
	return edges
}

// Jump moves the clock behind its owner's back. A running output follows it.
func (b *TestBench) Jump(delta time.Duration) error { return b.journal.step(delta) }

// Reset does what a link reset does to a NIC: the clock jumps, and loses its
// frequency and its output.
func (b *TestBench) Reset(delta time.Duration) error {
	_, err := b.journal.change(func(s segment) segment {
		s.Time += timebase.PHC(delta)
		s.PPB, s.Start, s.Period = 0, 0, 0
		s.Resets++
		return s
	})
	return err
}

// SetPulse connects a signal to the input pin.
func (b *TestBench) SetPulse(p Pulse) error {
	if math.IsNaN(p.LatePPB) || math.Abs(p.LatePPB) > 1e8 {
		return fmt.Errorf("a pulse that is %g ppb late is not one a second; stay within ±1e8", p.LatePPB)
	}
	_, err := b.journal.change(func(s segment) segment {
		s.Pulse = p
		return s
	})
	return err
}

// SetSystemError makes the clock's owner see the system clock as ahead by this much.
func (b *TestBench) SetSystemError(ahead time.Duration) error {
	_, err := b.journal.change(func(s segment) segment {
		s.SystemError = int64(ahead)
		return s
	})
	return err
}

// Close lets go of the file, and leaves it in place.
func (b *TestBench) Close() error { return b.journal.unmap() }
