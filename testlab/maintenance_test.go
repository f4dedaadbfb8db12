package testlab_test

import (
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// These tests walk the steps of docs/manual/maintenance.md.

var four = []int{0, 1, 2, 3}

func editCluster(t *testing.T, n *testlab.Node, edit func(*config.Cluster)) {
	t.Helper()
	file, err := config.LoadCluster(n.Settings.Cluster)
	check(t, err)
	edit(file)
	check(t, config.WriteCluster(n.Settings.Cluster, file))
}

// roll restarts the nodes in turn with an edited cluster file, and waits for each one's pin.
func roll(t *testing.T, c *testlab.Cluster, nodes []int, edit func(*config.Cluster)) {
	t.Helper()
	for _, node := range nodes {
		editCluster(t, c.Nodes[node], edit)
		check(t, c.Nodes[node].Stop())
		stopped := c.Now()
		restart(t, c, node)
		awaitEdges(t, c, node)
		edges := c.Trace().Nodes[node].Edges
		t.Logf("node %d's pin was back %v after its stop", node, (edges[len(edges)-1].At - stopped).Round(100*time.Millisecond))
	}
}

func conclude(t *testing.T, c *testlab.Cluster, nodes []int) {
	t.Helper()
	done := c.Now()
	awaitStep(t, c, nodes...)
	t.Logf("the beat was in step %v after the last pin", (c.Now() - done).Round(100*time.Millisecond))
	runFor(t, c, 2*time.Second)
	judgePins(t, c.Trace())
}

func TestMaintenanceRollingUpgrade(t *testing.T) {
	t.Parallel()
	program, err := os.ReadFile(labtest.Binary(t))
	check(t, err)
	upgrade, installed := filepath.Join(t.TempDir(), "pulseapp"), false
	check(t, os.WriteFile(upgrade, program, 0o755))
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{Command: func(_ *testlab.Node, cmd *exec.Cmd) {
		if installed {
			cmd.Path = upgrade
		}
	}})
	awaitEdges(t, c, four...)
	awaitStep(t, c, four...)
	installed = true
	for _, node := range four {
		roll(t, c, []int{node}, func(*config.Cluster) {})
		awaitStep(t, c, node)
	}
	conclude(t, c, four)
	judge(t, c)
}

// replace takes node 0 out, tells the others of its change, and brings it back.
func replace(t *testing.T, change func(*testlab.Node) func(*config.Cluster)) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	awaitEdges(t, c, four...)
	check(t, c.Nodes[0].Stop())
	roll(t, c, []int{1, 2, 3, 0}, change(c.Nodes[0]))
	conclude(t, c, four)
}

func TestMaintenanceReplaceAKey(t *testing.T) {
	replace(t, func(n *testlab.Node) func(*config.Cluster) {
		fresh := n.Settings.Key + ".new"
		output, err := exec.Command(labtest.Binary(t), "keygen", "--key", fresh).Output()
		check(t, err)
		var public [32]byte
		_, err = hex.Decode(public[:], regexp.MustCompile(`[0-9a-f]{64}`).Find(output))
		check(t, err)
		check(t, os.Rename(fresh, n.Settings.Key))
		return func(file *config.Cluster) { file.Members[0].PublicKey = public }
	})
}

func TestMaintenanceReplaceANIC(t *testing.T) {
	replace(t, func(n *testlab.Node) func(*config.Cluster) {
		mac := frame.MAC{0x02, 0xAA, 0, 0, 0, 1}
		check(t, n.Host.ReplaceNIC(mac))
		check(t, n.Clock.Reset(-20*365*24*time.Hour)) // a new card knows nothing of the time
		return func(file *config.Cluster) { file.Members[0].MAC = mac }
	})
}

func TestMaintenanceChangeMaxDelay(t *testing.T) {
	t.Parallel()
	s := scenario.New(4)
	s.MaxDelay = 20 * time.Millisecond
	const smaller = 10 * time.Millisecond
	c := labtest.Start(t, s, 1, testlab.Options{})
	awaitEdges(t, c, four...)
	roll(t, c, four, func(file *config.Cluster) { file.MaxDelay = smaller })
	conclude(t, c, four)
	for _, n := range c.Nodes {
		if st := ask(t, n); st.MaxDelayNS != int64(smaller) {
			t.Errorf("%s runs with d = %v", n.Name, time.Duration(st.MaxDelayNS))
		}
	}
}

func TestMaintenanceRemoveAndAddANode(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(5), 1, testlab.Options{})
	all := []int{0, 1, 2, 3, 4}
	awaitEdges(t, c, all...)
	// Taking out a node in the middle renumbers those after it.
	const leaver = 2
	rest := []int{0, 1, 3, 4}
	var members []config.Member
	roll(t, c, rest, func(file *config.Cluster) {
		members = slices.Clone(file.Members)
		file.Members = slices.Delete(file.Members, leaver, leaver+1)
	})
	check(t, c.Nodes[leaver].Stop())
	awaitStep(t, c, rest...)
	roll(t, c, append(rest, leaver), func(file *config.Cluster) { file.Members = members })
	conclude(t, c, all)
}
