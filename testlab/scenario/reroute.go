package scenario

import (
	"fmt"
	"slices"
)

// Direction is which way of a path an event changes, seen from the event's nodes.
type Direction string

// The directions. The zero value is Both.
const (
	Both Direction = "both"
	In   Direction = "in"
	Out  Direction = "out"
)

// Reroutes reports whether a resolved event moves the frames from one node to another.
func (e Event) Reroutes(from, to int) bool {
	joins := func(node, peer int) bool {
		return slices.Contains(e.Nodes, node) && (len(e.Peers) == 0 || slices.Contains(e.Peers, peer))
	}
	return e.Action == Reroute && from != to && (e.Direction != In && joins(from, to) || e.Direction != Out && joins(to, from))
}

// checkFloors needs a valid timeline. A frame cannot arrive before it leaves.
func (s *Scenario) checkFloors() error {
	if !slices.ContainsFunc(s.Timeline, func(e Event) bool { return e.Action == Reroute && e.By < 0 }) {
		return nil
	}
	reroutes := slices.DeleteFunc(s.spellOut(s.Timeline), func(e Event) bool { return e.Action != Reroute })
	for pair := range s.Nodes * s.Nodes {
		from, to := pair/s.Nodes, pair%s.Nodes
		delay := s.Between(from, to).Delay
		for i, e := range reroutes {
			if e.Reroutes(from, to) {
				delay += e.By
			}
			if last := i+1 == len(reroutes) || reroutes[i+1].At > e.At; last && delay < 0 {
				return fmt.Errorf("at %v the reroutes take %v more from the path from node %d to %d than it has; raise its delay, in [link] or [[path]]",
					e.At, -delay, from, to)
			}
		}
	}
	return nil
}
