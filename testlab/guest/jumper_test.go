//go:build guest

package guest

import (
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

func checkWatchedPins(t *testing.T, r *record.Record) {
	// The judge of that trial has seen to it that they kept going, through a reset too.
	for _, s := range r.NIC.Statuses {
		if s.Watch == nil || s.Watch.Edges < 3 || s.Watch.Fault != "" {
			t.Errorf("node %s's right pin: %+v", s.Node, s.Watch)
		}
	}
	var spoilt, afterwards [record.Clocks]int
	for _, n := range r.Spoilt.Notes {
		if n.Kind == record.Edge && (n.Clock == 1 || n.Raw > r.Spoilt.Began) {
			spoilt[n.Clock]++
		}
		if n.Kind == record.Edge && n.Raw > r.Spoilt.Noticed {
			afterwards[n.Clock]++
		}
	}
	if s := r.Spoilt.Statuses[0]; s.Watch.Fault != "" || !s.Pins || afterwards[0] < 3 {
		t.Errorf("the right pin made %d more edges: %+v", afterwards[0], s.Watch)
	}
	for node, want := range map[int]struct {
		fault string
		edges int
	}{1: {"wrong polarity", 1}, 2: {"came 5µs from", 1}, 3: {"did not come back", 3}} {
		s := r.Spoilt.Statuses[node]
		if !strings.Contains(s.Watch.Fault, want.fault) || s.Pins || s.State != "locked" || spoilt[node] != want.edges || afterwards[node] != 0 {
			t.Errorf("node %s is %s, with %+v after %d edges, and then %d; want %+v", s.Node, s.State, s.Watch, spoilt[node], afterwards[node], want)
		}
	}
}
