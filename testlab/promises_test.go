package testlab_test

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// setup is a size of cluster and a transport.
type setup struct {
	nodes     int
	transport string
}

var setups = []setup{{4, "xdp"}, {7, "packet"}, {4, "packet"}, {7, "xdp"}}

func (s setup) String() string { return fmt.Sprintf("%d-%s", s.nodes, s.transport) }

func lying(nodes int, attack string) scenario.Scenario {
	s := scenario.New(nodes)
	s.Byzantine, s.Attack = s.Faults, attack
	return s
}

// play runs a scenario to its end, and demands every promise.
func play(t *testing.T, s scenario.Scenario, transport string) *verdict.Result {
	t.Helper()
	c := labtest.Start(t, s, 1, testlab.Options{Transport: transport})
	check(t, c.Play(t.Context()))
	if got := c.Transport(); got != transport {
		t.Errorf("the nodes used %q, want %s", got, transport)
	}
	return judge(t, c)
}

// It is not parallel: other labs' starts would be counted against this one's.
func TestFirstEdgesComeWithinTenSeconds(t *testing.T) {
	s := lying(4, "split-clock")
	s.Duration, s.Limits.FirstEdge = 11*time.Second, 10*time.Second
	play(t, s, "xdp")
}

func recovers(t *testing.T, on setup, from string) {
	t.Parallel()
	all := []int{0, 1, 2, 3, 4, 5, 6}[:on.nodes]
	s := scenario.New(on.nodes)
	switch from {
	case "partition":
		s.Timeline = []scenario.Event{{Action: scenario.Partition, Nodes: all[:on.nodes/2]}, {At: 5 * time.Second, Action: scenario.Heal}}
	case "freeze":
		s.Timeline = []scenario.Event{{Action: scenario.Freeze, Nodes: all, For: 2 * time.Second}}
	case "scramble":
		s.Timeline = []scenario.Event{{Action: scenario.Scramble, Nodes: all}}
	case "scrambled-start":
		s = lying(on.nodes, "two-faced")
		s.Start = scenario.Scrambled
	}
	c := labtest.Start(t, s, 1, testlab.Options{Transport: on.transport})
	patience := 2 * c.Trace().Promise.Bound
	// The timeline counts from when there is something to disturb.
	await(t, c, patience, "beats and edges", func() bool {
		r := verdict.Judge(c.Trace())
		return len(r.Beat.Rounds) >= 3 && r.Time.FirstEdge > 0
	})
	for _, e := range s.Timeline {
		runFor(t, c, e.At)
		check(t, c.Apply(e))
	}
	runFor(t, c, time.Second)
	await(t, c, patience, "the verdict", func() bool { return verdict.Judge(c.Trace()).Done })
	recoveries := judge(t, c).Beat.Recoveries
	if !slices.ContainsFunc(recoveries, func(r verdict.Recovery) bool {
		return r.Recovered && strings.HasPrefix(r.Cause, strings.ReplaceAll(from, "-", " "))
	}) {
		t.Errorf("no recovery from the %s", from)
	}
	t.Logf("recoveries: %+v", recoveries)
}

var disturbances = []string{"scrambled-start", "scramble", "freeze", "partition"}

// The soak tests cover every setup; this and the next take turns among them.
func TestRecovery(t *testing.T) {
	t.Parallel()
	for i, from := range disturbances {
		on := setups[i%len(setups)]
		t.Run(fmt.Sprint(from, "-", on), func(t *testing.T) { recovers(t, on, from) })
	}
}

func holdsStep(t *testing.T, on setup, attack string) {
	t.Parallel()
	s := lying(on.nodes, attack)
	if attack == "spoiler" {
		// It defeats quick start, after which a start can take a minute. A soak test
		// waits for that; here it joins a cluster that is in step.
		s.Timeline = []scenario.Event{{Action: scenario.Turn, Attack: attack, Nodes: []int{0, on.nodes - 1}[:s.Faults]}}
		s.Byzantine = 0
	}
	c := labtest.Start(t, s, 1, testlab.Options{Transport: on.transport})
	await(t, c, time.Minute, "the first edges", func() bool { return verdict.Judge(c.Trace()).Time.FirstEdge > 0 })
	for _, turn := range s.Timeline {
		awaitStep(t, c, four...)
		check(t, c.Apply(turn))
	}
	runFor(t, c, 16*time.Second)
	if got := c.Transport(); got != on.transport {
		t.Errorf("the nodes used %q, want %s", got, on.transport)
	}
	judge(t, c)
}

