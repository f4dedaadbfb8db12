package testlab_test

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const nobody = 65534

func TestACleanStopLeavesNothingAndAKillIsTakenOver(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{Transport: "xdp"})
	n := c.Nodes[1]
	attached := func() bool {
		has, err := n.Host.HasXDP()
		check(t, err)
		return has
	}
	awaitEdges(t, c, 0, 1, 2, 3)
	if !attached() {
		t.Error("a running node has no XDP program")
	}

	check(t, n.Stop())
	stopped := c.Now()
	if attached() {
		t.Error("the XDP program is still attached")
	}
	runFor(t, c, 2*time.Second)
	if edges := c.Trace().Nodes[1].Edges; edges[len(edges)-1].At > stopped {
		t.Error("the pin still runs")
	}
	if _, err := os.Stat(n.Settings.Socket); err == nil {
		t.Error("the status socket is left")
	}

	for range 2 { // after the stop, and then over a process that is killed
		restart(t, c, 1)
		awaitEdges(t, c, 1)
		awaitStep(t, c, 1)
	}
	runFor(t, c, 3*time.Second)
	judge(t, c)
	judgePins(t, c.Trace())
}

func TestMismatchedClusterFilesAreNamed(t *testing.T) {
	t.Parallel()
	const odd = 2
	logs := t.TempDir()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{LogDir: logs, Prepare: func(n *testlab.Node) error {
		if n.Number == odd {
			editCluster(t, n, func(file *config.Cluster) { file.MaxDelay *= 2 })
		}
		return nil
	}})
	for node, want := range map[int][]string{0: {"node2"}, odd: {"node0", "node1", "node3"}} {
		await(t, c, 20*time.Second, fmt.Sprint("node ", node, " to name ", want), func() bool {
			st, _ := c.Nodes[node].Status()
			var named []string
			for _, peer := range st.Peers {
				if peer.Mismatch {
					named = append(named, peer.Name)
				}
			}
			return slices.Equal(named, want)
		})
	}
	await(t, c, 20*time.Second, "the warning in the log", func() bool {
		log, _ := os.ReadFile(filepath.Join(logs, "node0.log"))
		return regexp.MustCompile(`cluster file differs.*"peer":"node2"`).Match(log)
	})
	awaitStep(t, c, 0, 1, 3)
}

// unitCapabilities reads what the packaged service is given.
func unitCapabilities(t *testing.T) (bits []uintptr, mask uint64) {
	known := map[string]uintptr{
		"CAP_NET_ADMIN": unix.CAP_NET_ADMIN, "CAP_NET_RAW": unix.CAP_NET_RAW, "CAP_BPF": unix.CAP_BPF, "CAP_PERFMON": unix.CAP_PERFMON,
		"CAP_IPC_LOCK": unix.CAP_IPC_LOCK, "CAP_SYS_NICE": unix.CAP_SYS_NICE, "CAP_SYS_TIME": unix.CAP_SYS_TIME,
	}
	unit, err := os.ReadFile("../packaging/pulseapp.service")
	check(t, err)
	for _, line := range regexp.MustCompile(`(?m)^AmbientCapabilities=(.*)$`).FindAllSubmatch(unit, -1) {
		for name := range strings.FieldsSeq(string(line[1])) {
			bit, ok := known[name]
			if !ok {
				t.Fatalf("the unit grants %s, which a node should not need", name)
			}
			bits, mask = append(bits, bit), mask|1<<bit
		}
	}
	return bits, mask
}

func TestANodeRunsWithOnlyTheUnitsCapabilities(t *testing.T) {
	labtest.KeepInShort(t)
	t.Parallel()
	bits, mask := unitCapabilities(t)
	transports := []string{"xdp", "packet", "xdp", "xdp"}
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{
		Prepare: func(n *testlab.Node) error {
			n.Settings.Transport = transports[n.Number]
			check(t, os.Chmod(filepath.Dir(n.Dir), 0o755))
			return filepath.WalkDir(n.Dir, func(path string, _ fs.DirEntry, _ error) error { return os.Chown(path, nobody, nobody) })
		},
		Command: func(_ *testlab.Node, cmd *exec.Cmd) {
			cmd.Dir = "/"
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, AmbientCaps: bits}
		},
	})
	awaitEdges(t, c, 0, 1, 2, 3)
	awaitStep(t, c, 0, 1, 2, 3)
	for i, n := range c.Nodes {
		process, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID()))
		check(t, err)
		for _, want := range []string{fmt.Sprintf("Uid:\t%d\t%[1]d", nobody), fmt.Sprintf("CapEff:\t%016x", mask)} {
			if !strings.Contains(string(process), want) {
				t.Errorf("%s runs without %q", n.Name, want)
			}
		}
		if at := priorities(t, n.PID()); runtime.NumCPU() > 1 && (at[40] != 1 || at[39] == 0) {
			t.Errorf("%s has threads by priority %v, want the loop alone above the rest", n.Name, at)
		}
		if st := ask(t, n); st.Transport != transports[i] {
			t.Errorf("%s uses %s, and warns %q", n.Name, st.Transport, st.Warnings)
		}
	}
	judgePins(t, c.Trace())
	check(t, c.Nodes[0].Stop())
}

// priorities counts a process's threads by their real-time priority.
func priorities(t *testing.T, pid int) map[uint32]int {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	check(t, err)
	count := map[uint32]int{}
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if attr, err := unix.SchedGetAttr(id, 0); err == nil {
			count[attr.Priority]++
		}
	}
	return count
}

func ask(t *testing.T, n *testlab.Node) status.Node {
	t.Helper()
	st, err := n.Status()
	check(t, err)
	return st
}

func TestANodeThatCannotStartSaysWhy(t *testing.T) {
	labtest.KeepInShort(t)
	t.Parallel()
	s := scenario.New(4)
	_, err := testlab.Start(s.Resolve(1), testlab.Options{Binary: labtest.Binary(t), Prepare: func(n *testlab.Node) error {
		return os.Chmod(n.Settings.Key, 0o644)
	}})
	if err == nil || !strings.Contains(err.Error(), "node.key") {
		t.Errorf("got %v, want the node's complaint about its key", err)
	}
}
