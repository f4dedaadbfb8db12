package core

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/scramble"
)

var kinds = []consensus.Kind{consensus.PhaseKing, consensus.FeldmanMicali}

func TestAClusterBeatsAndLocks(t *testing.T) {
	for _, nodes := range []int{1, 2, 3, 4} {
		c := newCluster(t, configs(t, nodes, consensus.PhaseKing))
		c.run(10 * time.Second)
		for i, m := range c.members {
			if s := m.status(); !s.InStep || s.Beats < 3 || s.Time.State != timekeeper.Locked || !s.Time.Pins {
				t.Errorf("node %d of %d: %+v", i, nodes, s)
			}
		}
	}
}

func TestAPeerThatCannotBeatWithUsIsNamedWithTheCause(t *testing.T) {
	const digest = 100
	// The first release sends the digest as it is.
	for cause, odd := range map[EventKind]uint64{Mismatch: 2 * digest, OlderBeat: digest - beatRevision} {
		config := configs(t, 4, consensus.PhaseKing)
		c := newCluster(t, func(self int) Config {
			cfg := config(self)
			cfg.Digest = []uint64{digest, odd}[self/3]
			return cfg
		})
		c.run(10 * time.Second)
		named := slices.DeleteFunc(c.members[0].events, func(e Event) bool { return e.Kind != Mismatch && e.Kind != OlderBeat })
		status := c.members[0].status()
		link := status.Peers[3].Link
		if len(named) != 1 || named[0].Peer != 3 || named[0].Kind != cause || !link.Mismatch || link.OlderBeat != (cause == OlderBeat) || !status.InStep {
			t.Errorf("node 0 named %+v, and is %+v", named, status)
		}
		if odd := c.members[3].status(); odd.InStep || odd.Time.State != timekeeper.Locked {
			t.Errorf("the odd node should keep time without the beat: %+v", odd)
		}
	}
}

// A field that is added to any layer is scrambled without being listed. Sparing
// one takes a tag and a line in the file, and is only right for what never changes after New.
func TestOnlyConfigurationEscapesScrambling(t *testing.T) {
	var spared []string
	for _, kind := range kinds {
		for _, m := range newCluster(t, configs(t, 10, kind)).members {
			names, err := scramble.Spared(m.Node)
			if err != nil {
				t.Fatal(err)
			}
			spared = append(spared, names...)
		}
	}
	slices.Sort(spared)
	got := strings.Join(slices.Compact(spared), "\n") + "\n"
	if want, err := os.ReadFile("testdata/spared.txt"); err != nil || got != string(want) {
		t.Errorf("these fields are not scrambled, which is not what testdata/spared.txt says (%v):\n%s", err, got)
	}
}

func TestANodeAllocatesNothing(t *testing.T) {
	for _, kind := range kinds {
		config := configs(t, 7, kind)
		c := newCluster(t, config)
		c.run(20 * time.Second)
		var out discard
		nodes := []*Node{nil, nil} // AllocsPerRun runs once more, to warm up
		for i := range nodes {
			var err error
			if nodes[i], err = New(config(0), &out, boot); err != nil {
				t.Fatal(err)
			}
		}
		status := NewStatus(7)
		allocations := testing.AllocsPerRun(1, func() {
			for _, in := range c.members[0].history {
				in.applyTo(nodes[0])
				nodes[0].Status(in.at, status)
			}
			nodes = nodes[1:]
		})
		if allocations != 0 || out.beats == 0 {
			t.Errorf("%s: %v allocations in %d beats", kind, allocations, out.beats)
		}
	}
}

func TestAScrambledNodeNeitherPanicsNorStalls(t *testing.T) {
	for _, kind := range kinds {
		config := configs(t, 4, kind)
		for seed := range uint64(100) {
			c := newCluster(t, config)
			garbage := scramble.Garbage{Rand: rand.New(rand.NewPCG(seed, 0)), Now: c.now, Span: 5000 * d}
			for _, m := range c.members {
				if err := garbage.Fill(m.Node); err != nil {
					t.Fatal(err)
				}
				m.status()
			}
			c.run(2 * time.Second)
			for _, m := range c.members {
				if len(m.history) > 20_000 || m.deadline.Sub(c.now) > time.Second {
					t.Fatalf("%s, seed %d: %d calls, and the next in %v", kind, seed, len(m.history), m.deadline.Sub(c.now))
				}
			}
		}
	}
}

func TestTheDigestCoversWhatTheBeatDependsOn(t *testing.T) {
	names := []string{"a", "b", "c", "d"}
	base := beat.Params{Nodes: 4, Faults: 1, MaxDelay: d, DriftPPM: 100, Consensus: consensus.PhaseKing}
	// Releases must agree on this value, or an upgrade would split the beat.
	if got := Digest(names, base); got != 0xbc6f348b37187ca3 {
		t.Errorf("digest %#x", got)
	}
	seen := map[uint64]bool{Digest(names, base): true, Digest([]string{"b", "a", "c", "d"}, base): true, Digest([]string{"ab", "", "c", "d"}, base): true}
	for _, change := range []func(*beat.Params){
		func(p *beat.Params) { p.Faults = 0 },
		func(p *beat.Params) { p.MaxDelay++ },
		func(p *beat.Params) { p.DriftPPM = 100.5 },
		func(p *beat.Params) { p.Period = time.Minute },
		func(p *beat.Params) { p.NoQuickStart = true },
		func(p *beat.Params) { p.Consensus = consensus.FeldmanMicali },
	} {
		p := base
		change(&p)
		seen[Digest(names, p)] = true
	}
	if len(seen) != 9 {
		t.Errorf("9 clusters have %d digests", len(seen))
	}
}

// BenchmarkFrame replays a minute of one node's life. All of its work is charged
// to the frames that it received: its timers, and sealing what it sends, too.
func BenchmarkFrame(b *testing.B) {
	for _, nodes := range []int{4, 13} {
		b.Run(fmt.Sprint("n=", nodes), func(b *testing.B) {
			config := configs(b, nodes, consensus.PhaseKing)
			c := newCluster(b, config)
			c.run(time.Minute)
			var history []input
			var node *Node
			b.ReportAllocs()
			for b.Loop() {
				for arrived := false; !arrived; history = history[1:] {
					if len(history) == 0 {
						b.StopTimer()
						if node != nil && node.beats != c.members[0].beats {
							b.Fatal("the replay went another way")
						}
						node, _ = New(config(0), &discard{}, boot)
						history = c.members[0].history
						b.StartTimer()
					}
					history[0].applyTo(node)
					arrived = history[0].frame != nil
				}
			}
		})
	}
}
