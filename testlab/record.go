package testlab

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

const (
	sampleInterval = 250 * time.Millisecond
	// settling is how far a trace stays behind the present, so that the log lines
	// about its last moments have arrived.
	settling = 300 * time.Millisecond
)

// record is what has happened so far.
type record struct {
	mu        sync.Mutex
	nodes     []verdict.Node
	samples   []verdict.Sample
	stalls    []verdict.Stall
	timeline  []scenario.Event
	limit     time.Duration
	transport string
	// edgesTo is, by node, how far its pin has been read.
	edgesTo map[int]timebase.Host
	said    []statusHistory // by node
}

// note puts an event that has taken effect on the timeline.
func (c *Cluster) note(e scenario.Event) {
	c.record.mu.Lock()
	defer c.record.mu.Unlock()
	c.record.timeline = append(c.record.timeline, e)
}

func (c *Cluster) sampleForEver() {
	for c.sleep(context.Background(), sampleInterval) == nil {
		c.check(c.sample())
		c.check(c.driveClocks())
	}
}

// sample reads every pin up to the present, and every clock at one instant.
func (c *Cluster) sample() error {
	r := &c.record
	sample := verdict.Sample{At: c.Now(), Clocks: make([]verdict.Reading, len(c.Nodes))}
	host := c.start + timebase.Host(sample.At)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.edgesTo == nil {
		r.edgesTo, r.said = map[int]timebase.Host{}, make([]statusHistory, len(c.Nodes))
	}
	for i, n := range c.Nodes {
		reading, err := n.Clock.At(host)
		edges, until, edgesErr := n.Clock.Edges(max(r.edgesTo[i], c.start))
		if err = cmp.Or(err, edgesErr); err != nil {
			return fmt.Errorf("%s: %w", n.Name, err)
		}
		r.edgesTo[i] = until
		for _, edge := range edges {
			r.nodes[i].Edges = append(r.nodes[i].Edges, verdict.Edge{At: c.since(edge.Host), Clock: edge.PHC})
		}
		sample.Clocks[i].Offset = time.Duration(int64(reading) - int64(c.TrueTime(host)))

		st, asOf := n.latest()
		if _, attack := n.running(); attack != "" || st.State == "" {
			continue
		}
		r.limit, r.transport = time.Duration(st.LimitNS), st.Transport
		r.said[i].add(st, asOf)
		if r.stillHolds(i, asOf, sample.At) {
			sample.Clocks[i].Bound = time.Duration(st.BoundNS)
		}
	}
	r.samples = append(r.samples, sample)
	return nil
}

// stillHolds reports whether what a node said at one time can be held against it now.
func (r *record) stillHolds(node int, said, now time.Duration) bool {
	states := r.nodes[node].States
	return now-said < 2*askInterval && (len(states) == 0 || states[len(states)-1].At <= said)
}

// Transport is what the correct nodes say that they use: xdp or packet.
func (c *Cluster) Transport() string {
	c.record.mu.Lock()
	defer c.record.mu.Unlock()
	return c.record.transport
}

// Trace returns a copy of the truth, up to a moment ago.
func (c *Cluster) Trace() *verdict.Trace {
	r := &c.record
	r.mu.Lock()
	defer r.mu.Unlock()
	var end time.Duration
	if len(r.samples) > 0 {
		end = max(r.samples[len(r.samples)-1].At-settling, 0)
	}
	s := *c.scenario
	s.Timeline = upTo(r.timeline, end, func(e scenario.Event) time.Duration { return e.At })
	t := &verdict.Trace{
		Source: verdict.Lab, Scenario: &s, Promise: c.promise, Epoch: c.epoch, End: end, Limit: r.limit,
		Samples: upTo(r.samples, end, func(s verdict.Sample) time.Duration { return s.At }),
		Stalls:  upTo(r.stalls, end, func(s verdict.Stall) time.Duration { return s.From }),
	}
	for _, n := range r.nodes {
		t.Nodes = append(t.Nodes, verdict.Node{
			Name:   n.Name,
			Beats:  upTo(n.Beats, end, func(at time.Duration) time.Duration { return at }),
			Edges:  upTo(n.Edges, end, func(e verdict.Edge) time.Duration { return e.At }),
			States: upTo(n.States, end, func(c verdict.Change) time.Duration { return c.At }),
			Steps:  upTo(n.Steps, end, func(s verdict.Step) time.Duration { return s.At }),
		})
	}
	for i := range r.said {
		r.said[i].vouch(t.Nodes[i].Edges, r.nodes[i].States)
	}
	return t
}

// upTo copies, in order of time, what came no later than end.
func upTo[T any](list []T, end time.Duration, at func(T) time.Duration) []T {
	kept := slices.DeleteFunc(slices.Clone(list), func(item T) bool { return at(item) > end })
	slices.SortStableFunc(kept, func(a, b T) int { return cmp.Compare(at(a), at(b)) })
	return kept
}
