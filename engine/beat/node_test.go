package beat

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/scramble"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func TestAnyStateFallsIntoStep(t *testing.T) {
	for _, c := range []struct {
		params Params
		runs   uint64
	}{
		{Params{Nodes: 1}, 20},
		{Params{Nodes: 3}, 50},
		{Params{Nodes: 4, Faults: 1}, 100},
		{Params{Nodes: 4, Faults: 1, NoQuickStart: true}, 100},
		{Params{Nodes: 4, Faults: 1, Period: 10 * time.Second}, 20},
		{Params{Nodes: 9, Faults: 1, NoQuickStart: true}, 10},
		{Params{Nodes: 10, Faults: 3, NoQuickStart: true}, 5},
		{Params{Nodes: 7, Faults: 2, Consensus: consensus.FeldmanMicali}, 5},
	} {
		t.Run(fmt.Sprintf("%+v", c.params), func(t *testing.T) {
			for seed := range c.runs {
				cluster := newCluster(t, c.params, seed)
				for self := range cluster.members {
					cluster.boot(self, &rider{})
					cluster.scramble(self)
				}
				for _, self := range cluster.random.Perm(c.params.Nodes)[:c.params.Faults] {
					cluster.members[self].node = nil
				}
				if !cluster.settles() {
					t.Fatalf("seed %d: not in step by the bound", seed)
				}
			}
		})
	}
}

func TestNobodyIsInStepWithoutAQuorum(t *testing.T) {
	for _, p := range []Params{{Nodes: 3}, {Nodes: 4, Faults: 1}} {
		c := newCluster(t, p, 1)
		if !c.settles() {
			t.Fatalf("%d nodes: no cold start", p.Nodes)
		}
		for _, m := range c.members[p.Nodes-p.Faults-1:] {
			m.node = nil
		}
		if c.run(2 * c.plan.PeriodMax); c.members[0].node.InStep(c.now) || c.settles() {
			t.Errorf("%d nodes: in step with one too many down", p.Nodes)
		}
	}
}

func TestOnlyWiringIsSparedFromScrambling(t *testing.T) {
	spared, err := scramble.Spared(newCluster(t, Params{Nodes: 7, Faults: 2}, 1).members[6].node)
	spared = slices.DeleteFunc(spared, func(name string) bool { return name[:5] != "beat." })
	want := []string{
		"beat.Node.wiring", "beat.inbox.parts", "beat.inbox.size", "beat.instance.level", "beat.instance.parent",
		"beat.instance.wiring", "beat.leaf.level", "beat.leaf.parent", "beat.leaf.wiring", "beat.slot.outbox",
	}
	if err != nil || !slices.Equal(spared, want) {
		t.Errorf("spared %v, %v; want %v", spared, err, want)
	}
}

// The cached deadline is no help here: it is intact, and what it stands for is not.
func TestAuditFindsATimerCorruptedAlone(t *testing.T) {
	c := newCluster(t, Params{Nodes: 4, Faults: 1}, 1)
	c.settles()
	in := c.members[0].node.instances[0]
	in.aux.timer.end, in.validator.mute.end = timebase.Never, timebase.Never
	in.aux.waits[2] = c.now.Add(time.Hour)
	c.run((auditEvery + 1) * d)
	if in.validator.mute.end > c.now.Add(in.level.Tmute) || in.aux.waits[2] > c.now {
		t.Error("the corruption outlived the audit")
	}
	if c.run(3 * c.plan.PeriodMax); !c.settles() {
		t.Error("the node did not come back")
	}
}

// The caller sleeps until the deadline that it was given before the corruption,
// and then the audit's own timer looks as if it had just been started.
func TestBoundAllowsForASkippedAudit(t *testing.T) {
	c := newCluster(t, Params{Nodes: 3}, 1)
	c.run(1)
	leader := c.members[0]
	late := leader.deadline.Add(c.plan.audit)
	leader.node.next, leader.node.audit.end, leader.node.leaf.period.end = late, late, timebase.Never
	c.run(c.plan.Bound)
	for _, m := range c.members {
		if len(m.beats) == 0 {
			t.Errorf("node %d had no beat within the bound", m.self)
		}
	}
}

