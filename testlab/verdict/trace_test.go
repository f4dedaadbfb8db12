package verdict

import (
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const (
	us  = time.Microsecond
	ms  = time.Millisecond
	sec = time.Second
)

// perfect is a run of four nodes that keeps every promise. Node i beats i ms
// after each odd second, locks at 3.5 s, and puts out its edges 10·i ns after
// each second from the fourth.
func perfect(end time.Duration) *Trace {
	s := scenario.New(4)
	s.Clocks.Each = []scenario.Clock{{Node: 0, DriftPPM: -5}, {Node: 1, DriftPPM: 5}, {Node: 2}, {Node: 3}}
	t := &Trace{
		Source: Simulated, Scenario: s.Resolve(1), End: end + 500*ms, Limit: 100 * time.Microsecond, Nodes: make([]Node, 4),
		Promise: Promise{PeriodMin: 1300 * ms, PeriodMax: 2400 * ms, Bound: 20 * sec},
	}
	for i := range t.Nodes {
		n, lag := &t.Nodes[i], time.Duration(i)
		n.States = []Change{{At: 3500 * ms, State: timekeeper.Locked}}
		for at := sec; at <= end; at += 2 * sec {
			n.Beats = append(n.Beats, at+lag*ms)
		}
		for at := 4 * sec; at <= end; at += sec {
			n.Edges = append(n.Edges, Edge{At: at + 10*lag, Clock: timebase.PHC(at), Claim: Claim{Known: true, State: timekeeper.Locked, Bound: 100}})
		}
	}
	for at := time.Duration(0); at <= end; at += 250 * ms {
		sample := Sample{At: at, Clocks: make([]Reading, 4)}
		for i := range sample.Clocks {
			if sample.Clocks[i].Offset = time.Duration(-10 * i); at >= 3500*ms {
				sample.Clocks[i].Bound = 100
			}
		}
		t.Samples = append(t.Samples, sample)
	}
	return t
}

var everyNode = []int{0, 1, 2, 3}

func (t *Trace) dropBeats(from, to time.Duration, nodes ...int) {
	for _, node := range nodes {
		t.Nodes[node].Beats = slices.DeleteFunc(t.Nodes[node].Beats, func(at time.Duration) bool { return at >= from && at < to })
	}
}

func (t *Trace) shiftBeats(from, to, by time.Duration, nodes ...int) {
	for _, node := range nodes {
		for i, at := range t.Nodes[node].Beats {
			if at >= from && at < to {
				t.Nodes[node].Beats[i] += by
			}
		}
	}
}

func (t *Trace) dropEdges(from, to time.Duration, nodes ...int) {
	for _, node := range nodes {
		t.Nodes[node].Edges = slices.DeleteFunc(t.Nodes[node].Edges, func(e Edge) bool { return e.At >= from && e.At < to })
	}
}

// edge is a node's edge in one second of a run that has lost none.
func (t *Trace) edge(node, second int) *Edge { return &t.Nodes[node].Edges[second-4] }

func (t *Trace) changeClocks(from, to time.Duration, change func(at time.Duration, r *Reading), nodes ...int) {
	for _, sample := range during(t.Samples, span{from, to}, sampleTime) {
		for _, node := range nodes {
			change(sample.At, &sample.Clocks[node])
		}
	}
}

func (t *Trace) happen(action scenario.Action, at, lasts time.Duration, nodes ...int) {
	t.Scenario.Timeline = append(t.Scenario.Timeline, scenario.Event{At: at, Action: action, For: lasts, Nodes: nodes})
}

// claim changes what nodes say of their edges.
func (t *Trace) claim(from, to time.Duration, state timekeeper.State, bound time.Duration, nodes ...int) {
	for _, node := range nodes {
		edges := during(t.Nodes[node].Edges, span{from, to}, edgeTime)
		for i := range edges {
			edges[i].Claim = Claim{Known: true, State: state, Bound: bound}
		}
	}
}

// shiftEdges makes pins late from 30 s on, and leaves the seconds that they mark.
func (t *Trace) shiftEdges(by time.Duration, nodes ...int) {
	for _, node := range nodes {
		edges := during(t.Nodes[node].Edges, span{30 * sec, forever}, edgeTime)
		for i := range edges {
			edges[i].At += by
		}
	}
}
