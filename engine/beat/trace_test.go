package beat

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

var update = flag.Bool("update", false, "rewrite the traces in testdata")

func (s mainState) String() string { return [...]string{"recover", "pulse", "wait"}[s] }

func (s auxState) String() string { return [...]string{"listen", "read", "input0", "input1", "run"}[s] }

func (s roundState) String() string {
	return [...]string{"reset", "start", "propose", "tick", "ready"}[s]
}

// trace writes down what the top level does, with one line for nodes that do
// the same at the same time.
type trace struct {
	*cluster
	lines []traceLine
	seen  [4]view
}

type traceLine struct {
	at    timebase.Local
	nodes []int
	what  string
}

type view struct {
	main   mainState
	aux    auxState
	resync timebase.Local
	holds  [2]timer
}

func newTrace(c *cluster) *trace {
	tr := &trace{cluster: c}
	for node := range tr.seen {
		tr.seen[node] = tr.look(node)
	}
	c.stepped = tr.compare
	return tr
}

func (tr *trace) look(node int) view {
	if tr.members[node].node == nil {
		return view{}
	}
	in := tr.members[node].node.instances[0]
	return view{in.main.state, in.aux.state, in.aux.active.end, in.validator.holds}
}

func (tr *trace) compare(node int) {
	was, is := tr.seen[node], tr.look(node)
	tr.seen[node] = is
	for h := range is.holds {
		switch {
		case is.holds[h] == was.holds[h]:
		case is.resync != was.resync:
			tr.add(node, fmt.Sprintf("block %d: resync pulse", h))
		default:
			tr.add(node, fmt.Sprintf("block %d: fail, or a go that does not count", h))
		}
	}
	if is.aux != was.aux {
		what := fmt.Sprintf("aux  %v -> %v", was.aux, is.aux)
		if is.aux == auxRun {
			what += fmt.Sprintf(", input %d", bit(tr.members[node].node.instances[0].run.input))
		}
		tr.add(node, what)
	}
	if is.main != was.main {
		tr.add(node, fmt.Sprintf("main %v -> %v", was.main, is.main))
	}
}

func (tr *trace) add(node int, what string) {
	for i := len(tr.lines) - 1; i >= 0 && tr.lines[i].at == tr.now; i-- {
		if tr.lines[i].what == what {
			tr.lines[i].nodes = append(tr.lines[i].nodes, node)
			slices.Sort(tr.lines[i].nodes)
			return
		}
	}
	tr.lines = append(tr.lines, traceLine{tr.now, []int{node}, what})
}

func (tr *trace) check(t *testing.T, name, story string) {
	var text strings.Builder
	fmt.Fprintf(&text, "# %s\n# time/d  nodes\n", strings.ReplaceAll(story, "\n", "\n# "))
	for _, line := range tr.lines {
		fmt.Fprintf(&text, "%8.1f  %-7s  %s\n", float64(line.at)/float64(d), strings.Trim(fmt.Sprint(line.nodes), "[]"), line.what)
	}
	path := filepath.Join("testdata", name+".txt")
	if *update {
		if err := os.WriteFile(path, []byte(text.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if want, err := os.ReadFile(path); err != nil || string(want) != text.String() {
		t.Errorf("%s differs (%v); if that is meant, run with -update. Got:\n%s", path, err, text.String())
	}
}

func TestTraceOfAColdStart(t *testing.T) {
	c := newCluster(t, Params{Nodes: 4, Faults: 1}, 1)
	c.members[0].node = nil
	tr := newTrace(c)
	c.run(c.plan.Top.Tcons + c.plan.PeriodMax)
	tr.check(t, "cold-start", "Three of four nodes boot. Quick start gives the first beat, and each beat the next.")
}

func TestTraceOfARejoin(t *testing.T) {
	c := newCluster(t, Params{Nodes: 4, Faults: 1}, 1)
	c.run(c.plan.PeriodMax + c.plan.Top.Tcons/2)
	c.boot(2, nil)
	tr := newTrace(c)
	tr.add(2, "restarts")
	c.run(c.plan.PeriodMax + c.plan.Top.Tcons)
	tr.check(t, "rejoin", "A node restarts in the middle of a run. It misses that beat, follows the WAITs into\n"+
		"the next run with input 0, and is outvoted into step.")
}

func TestTraceOfASpoiledWindow(t *testing.T) {
	c := newCluster(t, Params{Nodes: 4, Faults: 1, NoQuickStart: true}, 1)
	c.members[2].node = nil
	tr := newTrace(c)
	top := c.plan.Top
	// Node 3 is down at first, so that no pulse of block 0 has a quorum before the liar may speak.
	c.members[3].node = nil
	c.run(top.Blocks[1].Tmin - top.Blocks[0].X/2)
	c.boot(3, nil)
	tr.seen[3] = tr.look(3)
	tr.add(3, "boots")
	c.run(top.Blocks[0].X * 2)
	// Two correct votes and the liar's make a go at node 1 only.
	c.post(0, 2, 3, []byte{byte(KindLead), 1})
	c.post(0, 2, 1, []byte{byte(KindBlock), 0})
	c.post(0, 2, 3, []byte{byte(KindBlock), 0})
	c.post(d, 2, 1, []byte{byte(KindVote1), 0})
	for len(c.members[1].beats) == 0 {
		c.run(d)
	}
	tr.check(t, "spoiled-window", "No quick start. Node 2 leads block 1 and lies: only node 1 takes its pulse. That restarts\n"+
		"node 1's Tactive inside a window of block 0, and mutes block 0 there, so two runs lack a quorum.\n"+
		"Block 1 is now barred for Tmin, and the next window of block 0 is quiet.")
}
