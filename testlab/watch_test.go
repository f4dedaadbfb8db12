package testlab_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

func TestANodeStopsAWatchedPinThatComesBackWrong(t *testing.T) {
	t.Parallel()
	logs := t.TempDir()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{LogDir: logs, Prepare: func(n *testlab.Node) error {
		n.Settings.Output.Watch.Pin = "IN"
		return nil
	}})
	right, wrong := c.Nodes[0], c.Nodes[1]
	await(t, c, time.Minute, "edges to come back", func() bool { return ask(t, wrong).Watch.Edges > 0 })

	// Its pin now seems to run 10 ms slow each second.
	check(t, wrong.Clock.SetPulse(phc.Pulse{At: hostclock.Now(), LatePPB: 1e7}))
	await(t, c, time.Minute, "the pin to stop", func() bool {
		st := ask(t, wrong)
		return !st.Pins && st.Watch.Fault != "" && strings.Contains(strings.Join(st.Warnings, "\n"), st.Watch.Fault)
	})
	stopped, seen := c.Now(), ask(t, right).Watch.Edges
	await(t, c, time.Minute, "the other's edges", func() bool { return ask(t, right).Watch.Edges >= seen+3 })

	if edges := c.Trace().Nodes[1].Edges; len(edges) == 0 || edges[len(edges)-1].At > stopped {
		t.Errorf("stopped at %v, with the edges %v", stopped, edges)
	}
	if fault := ask(t, right).Watch.Fault; fault != "" {
		t.Errorf("a right pin was stopped: %s", fault)
	}
	log, err := os.ReadFile(filepath.Join(logs, wrong.Name+".log"))
	if check(t, err); !strings.Contains(string(log), "the output is stopped") {
		t.Error("the log does not say so")
	}
}
