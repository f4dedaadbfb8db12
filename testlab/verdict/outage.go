package verdict

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const forever = time.Duration(math.MaxInt64 / 2)

// Outage is a time in which the timeline made one node faulty.
type Outage struct {
	Node     int
	From, To time.Duration // To may lie beyond the run's end
	Event    scenario.Event
}

// Outages lists every node's outages, in the order of their beginnings.
func (t *Trace) Outages() []Outage {
	s := t.Scenario
	var outages []Outage
	for _, liar := range s.Liars {
		turn := scenario.Event{Action: scenario.Turn, Nodes: s.Liars, Attack: s.Attack}
		outages = append(outages, Outage{Node: liar, To: nextOf(s.Timeline, liar, scenario.Restart), Event: turn})
	}
	for i, e := range s.Timeline {
		if e.At > t.End || e.Action.Ambient() {
			continue
		}
		later, nodes := s.Timeline[i+1:], e.Nodes
		if e.Action == scenario.Partition {
			nodes = smallerSide(e.Nodes, s.Nodes)
		}
		for _, node := range nodes {
			o := Outage{Node: node, From: e.At, To: e.At + e.For, Event: e}
			switch e.Action {
			case scenario.Heal, scenario.Leap, scenario.LoseReferences:
				continue
			case scenario.Kill, scenario.Turn:
				o.To = nextOf(later, node, scenario.Restart)
			case scenario.Partition:
				o.To = min(nextOf(later, -1, scenario.Heal), nextOf(later, -1, scenario.Partition))
			case scenario.Delay:
				o.To += e.By
			}
			outages = append(outages, o)
		}
	}
	slices.SortStableFunc(outages, func(a, b Outage) int { return cmp.Compare(a.From, b.From) })
	return outages
}

// Faulty reports whether the timeline had a node dead, frozen, cut off or lying.
func Faulty(outages []Outage, node int, at time.Duration) bool {
	return slices.ContainsFunc(outages, func(o Outage) bool { return o.Node == node && o.From <= at && at < o.To })
}

// nextOf finds when an action next befalls a node, or any node if that is -1.
func nextOf(events []scenario.Event, node int, action scenario.Action) time.Duration {
	for _, e := range events {
		if e.Action == action && (node < 0 || slices.Contains(e.Nodes, node)) {
			return e.At
		}
	}
	return forever
}

func smallerSide(side []int, nodes int) []int {
	if 2*len(side) <= nodes {
		return side
	}
	var rest []int
	for node := range nodes {
		if !slices.Contains(side, node) {
			rest = append(rest, node)
		}
	}
	return rest
}

// tolerated is how many nodes may be out while the promises are still demanded.
// Liars beyond f excuse nothing: they are there to show what breaks.
func (t *Trace) tolerated() int { return max(t.Scenario.Faults, len(t.Scenario.Liars)) }

// stalled reports whether the test bed broke d between two times, and when it last did.
func (t *Trace) stalled(from, to time.Duration) (end time.Duration, ok bool) {
	for _, stall := range t.Stalls {
		if stall.From <= to && stall.To >= from {
			end, ok = max(end, stall.To), true
		}
	}
	return end, ok
}

// span is the times from one up to another, both included.
type span struct{ from, to time.Duration }

// spans are sorted and disjoint.
type spans []span

func (s spans) contains(at time.Duration) bool {
	i, _ := slices.BinarySearchFunc(s, at, func(x span, at time.Duration) int { return cmp.Compare(x.to, at) })
	return i < len(s) && s[i].from <= at
}

func union(lists ...[]span) spans {
	all := slices.Concat(lists...)
	slices.SortFunc(all, func(a, b span) int { return cmp.Compare(a.from, b.from) })
	var merged spans
	for _, x := range all {
		if last := len(merged) - 1; last >= 0 && x.from <= merged[last].to {
			merged[last].to = max(merged[last].to, x.to)
		} else {
			merged = append(merged, x)
		}
	}
	return merged
}

// gaps returns the times from 0 to end that s leaves out.
func (s spans) gaps(end time.Duration) spans {
	var gaps spans
	var from time.Duration
	for _, x := range s {
		if to := min(x.from-1, end); from <= to {
			gaps = append(gaps, span{from, to})
		}
		from = x.to + 1
	}
	if from <= end {
		gaps = append(gaps, span{from, end})
	}
	return gaps
}

// crowded returns the times that lie in the spans of more than limit nodes.
func crowded(byNode []spans, limit int) spans {
	type change struct {
		at time.Duration
		by int
	}
	var changes []change
	for _, s := range byNode {
		for _, x := range s {
			changes = append(changes, change{x.from, 1}, change{x.to + 1, -1})
		}
	}
	slices.SortFunc(changes, func(a, b change) int { return cmp.Or(cmp.Compare(a.at, b.at), a.by-b.by) })
	var found []span
	count := 0
	for _, c := range changes {
		switch count += c.by; {
		case c.by > 0 && count == limit+1:
			found = append(found, span{from: c.at})
		case c.by < 0 && count == limit:
			found[len(found)-1].to = c.at - 1
		}
	}
	return union(found)
}

// during returns the items of a list in order of time that lie in a span.
func during[T any](items []T, x span, at func(T) time.Duration) []T {
	first := func(t time.Duration) int {
		i, _ := slices.BinarySearchFunc(items, t, func(item T, t time.Duration) int { return cmp.Compare(at(item), t) })
		return i
	}
	from := first(x.from)
	return items[from:max(from, first(x.to+1))]
}

func itself(at time.Duration) time.Duration { return at }
func edgeTime(e Edge) time.Duration         { return e.At }
func changeTime(c Change) time.Duration     { return c.At }
func sampleTime(s Sample) time.Duration     { return s.At }
func skewTime(s Skew) time.Duration         { return s.At }
