package testlab_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

// awaitComplaint waits until a node has so many spare faults, and one warning of
// unmeasured peers that begins as given. An empty one asks for no such warning.
func awaitComplaint(t *testing.T, c *testlab.Cluster, node, spare int, want string) {
	t.Helper()
	var st status.Node
	defer func() {
		if t.Failed() {
			t.Logf("node %d has %d spare faults, and warns %q", node, st.SpareFaults, st.Warnings)
		}
	}()
	await(t, c, 30*time.Second, fmt.Sprintf("node %d to have %d spare faults, and to say %q", node, spare, want), func() bool {
		st, _ = c.Nodes[node].Status()
		said := slices.DeleteFunc(slices.Clone(st.Warnings), func(w string) bool { return !strings.HasPrefix(w, "cannot measure") })
		return st.Node != "" && st.SpareFaults == spare && len(said) == min(len(want), 1) && (want == "" || strings.HasPrefix(said[0], want))
	})
}

func TestASwitchThatSwallowsTimedFramesIsNamed(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	towards := func(to int, link segment.Link) {
		for _, from := range c.Nodes {
			check(t, c.Segment.SetLink(from.Host, c.Nodes[to].Host, link))
		}
	}
	labtest.AwaitLock(t, c)
	awaitComplaint(t, c, 0, 1, "")

	towards(0, segment.Link{SwallowsTimed: true})
	awaitComplaint(t, c, 0, -2, `cannot measure "node1", "node2", "node3": other frames come, but no timed ones`)
	awaitComplaint(t, c, 1, 0, `cannot measure "node0": our other frames arrive there`)

	towards(0, segment.Link{Loss: 1})
	awaitComplaint(t, c, 0, -2, `cannot measure "node1", "node2", "node3": nothing comes from any peer`)
	awaitComplaint(t, c, 1, 0, `cannot measure "node0": frames arrive that answer none of ours`)

	towards(0, segment.Link{})
	for node := range c.Nodes {
		awaitComplaint(t, c, node, 1, "")
	}
}
