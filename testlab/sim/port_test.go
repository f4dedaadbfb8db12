package sim

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// flight sends a frame, and returns the time between its two stamps.
func (w *world) flight(from, to int, timed bool) time.Duration {
	b, kept := make([]byte, 64), w.queue
	if b[frame.EthernetSize+frame.OffLane] = byte(frame.Timed); !timed {
		b = b[:1]
	}
	w.queue = nil
	w.send(&w.nodes[from], &w.nodes[to], b)
	slot := w.queue.pop().item
	w.queue, w.spare = kept, append(w.spare, slot)
	return w.packets[slot].arrived - w.now
}

// queueing returns the share of timed frames that pass at once, and the mean wait.
func (w *world) queueing(from, to int) (unqueued float64, mean time.Duration) {
	const frames = 20_000
	for range frames {
		wait := w.flight(from, to, true) - w.links[from*len(w.nodes)+to].Delay
		if mean += wait; wait == 0 {
			unqueued++
		}
	}
	return unqueued / frames, mean / frames
}

// A frame waits for ρ/(1−ρ) others, each for half of its length.
func TestSimPortQueuesAsStated(t *testing.T) {
	for _, c := range []struct {
		queue scenario.Queue
		mean  time.Duration
	}{
		{scenario.Queue{}, 0},
		{scenario.Queue{Load: 0.5}, 6000},
		{scenario.Queue{Load: 0.8}, 24_000},
		{scenario.Queue{Load: 0.8, SpeedMbps: 10_000, FrameBytes: []int{9000}}, 14_400},
		{scenario.Queue{Load: 0.5, FrameBytes: []int{100, 100, 1300}}, 2000},
	} {
		s := scenario.New(4)
		s.Ports.Each = []scenario.Port{{Node: 1, Queue: c.queue}}
		w := unmanned(t, s, 1)
		if unqueued, mean := w.queueing(0, 1); math.Abs(unqueued-(1-c.queue.Load)) > 0.01 || !near(float64(mean), float64(c.mean), 0.04) {
			t.Errorf("%+v: %.3f pass at once, and the mean wait is %v; want %v", c.queue, unqueued, mean, c.mean)
		}
		if unqueued, _ := w.queueing(1, 0); unqueued != 1 {
			t.Errorf("%+v: only %.3f pass the idle port at once", c.queue, unqueued)
		}
	}
}

func TestSimLoadChangesAndReturns(t *testing.T) {
	s := scenario.New(4)
	s.Ports.Load = 0.2
	s.Timeline = []scenario.Event{
		{At: 2 * time.Second, Action: scenario.SetLoad, Nodes: []int{1}, Load: 0.9, For: 6 * time.Second},
		{At: 4 * time.Second, Action: scenario.SetLoad, Load: 0, For: 2 * time.Second},
		{At: 10 * time.Second, Action: scenario.SetLoad, Nodes: []int{0}, Load: 0.5},
	}
	w := unmanned(t, s, 1)
	for i, want := range [][2]float64{{0.2, 0.2}, {0.2, 0.9}, {0, 0}, {0.2, 0.9}, {0.2, 0.2}, {0.5, 0.2}, {0.5, 0.2}} {
		w.mustReach(t, time.Duration(2*i+1)*time.Second)
		for to, load := range want {
			if unqueued, _ := w.queueing(2, to); math.Abs(1-unqueued-load) > 0.015 {
				t.Errorf("at %v port %d is %.3f busy, want %v", w.now, to, 1-unqueued, load)
			}
		}
	}
}

func TestSimBurstsComeAsStated(t *testing.T) {
	const step, span = 50 * time.Millisecond, 24 * time.Hour
	w := unmanned(t, stillWorld(t, "bursts"), 1)
	var lengths []time.Duration
	var length, busy, both time.Duration
	for at := time.Duration(0); at < span; at += step {
		switch load := w.ports[0].load(at); {
		case load == 0.98:
			if length, busy = length+step, busy+step; w.ports[1].load(at) == load {
				both += step
			}
		case load != 0.2:
			t.Fatalf("a load of %v", load)
		case length > 0:
			lengths, length = append(lengths, length), 0
		}
	}
	slices.Sort(lengths)
	median, longest := lengths[len(lengths)/2], lengths[len(lengths)-1]
	if lengths[0] < time.Second || !near(median.Seconds(), math.Pow(2, 1/burstShape), 0.05) || !near(longest.Seconds(), 60, 0.05) {
		t.Errorf("bursts last from %v to %v, with a median of %v", lengths[0], longest, median)
	}
	if gap := (span - busy) / time.Duration(len(lengths)); !near(gap.Seconds(), 20, 0.05) {
		t.Errorf("bursts are %v apart", gap)
	}
	if alone, together := float64(busy)/float64(span), float64(both)/float64(busy); !near(together, alone, 0.2) {
		t.Errorf("a port bursts %.3f of the time, but %.3f of the time that another does", alone, together)
	}
}

func TestSimRerouteMovesJustItsPaths(t *testing.T) {
	for name, c := range map[string]struct {
		event scenario.Event
		moved []int // as 10·from + to
	}{
		"a node":   {scenario.Event{Nodes: []int{1}, By: 700}, []int{1, 21, 31, 10, 12, 13}},
		"one path": {scenario.Event{Nodes: []int{1}, Peers: []int{2}, By: -700, For: time.Second}, []int{12, 21}},
		"inwards":  {scenario.Event{Nodes: []int{1}, Direction: scenario.In, By: 700, For: time.Second}, []int{1, 21, 31}},
		"outwards": {scenario.Event{Nodes: []int{1}, Peers: []int{3}, Direction: scenario.Out, By: -700}, []int{13}},
	} {
		s, e := scenario.New(4), c.event
		e.At, e.Action = time.Second, scenario.Reroute
		s.Link.Delay, s.Timeline = 700, []scenario.Event{e}
		w, floors := unmanned(t, s, 1), map[int]time.Duration{}
		for second, rerouted := range []bool{false, true, e.For == 0} {
			w.mustReach(t, time.Duration(second)*time.Second)
			for _, pair := range []int{1, 2, 3, 10, 12, 13, 20, 21, 23, 30, 31, 32} {
				got, want := w.flight(pair/10, pair%10, true), floors[pair]
				if rerouted && slices.Contains(c.moved, pair) {
					want += e.By
				}
				if second == 0 {
					floors[pair] = got
				} else if got != want {
					t.Errorf("%s: at %v the path from %d to %d takes %v, want %v", name, w.now, pair/10, pair%10, got, want)
				}
			}
		}
	}
}

func TestSimSurroundingsMakeNoNodeFaulty(t *testing.T) {
	for _, e := range []scenario.Event{
		{Action: scenario.Heat, Degrees: 1, Over: time.Second}, {Action: scenario.SetLoad, Load: 0.5, For: time.Second},
		{Action: scenario.Reroute, By: 100, For: time.Second}, {Action: scenario.Flap, For: time.Second},
	} {
		s := scenario.New(4)
		s.Timeline = []scenario.Event{e}
		if outages := worldOf(t, s, 1).trace.Outages(); (len(outages) > 0) != (e.Action == scenario.Flap) {
			t.Errorf("%v: %d outages", e, len(outages))
		}
	}
}
