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
	cool   [2]timebase.Local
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
	return view{in.main.state, in.aux.state, in.aux.active.end, [2]timebase.Local{in.validators[0].cool.end, in.validators[1].cool.end}}
}

func (tr *trace) compare(node int) {
	was, is := tr.seen[node], tr.look(node)
	tr.seen[node] = is
	for h := range is.cool {
		if is.cool[h] != was.cool[h] {
			tr.add(node, fmt.Sprintf("ignores block %d for Tcool", h))
		}
	}
	if is.resync != was.resync {
		tr.add(node, "resync pulse")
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
	c.run(350 * d)
	tr.check(t, "cold-start", "Three of four nodes boot. Quick start gives the first beat, and each beat the next.")
}

func TestTraceOfARejoin(t *testing.T) {
	c := newCluster(t, Params{Nodes: 4, Faults: 1}, 1)
	c.run(250 * d)
	c.boot(2, nil)
	tr := newTrace(c)
	tr.add(2, "restarts")
	c.run(300 * d)
	tr.check(t, "rejoin", "A node restarts in the middle of a run. It misses that beat, follows the WAITs into\n"+
		"the next run with input 0, and is outvoted into step.")
}

func TestTraceOfASpoiledWindow(t *testing.T) {
	c := newCluster(t, Params{Nodes: 4, Faults: 1, NoQuickStart: true}, 1)
	c.members[0].node = nil
	tr := newTrace(c)
	top := c.plan.Top
	for c.run(top.Tactive / 2); len(c.members[1].beats) == 0; {
		// Two correct votes and the liar's make a go at node 1 only.
		c.post(0, 0, 1, []byte{byte(KindLead), 1})
		c.post(0, 0, 1, []byte{byte(KindBlock), 0})
		c.post(0, 0, 2, []byte{byte(KindBlock), 0})
		c.post(d, 0, 1, []byte{byte(KindVote0), 0})
		for left := top.Blocks[0].X; left > 0 && len(c.members[1].beats) == 0; left -= 10 * d {
			c.run(min(left, 10*d))
		}
	}
	tr.check(t, "spoiled-window", "No quick start. Node 0 leads block 0 and lies: only node 1 takes its pulses. One of\n"+
		"them restarts node 1's Tactive after block 1's pulse, and the run lacks a quorum.\n"+
		"Having to keep its own period, the liar misses the window after block 1's next pulse.")
}