// rider is a passenger that writes down what it is told.
type rider struct {
	reset   bool
	reading int64
	calls   []string
}

func (r *rider) RunStarts(timebase.Local) { r.calls = append(r.calls, "start") }

func (r *rider) FirstTick(timebase.Local) (bool, int64) {
	r.calls = append(r.calls, "tick")
	return r.reset, r.reading
}

func (r *rider) Decided(_ timebase.Local, reset bool, value int64) {
	r.calls = append(r.calls, fmt.Sprint(reset, value))
}

func TestPassengersRideInEveryRun(t *testing.T) {
	for _, kind := range []consensus.Kind{consensus.PhaseKing, consensus.FeldmanMicali} {
		for _, reset := range []bool{false, true} {
			c := newCluster(t, Params{Nodes: 4, Faults: 1, Consensus: kind}, 1)
			riders := []*rider{{reading: 700}, {reading: -5}, {reading: 700}, {reading: 9000}}
			for self, r := range riders {
				r.reset = reset
				c.boot(self, r)
			}
			c.settles()
			want := slices.Repeat([]string{"start", "tick", fmt.Sprint(reset, 700)}, 3)
			for self, r := range riders {
				if len(r.calls) < len(want) || !slices.Equal(r.calls[:len(want)], want) {
					t.Errorf("%s, node %d: %q, want %q", kind, self, r.calls, want)
				}
			}
		}
	}
}