func TestStepHoldsUnderAttack(t *testing.T) {
	t.Parallel()
	for i, attack := range adversary.Names() {
		on := setups[i%len(setups)]
		t.Run(fmt.Sprint(attack, "-", on), func(t *testing.T) { holdsStep(t, on, attack) })
	}
}

func TestFeldmanMicaliHoldsItsPPSWithALiar(t *testing.T) {
	t.Parallel()
	s := lying(4, "two-faced")
	s.Consensus, s.Duration = consensus.FeldmanMicali, 30*time.Second
	if r := play(t, s, "xdp"); len(r.Time.Seconds) == 0 {
		t.Error("the cluster did not lock for long enough to be measured")
	}
}

func TestAnEdgeFollowsEveryBeat(t *testing.T) {
	t.Parallel()
	s := lying(4, "rushing")
	s.Output, s.Duration = timekeeper.OutputBeat, 15*time.Second
	c := labtest.Start(t, s, 1, testlab.Options{})
	check(t, c.Play(t.Context()))
	judge(t, c)
	trace := c.Trace()
	for i, n := range trace.Nodes {
		if !slices.Contains(trace.Scenario.Liars, i) && len(n.Edges) < 2 {
			t.Errorf("%s put out %d edges for %d beats", n.Name, len(n.Edges), len(n.Beats))
		}
	}
}

func TestNodesReportABrokenDAndLoseNoEdge(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	awaitEdges(t, c, four...)
	reports := func() (count uint64) {
		for _, peer := range ask(t, c.Nodes[0]).Peers {
			count += peer.DelayBroken
		}
		return count
	}
	before := reports()
	check(t, c.Apply(scenario.Event{Action: scenario.Delay, Nodes: four, By: 30 * time.Millisecond, For: 3 * time.Second}))
	runFor(t, c, 6*time.Second)
	if got := reports() - before; got < 10 {
		t.Errorf("node 0 saw only %d slow round trips", got)
	}
	judgePins(t, c.Trace())
}

func TestControlTooManyLiarsBreakAPromise(t *testing.T) {
	t.Parallel()
	s := lying(4, "two-faced")
	s.Byzantine, s.Duration = 2, 25*time.Second
	c := labtest.Start(t, s, 1, testlab.Options{})
	check(t, c.Play(t.Context()))
	if verdict.Judge(c.Trace()).OK() {
		t.Error("two liars among four nodes broke nothing")
	}
}

// Faults that are not on the timeline must show in the trace, and be nobody's excuse.
func TestControlHiddenFaultsAreCaught(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	awaitEdges(t, c, 0, 1, 2, 3)
	await(t, c, time.Minute, "beats in step", func() bool { return len(verdict.Judge(c.Trace()).Beat.Rounds) > 3 })
	const freeze = 3 * time.Second
	check(t, syscall.Kill(c.Nodes[0].PID(), syscall.SIGSTOP))
	check(t, c.Nodes[0].Clock.Jump(20*time.Millisecond))
	runFor(t, c, freeze)

	trace := c.Trace()
	for _, stall := range trace.Stalls {
		if stall.To-stall.From > freeze/2 {
			t.Errorf("a frozen node passed for a stall of the machine: %+v", stall)
		}
	}
	trace.Stalls = nil
	r := verdict.Judge(trace)
	for _, promise := range []verdict.Check{verdict.BeatSkew, verdict.WrongEdge, verdict.NoStep} {
		if !r.Broke(promise) {
			t.Errorf("%s held: %v", promise, r.Failures)
		}
	}
}
