package sim_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// mayhem draws a cluster with up to f liars, in which any nodes at all are cut
// off, crash or lose carrier, while references may ask for a step.
func mayhem(seed uint64) scenario.Scenario {
	random := rand.New(rand.NewPCG(seed, 0x3a7))
	oneIn := func(n int) bool { return random.IntN(n) == 0 }
	upTo := func(limit time.Duration) time.Duration {
		return time.Duration(random.Int64N(int64(limit))).Truncate(time.Millisecond) + time.Millisecond
	}
	s := scenario.New([]int{4, 4, 4, 4, 4, 4, 4, 4, 5, 7}[random.IntN(10)])
	s.Duration, s.Clocks.SystemError = 70*time.Second, 300*time.Millisecond
	s.Byzantine, s.Attack = random.IntN(s.Faults+1), adversary.Names()[random.IntN(len(adversary.Names()))]
	var start time.Duration
	if oneIn(3) {
		s.Clocks.Use(scenario.ModelOf(timekeeper.Oscillator(1 + random.IntN(3))))
		// Good oscillators promise more once they have been learnt.
		start = time.Duration(random.IntN(2)) * 55 * time.Second
		s.Duration += start
	}
	if oneIn(6) {
		s.Timestamps = scenario.Software
	} else if oneIn(4) {
		s.MaxAsymmetry = 100
	}
	if oneIn(4) {
		s.MaxHoldover = 3*time.Second + upTo(20*time.Second)
	}
	if oneIn(4) {
		s.Ports.Load = 0.8 * random.Float64()
	}
	if !oneIn(3) {
		s.References = scenario.References{Faults: s.Faults, Step: !oneIn(4)}
		// They are late, or they all move: either way they ask for a step.
		moved := scenario.Reference{Kind: timekeeper.PulseReference}
		if oneIn(2) {
			s.Timeline = append(s.Timeline, scenario.Event{Action: scenario.LoseReferences, For: start + 14*time.Second + upTo(25*time.Second)})
		} else {
			moved.From, moved.Offset = start+10*time.Second+upTo(30*time.Second), 150*time.Millisecond+upTo(200*time.Millisecond)
		}
		for moved.Node = range 2*s.Faults + 1 {
			s.References.Holders = append(s.References.Holders, moved)
		}
	}

	// Faults come in knots, since one after another is the easy case.
	at := start + upTo(25*time.Second)
	for range 1 + random.IntN(6) {
		e := scenario.Event{At: at, Nodes: random.Perm(s.Nodes)[:1+random.IntN(s.Nodes-1)], For: upTo(25 * time.Second)}
		if oneIn(2) {
			e.Nodes = e.Nodes[:1]
		}
		switch e.Action = []scenario.Action{scenario.Partition, scenario.Flap, scenario.Kill, scenario.Restart, scenario.Heat}[random.IntN(5)]; e.Action {
		case scenario.Restart:
			e.For = 0
		case scenario.Heat:
			e.For, e.Degrees, e.Over = 0, 10*float64(1-2*random.IntN(2)), 30*time.Second
			// Two at once would be outside the envelope.
			if slices.ContainsFunc(s.Timeline, func(e scenario.Event) bool { return e.Action == scenario.Heat }) {
				continue
			}
		}
		if at+e.For < s.Duration {
			s.Timeline = append(s.Timeline, e)
		}
		at += upTo([]time.Duration{100 * time.Millisecond, 3 * time.Second, 15 * time.Second}[random.IntN(3)])
	}
	return s
}

// mayhemTally counts what shows that the runs were not idle.
type mayhemTally struct {
	runs, wrong, edges, inHoldover, steps, restarts int
	boundUse                                        float64
}

func (y *mayhemTally) String() string {
	return fmt.Sprintf("%d runs, %d with a wrong edge: %d edges, %d of them in holdover; %d restarts; %d steps after a lock; at most %.0f%% of a bound used",
		y.runs, y.wrong, y.edges, y.inHoldover, y.restarts, y.steps, 100*y.boundUse)
}

func (y *mayhemTally) add(o *sim.Outcome) (wrong []verdict.Failure) {
	y.runs++
	y.boundUse = max(y.boundUse, o.Result.Time.BoundUse)
	for _, n := range o.Trace.Nodes {
		y.edges += len(n.Edges)
		for _, e := range n.Edges {
			if e.Claim.State == timekeeper.Holdover {
				y.inHoldover++
			}
		}
		for _, step := range n.Steps {
			if len(n.Edges) > 0 && step.At > n.Edges[0].At {
				y.steps++
			}
		}
	}
	for _, e := range o.Trace.Scenario.Timeline {
		if e.Action == scenario.Restart {
			y.restarts += len(e.Nodes)
		}
	}
	// Pins may go quiet here, but none may be wrong.
	wrong = slices.DeleteFunc(slices.Clone(o.Result.Failures), func(f verdict.Failure) bool {
		return f.Check != verdict.WrongEdge && f.Check != verdict.HonestBound && f.Check != verdict.ExtraEdge
	})
	y.wrong += min(len(wrong), 1)
	return wrong
}

// inMayhem hands each run with a wrong edge to found.
func inMayhem(t *testing.T, first, runs uint64, opts sim.Options, found func(seed uint64, wrong []verdict.Failure)) *mayhemTally {
	var (
		y       mayhemTally
		next    atomic.Uint64
		mutex   sync.Mutex
		workers sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < runs; i = next.Add(1) - 1 {
				o, err := sim.Run(t.Context(), mayhem(first+i), first+i, opts)
				if err != nil {
					t.Errorf("seed %d: %v", first+i, err)
					return
				}
				mutex.Lock()
				if wrong := y.add(o); len(wrong) > 0 {
					found(first+i, wrong)
				}
				mutex.Unlock()
			}
		})
	}
	workers.Wait()
	return &y
}

func noWrongEdge(t *testing.T, first, runs uint64) {
	y := inMayhem(t, first, runs, sim.Options{}, func(seed uint64, wrong []verdict.Failure) {
		t.Errorf("mayhem(%d): %v", seed, wrong)
	})
	if t.Log(y); runs >= 100 && (y.inHoldover < y.runs || y.steps < y.runs/4 || y.restarts < y.runs) {
		t.Error("too little happened")
	}
}

func TestNoWrongEdgeInMayhem(t *testing.T) {
	runs := uint64(100)
	if testing.Short() {
		runs = 8 // each takes about a twentieth of a second
	}
	noWrongEdge(t, 1, runs)
}

// A node locks and is cut off, while a liar and a node that is still acquiring pull its promiser's rate away.
func TestNoWrongEdgeWhenCutOffAtTheFirstLock(t *testing.T) { noWrongEdge(t, 8288, 1) }

func TestMayhemFindsWrongEdgesWithoutStateFiles(t *testing.T) {
	sim.Long(t)
	y := new(mayhemTally)
	for first := uint64(1); y.wrong == 0; first += 20 {
		if first > 1000 {
			t.Fatal("nodes that forget their promises put out no wrong edge")
		}
		y = inMayhem(t, first, 20, sim.Options{NoStateFile: true}, func(seed uint64, wrong []verdict.Failure) { t.Log(seed, wrong[0]) })
	}
}