// The cluster sends each long message twice, with random delays.
func TestLongMessagesSurviveRepeatsAndOvertaking(t *testing.T) {
	message := make([]byte, 3*fragmentSize+5)
	for i := range message {
		message[i] = byte(i * 7)
	}
	c := newCluster(t, Params{Nodes: 4, Faults: 1}, 1)
	out := outbox{wiring: c.members[0].node.wiring, level: c.plan.Top, round: 1}
	out.Send(2, message)

	box, complete := newInbox(4, len(message)), 0
	missing := map[uint16]bool{0: true, 1: true, 2: true, 3: true}
	for _, l := range c.flying {
		var m Message
		if !m.Decode(l.message) {
			t.Fatalf("% x is malformed", l.message[:fragmentHeader])
		}
		box.putFragment(0, &m)
		delete(missing, m.Index)
		switch got := box.From(0); {
		case len(missing) > 0 && got != nil:
			t.Fatalf("a message came without its fragments %v", missing)
		case len(missing) == 0 && slices.Equal(got, message):
			complete++
		}
	}
	if complete == 0 || c.longest != frame.MaxMessage {
		t.Errorf("whole %d times, in pieces of up to %d bytes", complete, c.longest)
	}
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	c := newCluster(t, Params{Nodes: 7, Faults: 2}, 1)
	// Node 6 is in the instances 0..6, 3..6 and 5..6.
	for name, bad := range map[string]struct {
		from    int
		message []byte
	}{
		"empty":                     {0, nil},
		"no depth":                  {0, []byte{byte(KindWait)}},
		"a signal with a body":      {0, []byte{byte(KindWait), 0, 0}},
		"no such kind":              {0, []byte{0x7F, 0, 0, 0, 1, 1}},
		"no such depth":             {5, []byte{byte(KindWait), 3}},
		"no such sender":            {7, []byte{byte(KindWait), 0}},
		"from itself":               {6, []byte{byte(KindWait), 0}},
		"from outside the instance": {2, []byte{byte(KindWait), 1}},
		"LEAD from a follower":      {4, []byte{byte(KindLead), 2}},
		"LEAD where nobody leads":   {0, []byte{byte(KindLead), 0}},
		"round 0":                   {0, []byte{byte(KindRound), 0, 0, 0, 0, 1}},
		"a round past the last":     {0, []byte{byte(KindRound), 0, 0, 0, 12, 1}},
		"no such routine":           {3, []byte{byte(KindRound), 1, SlotValue, 0, 1, 1}},
		"too long for its routine":  {0, []byte{byte(KindRound), 0, 0, 0, 1, 1, 1}},
		"a fragment of a giant":     {0, append([]byte{byte(KindFragment), 0, 0, 0, 1, 0xFF, 0, 0, 0, 0, 0}, make([]byte, fragmentSize)...)},
	} {
		if c.members[6].node.Receive(c.now, bad.from, bad.message) {
			t.Errorf("%s: accepted", name)
		}
	}
	if len(c.flying) > 0 {
		t.Errorf("they caused %d messages", len(c.flying))
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(uint64(1), 3, []byte{byte(KindPropose), 0})
	f.Add(uint64(2), 1, []byte{byte(KindRound), 0, 0, 0, 3, 1})
	f.Add(uint64(3), 2, append([]byte{byte(KindFragment), 0, 0, 0, 5, 0, 0, 6, 0, 0, 0}, make([]byte, fragmentSize)...))
	c := newCluster(f, Params{Nodes: 10, Faults: 3, Consensus: consensus.FeldmanMicali}, 1)
	f.Fuzz(func(t *testing.T, seed uint64, from int, message []byte) {
		c.tb, c.flying = t, nil
		*c.random = *rand.New(rand.NewPCG(seed, 0))
		c.scramble(0)
		var m Message
		ok := c.members[0].node.Receive(c.now, from, message)
		if ok && (!m.Decode(message) || !slices.Equal(m.Append(nil), message)) {
			t.Errorf("% x was accepted, and encodes as % x", message, m.Append(nil))
		}
		c.advance(c.members[0])
	})
}

// tape records one node's input, so that it can be played without the cluster.
func tape(tb testing.TB, p Params) (*Plan, []letter) {
	c := newCluster(tb, p, 1)
	var letters []letter
	c.stepped = func(int) {
		if len(c.flying) > 0 && c.flying[0].to == 1 && (len(letters) == 0 || &letters[len(letters)-1].message[0] != &c.flying[0].message[0]) {
			letters = append(letters, c.flying[0])
		}
	}
	for self := range c.members {
		c.boot(self, steady{})
	}
	c.run(20 * c.plan.PeriodMax)
	return c.plan, letters
}

type steady struct{}

func (steady) RunStarts(timebase.Local)               {}
func (steady) FirstTick(timebase.Local) (bool, int64) { return false, 1 }
func (steady) Decided(timebase.Local, bool, int64)    {}

type counter struct{ beats int }

func (*counter) Send(int, []byte)      {}
func (c *counter) Beat(timebase.Local) { c.beats++ }

func play(node *Node, letters []letter) {
	deadline := timebase.Local(0)
	for _, l := range letters {
		for deadline <= l.at {
			deadline = node.Advance(deadline)
		}
		node.Receive(l.at, l.from, l.message)
		deadline = node.Advance(l.at)
	}
}

func TestNothingIsAllocatedAfterNew(t *testing.T) {
	plan, letters := tape(t, Params{Nodes: 10, Faults: 3})
	var host counter
	var nodes []*Node
	for range 2 {
		node, _ := New(plan, 1, &host, steady{}, nil, 0)
		nodes = append(nodes, node)
	}
	allocations := testing.AllocsPerRun(1, func() {
		play(nodes[0], letters)
		nodes = nodes[1:]
	})
	if allocations != 0 || host.beats < 40 {
		t.Errorf("%v allocations in %d beats", allocations, host.beats)
	}
}

// BenchmarkStep is the cost of one message, with the timers and sends that go with it.
func BenchmarkStep(b *testing.B) {
	for _, n := range []int{4, 13} {
		b.Run(fmt.Sprint("n=", n), func(b *testing.B) {
			plan, letters := tape(b, Params{Nodes: n, Faults: (n - 1) / 3})
			for b.Loop() {
				node, _ := New(plan, 1, &counter{}, steady{}, nil, 0)
				play(node, letters)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(letters)), "ns/message")
		})
	}
}
