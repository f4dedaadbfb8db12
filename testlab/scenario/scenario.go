// Package scenario describes one trial of a cluster: its nodes, clocks and
// links, what befalls them, and the limits that must hold. The simulator and
// the lab run the same description. It starts nothing itself.
package scenario

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/testlab/recording"
)

// MaxNodes is the largest cluster that a scenario may describe.
const MaxNodes = 256

// Scenario is one trial. Start from New, and run what Resolve makes of it.
type Scenario struct {
	Name, Description string

	Nodes, Faults int
	MaxDelay      time.Duration
	DriftPPM      float64
	Consensus     consensus.Kind
	Period        time.Duration // the shortest beat period; 0 is as fast as possible
	NoQuickStart  bool
	ExchangeRate  int
	Output        timekeeper.Output
	// ErrorLimit is the error bound beyond which pins go quiet; 0 leaves it to the nodes.
	ErrorLimit time.Duration
	// MaxAsymmetry and MaxHoldover are as in the cluster file; 0 leaves them out.
	MaxAsymmetry, MaxHoldover time.Duration
	// Timestamps is read by the simulator alone: the lab has what its kernel gives.
	Timestamps Timestamps

	// Byzantine nodes run Attack from the start. Resolve picks Liars at random
	// unless they are given.
	Byzantine int
	Liars     []int
	Attack    string

	Start Start
	// Duration is the length of the run; 0 runs until the verdict is in.
	Duration time.Duration

	Clocks      Clocks
	Temperature Temperature
	Ports       Ports
	Link        Link   // between any two nodes
	Paths       []Path // exceptions to Link
	References  References
	Timeline    []Event
	Chaos       Chaos
	Limits      Limits

	// Seed is what Resolve drew from.
	Seed uint64

	loaded *Scenario // as Load read it
}

// Start is the state in which a run begins.
type Start string

// The ways to begin.
const (
	Cold      Start = "cold"
	Scrambled Start = "scrambled"
)

// Timestamps is the quality of simulated stamps.
type Timestamps string

// The qualities.
const (
	Hardware Timestamps = "hardware"
	Software Timestamps = "software"
)

// Clocks describes the oscillators and what they read at the start.
type Clocks struct {
	// Spread is how far each PHC may start from the true time. A scrambled start
	// ignores it, and draws at every scale up to years.
	Spread time.Duration
	// SystemSpread is how far each system clock may be from SystemError, which
	// is the error that all share but the holders of references.
	SystemSpread, SystemError time.Duration
	// These are the Model of every clock that has none of its own, and Use sets
	// them together. Node 0 has all of SlopePPB, and the last node a fifth.
	Oscillator          timekeeper.Oscillator
	WanderPPB, SlopePPB float64
	// Trace is added to every clock that has none of its own, each from another
	// row. The model is added too, so one that only declares has no walk or slope.
	Trace *recording.Clock
	// Each fixes single clocks. After Resolve it has every node's, in order.
	Each []Clock
}

// Clock is one node's oscillator and clocks.
type Clock struct {
	Node     int
	DriftPPM float64
	// Offset and SystemOffset are the PHC and the system clock less the true time.
	Offset, SystemOffset time.Duration
	// Model replaces that of Clocks, unless it is nil.
	Model *Model
	// Trace replaces that of Clocks, unless it is nil. The run starts at TraceFrom
	// in it, which Resolve draws for the trace of Clocks.
	Trace     *recording.Clock
	TraceFrom time.Duration
}

// Link is the wire between two nodes. The zero value is a plain switch.
type Link struct {
	Delay  time.Duration // added one way
	Jitter time.Duration // each frame takes up to this much more
	// Asymmetry is added from the lower-numbered node to the higher only.
	Asymmetry time.Duration
	Loss      float64 // the share of frames lost
	// Trace adds its next row to each timed frame's delay.
	Trace *recording.Delays
}

// Path is the link between nodes A and B.
type Path struct {
	A, B int
	Link
	// TraceBack replaces Trace from B to A, unless it is nil.
	TraceBack *recording.Delays
}

// References is the cluster's outside time.
type References struct {
	Holders []Reference
	// Drawn has Resolve pick this many holders of an honest pulse instead, the
	// liars first, and set Faults as high as they allow.
	Drawn  int
	Faults int // how many may be wrong
	// Step allows an agreed step to the reference after the first lock.
	Step bool
}

// Reference is one node's receiver. From the time From, it reads ahead of the
// true time by Offset, and gains RampPPB.
type Reference struct {
	Node    int
	Kind    timekeeper.ReferenceKind
	From    time.Duration
	Offset  time.Duration
	RampPPB float64
	// Trace is the error of each pulse, which Error leaves out.
	Trace *recording.Pulses
}

// Error returns the reference less the true time, at a time of the run.
func (r Reference) Error(at time.Duration) time.Duration {
	if at < r.From {
		return 0
	}
	return r.Offset + time.Duration(float64(at-r.From)*r.RampPPB*1e-9)
}

// Limits are demands beyond the standing promises. A zero makes none.
type Limits struct {
	// Recovery is the time from a disturbance's end until the beat is in step.
	Recovery time.Duration
	// FirstEdge is the time from the start until every correct node has put out a PPS edge.
	FirstEdge time.Duration
	// PPS skew, after the first 10 s of lock.
	SkewRMS, SkewP99, SkewMax time.Duration //nolint:staticcheck // RMS is no unit of time
	// ReferenceOffset is the distance from the true time in the run's last quarter.
	ReferenceOffset time.Duration
	// Lab holds the limits that replace these in the lab, whose stamps are coarser.
	Lab *Limits
	// Broken marks a negative control: the trial succeeds if a promise is broken.
	Broken bool
}

// New returns a cold start of correct nodes, with the daemon's defaults.
func New(nodes int) Scenario {
	s := Scenario{
		Nodes:        nodes,
		Faults:       (nodes - 1) / 3,
		MaxDelay:     config.DefaultMaxDelay,
		DriftPPM:     config.DefaultDriftPPM,
		Consensus:    consensus.PhaseKing,
		ExchangeRate: config.DefaultExchangeRate,
		Timestamps:   Hardware,
		Attack:       "two-faced",
		Start:        Cold,
		Clocks:       Clocks{Spread: time.Second, SystemSpread: 2 * time.Millisecond},
		Ports:        Ports{Queue: Queue{Bursts: Bursts{Gap: 20 * time.Second, Shortest: time.Second, Longest: time.Minute}}},
	}
	s.Clocks.Use(ModelOf(timekeeper.Crystal))
	return s
}

// Params returns what the beat's plan follows from.
func (s *Scenario) Params() beat.Params {
	return beat.Params{
		Nodes: s.Nodes, Faults: s.Faults, MaxDelay: s.MaxDelay, DriftPPM: s.DriftPPM,
		Consensus: s.Consensus, Period: s.Period, NoQuickStart: s.NoQuickStart,
	}
}

// Between returns the link in one direction, with any asymmetry folded into Delay.
func (s *Scenario) Between(from, to int) Link {
	link := s.Link
	for _, p := range s.Paths {
		if p.A == from && p.B == to || p.A == to && p.B == from {
			if link = p.Link; from == p.B && p.TraceBack != nil {
				link.Trace = p.TraceBack
			}
		}
	}
	if from < to {
		link.Delay += link.Asymmetry
	}
	link.Asymmetry = 0
	return link
}
