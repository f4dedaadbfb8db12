package testlab_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// firstRelease is the oldest that a cluster can be upgraded from without a pause.
const firstRelease = "496f1bb1b9efe42ef88c6292f8b3470ba39cf157"

// fleet is a cluster that started on the first release.
type fleet struct {
	*testlab.Cluster
	programs [4]string // by node: what its next start runs
	logs     string
}

func installedConfig(n *testlab.Node) string { return filepath.Join(n.Dir, "installed.toml") }

func startFleet(t *testing.T) *fleet {
	release := labtest.Release(t, firstRelease)
	f := &fleet{programs: [4]string{release, release, release, release}, logs: t.TempDir()}
	f.Cluster = labtest.Start(t, scenario.New(4), 1, testlab.Options{
		LogDir: f.logs,
		// The lab would write its own configuration again at each start.
		Prepare: func(n *testlab.Node) error { return config.WriteNode(installedConfig(n), n.Settings) },
		Command: func(n *testlab.Node, cmd *exec.Cmd) {
			cmd.Path, cmd.Args = f.programs[n.Number], []string{"pulseapp", "run", "--config", installedConfig(n)}
		},
	})
	awaitEdges(t, f.Cluster, four...)
	awaitStep(t, f.Cluster, four...)
	return f
}

// runs fails the test unless the node's process is that program.
func runs(t *testing.T, n *testlab.Node, program string) {
	t.Helper()
	running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", n.PID()))
	check(t, err)
	wanted, err := os.Stat(program)
	check(t, err)
	if !os.SameFile(running, wanted) {
		t.Fatalf("%s does not run %s", n.Name, program)
	}
}

// upgrade moves one node to this build, and waits until the cluster has settled.
func (f *fleet) upgrade(t *testing.T, node int, patience time.Duration) error {
	t.Helper()
	n := f.Nodes[node]
	runs(t, n, labtest.Release(t, firstRelease))
	check(t, n.Stop())
	f.programs[node] = labtest.Binary(t)
	restart(t, f.Cluster, node)
	runs(t, n, labtest.Binary(t))
	awaitEdges(t, f.Cluster, four...)

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	return f.Await(ctx, func() bool {
		return !slices.ContainsFunc(f.Nodes, func(n *testlab.Node) bool { return !f.settled(t, n) })
	})
}

// settled reports whether a node is locked, measures every peer, names just those
// that run the other program, and beats if three nodes run its own.
func (f *fleet) settled(t *testing.T, n *testlab.Node) bool {
	st, err := n.Status()
	if err != nil || st.State != "locked" {
		return false
	}
	alike, upgraded := 1, f.programs[n.Number] == labtest.Binary(t)
	for _, p := range st.Peers {
		peer := slices.IndexFunc(f.Nodes, func(other *testlab.Node) bool { return other.Name == p.Name })
		differs := f.programs[peer] != f.programs[n.Number]
		if !p.Measured || p.RateLimited > 0 || p.Mismatch != differs || p.OlderBeat != (differs && upgraded) {
			return false
		}
		if !differs {
			alike++
		}
	}
	return st.InStep == (alike >= 3)
}

func (f *fleet) log(t *testing.T, n *testlab.Node) []byte {
	t.Helper()
	log, err := os.ReadFile(filepath.Join(f.logs, n.Name+".log"))
	check(t, err)
	return log
}

// names fails the test unless a node has logged that complaint about a peer.
func (f *fleet) names(t *testing.T, n *testlab.Node, complaint string, peer *testlab.Node) {
	t.Helper()
	if log := f.log(t, n); !regexp.MustCompile(complaint + `.*"peer":"` + peer.Name + `"`).Match(log) {
		t.Errorf("%s did not log %q of %s:\n%s", n.Name, complaint, peer.Name, log)
	}
}

// The two programs do not beat together, so halfway there is no beat at all.
func TestAClusterOfTheFirstReleaseIsUpgradedNodeByNode(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	for _, n := range f.Nodes {
		if err := f.upgrade(t, n.Number, time.Minute); err != nil {
			t.Fatalf("the cluster did not settle after %s's upgrade: %v", n.Name, err)
		}
		runFor(t, f.Cluster, 2*time.Second)
		// The release had no state file to read, and wrote one as it stopped.
		log := f.log(t, n)
		if bytes.Contains(log, []byte("ignoring the state file")) || !bytes.Contains(log, []byte("frequency restored")) {
			t.Errorf("%s did not take the release's state file:\n%s", n.Name, log)
		}
		for _, old := range f.Nodes[n.Number+1:] {
			f.names(t, n, "runs an older beat", old)
			f.names(t, old, "cluster file differs", n)
		}
	}
	upgraded := f.Now()
	await(t, f.Cluster, f.Trace().Promise.Bound, "a beat that all four share", func() bool {
		rounds := verdict.Judge(f.Trace()).Beat.Rounds
		return len(rounds) > 0 && rounds[len(rounds)-1].At > upgraded
	})
	judgePins(t, f.Trace())
}

// The upgrade here changes the cluster file too, and costs another node its pin.
func TestControlABadUpgradeIsCaught(t *testing.T) {
	t.Parallel()
	f := startFleet(t)
	editCluster(t, f.Nodes[0], func(file *config.Cluster) { file.MaxDelay *= 2 })
	if f.upgrade(t, 0, 8*time.Second) == nil {
		t.Error("a node with another cluster file passed for upgraded")
	}
	check(t, f.Nodes[1].Clock.Reset(time.Hour))
	runFor(t, f.Cluster, 4*time.Second)
	if _, lost := lostEdges(f.Trace()); len(lost) == 0 {
		t.Error("another node's pin went quiet unseen")
	}
}
