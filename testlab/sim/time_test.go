package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// timeTally gathers what a batch of runs showed of the clocks.
type timeTally struct {
	runs                           int
	skews, bounds                  []time.Duration
	firstEdge, together, reference time.Duration
	boundUse                       float64
}

func (y *timeTally) add(o *sim.Outcome) {
	t := &o.Result.Time
	y.runs++
	for _, second := range t.Seconds {
		y.skews = append(y.skews, second.Skew)
	}
	y.bounds, y.boundUse = append(y.bounds, t.MedianBound), max(y.boundUse, t.BoundUse)
	y.firstEdge, y.together = max(y.firstEdge, t.FirstEdge), max(y.together, t.Together)
	y.reference = max(y.reference, t.ReferenceOffset)
}

func timeQuantile(values []time.Duration, q float64) time.Duration {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1)+0.5)]
}

func (y *timeTally) String() string {
	return fmt.Sprintf("%d runs: skew p50 %v, p99 %v, max %v; bound %v, at most %.1f%% used; first edge %v; together after %v",
		y.runs, timeQuantile(y.skews, 0.5), timeQuantile(y.skews, 0.99), timeQuantile(y.skews, 1),
		timeQuantile(y.bounds, 0.5), 100*y.boundUse, y.firstEdge.Round(time.Millisecond), y.together.Round(time.Millisecond))
}

// keepsTime demands every promise of each run. The checks may be nil.
func (y *timeTally) keepsTime(t *testing.T, s scenario.Scenario, seed uint64, runs int, check func(*sim.Outcome)) *timeTally {
	t.Helper()
	err := sim.Many(t.Context(), s, seed, runs, sim.Options{}, func(o *sim.Outcome) {
		if y.add(o); !o.Result.OK() {
			t.Errorf("%v\nreplay it with: %s", o.Result.Failures, o.Replay())
		} else if check != nil {
			check(o)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	return y
}

func keepsTime(t *testing.T, s scenario.Scenario, seed uint64, runs int, check func(*sim.Outcome)) *timeTally {
	t.Helper()
	return new(timeTally).keepsTime(t, s, seed, runs, check)
}

// underAttack has f liars, or none for an empty attack.
func underAttack(nodes int, attack string) scenario.Scenario {
	s := scenario.New(nodes)
	if attack != "" {
		s.Byzantine, s.Attack = s.Faults, attack
	}
	return s
}

// neverUnlocks is stricter than the verdict, which excuses a cluster with too many nodes out.
func neverUnlocks(t *testing.T) func(*sim.Outcome) {
	return func(o *sim.Outcome) {
		for node, n := range o.Trace.Nodes {
			unlocked := slices.ContainsFunc(n.States, func(c verdict.Change) bool { return c.State == timekeeper.Acquiring })
			if unlocked && !slices.Contains(o.Trace.Scenario.Liars, node) {
				t.Errorf("node %d went through %v\nreplay it with: %s", node, n.States, o.Replay())
			}
		}
	}
}

func isPrecise(t *testing.T, s scenario.Scenario, runs int, span, p99 time.Duration) *timeTally {
	t.Helper()
	s.Duration, s.Limits.FirstEdge = span, 10*time.Second
	y := keepsTime(t, s, 1, runs, neverUnlocks(t))
	if got := timeQuantile(y.skews, 0.99); got == 0 || got > p99 {
		t.Errorf("n = %d, %d %s: want a p99 of at most %v: %v", s.Nodes, s.Byzantine, s.Attack, p99, y)
	}
	return y
}

func TestTimeIsWithin25nsUnderEveryAttack(t *testing.T) {
	sim.Long(t)
	for _, attack := range adversary.Names() {
		isPrecise(t, underAttack(4, attack), 1, 90*time.Second, 25*time.Nanosecond)
	}
	isPrecise(t, underAttack(7, "split-clock"), 1, time.Minute, 25*time.Nanosecond)
}

func TestTimeIsWithin10nsAt256Exchanges(t *testing.T) {
	sim.Long(t)
	s := underAttack(4, "split-clock")
	s.ExchangeRate = 256
	isPrecise(t, s, 1, time.Minute, 10*time.Nanosecond)
}

func TestTimeIsWithin200nsOnSoftwareStamps(t *testing.T) {
	s := underAttack(4, "split-clock")
	s.Timestamps = scenario.Software
	isPrecise(t, s, 2, time.Minute, 200*time.Nanosecond)
}

func TestTimeSplitsWithOneLiarTooMany(t *testing.T) {
	s := underAttack(4, "split-clock")
	s.Byzantine, s.Duration = 2, 2*time.Minute
	o, err := sim.Run(t.Context(), s, 1, sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if r := o.Result; !r.Broke(verdict.Lock) && !r.Broke(verdict.NoStep) && !r.Broke(verdict.MissingEdge) && !r.Broke(verdict.HonestBound) {
		t.Errorf("the clocks kept every promise: %v", r.Failures)
	}
}

// meetsFromAnyState runs each attack, on each kind of stamp.
func meetsFromAnyState(t *testing.T, nodes, runsEach int) *timeTally {
	y := new(timeTally)
	for i, attack := range append(adversary.Names(), "") {
		for j, stamps := range []scenario.Timestamps{scenario.Hardware, scenario.Software} {
			s := underAttack(nodes, attack)
			s.Start, s.Timestamps = scenario.Scrambled, stamps
			y.keepsTime(t, s, uint64(1+(2*i+j)*runsEach), runsEach, func(o *sim.Outcome) {
				if len(o.Result.Time.Seconds) == 0 {
					t.Errorf("the clocks never locked\nreplay it with: %s", o.Replay())
				}
			})
		}
	}
	return y
}

func TestTimeMeetsFromAnyState(t *testing.T) {
	sim.Long(t)
	meetsFromAnyState(t, 4, 1)
}

// meetsWithSmallD runs for just long enough to see the first edges.
func meetsWithSmallD(t *testing.T, d time.Duration, stamps scenario.Timestamps, runs int) {
	s := underAttack(4, "split-clock")
	s.MaxDelay, s.Timestamps, s.Start = d, stamps, scenario.Scrambled
	s.Duration = 9*time.Second + 20_000*d
	y := keepsTime(t, s, 1, runs, func(o *sim.Outcome) {
		if o.Result.Time.FirstEdge == 0 {
			t.Errorf("the clocks never locked\nreplay it with: %s", o.Replay())
		}
	})
	t.Logf("d = %v, %s, %v", d, stamps, y)
}

func TestTimeMeetsWithASmallD(t *testing.T) {
	sim.Long(t)
	meetsWithSmallD(t, 100*time.Microsecond, scenario.Hardware, 2)
}

// resetsByTheBeat starts with the beat but with clocks years apart, and exchanges
// so seldom that only the riders can bring them together in three beats.
func resetsByTheBeat(t *testing.T, nodes, runs int) *timeTally {
	s := underAttack(nodes, "split-clock")
	s.ExchangeRate = 4
	for node := range nodes {
		by := time.Duration(node) * 10_000 * time.Hour
		s.Clocks.Each = append(s.Clocks.Each, scenario.Clock{Node: node, Offset: by, SystemOffset: by})
	}
	return keepsTime(t, s, 1, runs, func(o *sim.Outcome) {
		deadline := o.Result.Beat.Rounds[3].At + 2*time.Second
		sample := o.Trace.Samples[slices.IndexFunc(o.Trace.Samples, func(x verdict.Sample) bool { return x.At > deadline })]
		var offsets []time.Duration
		for node, c := range sample.Clocks {
			if !slices.Contains(o.Trace.Scenario.Liars, node) {
				offsets = append(offsets, c.Offset)
			}
		}
		if slices.Max(offsets)-slices.Min(offsets) > s.MaxDelay {
			t.Errorf("at %v the clocks are at %v\nreplay it with: %s", sample.At, offsets, o.Replay())
		}
	})
}

func TestTimeIsResetByTheRidersWhenALiarHoldsItApart(t *testing.T) { resetsByTheBeat(t, 4, 6) }

// damagedAtOnce scrambles every node of a locked cluster, often only lightly.
func damagedAtOnce(t *testing.T, runs int) *timeTally {
	s := underAttack(4, "split-clock")
	s.Timeline = []scenario.Event{{At: 10 * time.Second, Action: scenario.Scramble}}
	return keepsTime(t, s, 1, runs, nil)
}

func TestTimeRecoversFromDamageToEveryNode(t *testing.T) { damagedAtOnce(t, 4) }

// damagedAtBoot does the same before the PHCs have been set, which are hours from the system clocks.
func damagedAtBoot(t *testing.T, runs int) *timeTally {
	s := underAttack(4, "split-clock")
	s.Clocks.Spread = 5 * time.Hour
	s.Timeline = []scenario.Event{{At: 8 * s.MaxDelay, Action: scenario.Scramble}}
	return keepsTime(t, s, 1, runs, nil)
}

func TestTimeRecoversFromDamageAtBoot(t *testing.T) {
	sim.Long(t)
	damagedAtBoot(t, 12)
}

// hardships restarts each node in turn, loses one frame in twenty, and breaks d.
func hardships(nodes int, stamps scenario.Timestamps) scenario.Scenario {
	s := scenario.New(nodes)
	s.Timestamps, s.Link.Loss = stamps, 0.05
	if s.Faults > 1 {
		s.Byzantine, s.Attack = s.Faults-1, "split-clock"
	}
	at := 15 * time.Second
	for node := range nodes - s.Byzantine {
		s.Timeline = append(s.Timeline, scenario.Event{At: at, Action: scenario.Kill, Nodes: []int{node}, For: time.Second})
		at += 12 * time.Second
	}
	s.Timeline = append(s.Timeline,
		scenario.Event{At: at, Action: scenario.Delay, By: 3 * s.MaxDelay, For: 10 * time.Second},
		scenario.Event{At: at + 15*time.Second, Action: scenario.Delay, Nodes: []int{0}, By: 15 * s.MaxDelay, For: 10 * time.Second},
		scenario.Event{At: at + 30*time.Second, Action: scenario.Freeze, For: 2 * time.Second},
	)
	s.Duration = at + 50*time.Second
	return s
}

func TestTimeLosesNoEdgeToRestartsLossOrABrokenD(t *testing.T) {
	for _, stamps := range []scenario.Timestamps{scenario.Hardware, scenario.Software} {
		keepsTime(t, hardships(4, stamps), 1, 2, neverUnlocks(t))
	}
}

// holdsOver cuts a node off until its bound has passed the limit.
func holdsOver(t *testing.T, s scenario.Scenario, runs int) *timeTally {
	s.Duration = 150 * time.Second
	s.Timeline = []scenario.Event{{At: 30 * time.Second, Action: scenario.Partition, Nodes: []int{0}, For: 100 * time.Second}}
	shortest, longest := s.Duration, time.Duration(0)
	y := keepsTime(t, s, 1, runs, func(o *sim.Outcome) {
		states := o.Trace.Nodes[0].States
		if len(states) != 4 || states[1].State != timekeeper.Holdover || states[3].State != timekeeper.Locked {
			t.Errorf("it went through %v\nreplay it with: %s", states, o.Replay())
			return
		}
		shortest, longest = min(shortest, states[2].At-30*time.Second), max(longest, states[2].At-30*time.Second)
	})
	t.Logf("%s stamps, %d references: holdover lasts %v to %v", s.Timestamps, len(s.References.Holders), shortest.Round(time.Second), longest.Round(time.Second))
	return y
}

func TestTimeBoundHoldsInHoldover(t *testing.T) {
	s := scenario.New(4)
	s.Clocks.WanderPPB = 10
	holdsOver(t, s, 2)
}

func TestTimeBoundHoldsOnLopsidedAndJitteryPaths(t *testing.T) {
	for _, link := range []scenario.Link{{Asymmetry: 100 * time.Microsecond}, {Jitter: 500 * time.Microsecond}} {
		s := underAttack(4, "split-clock")
		s.Timestamps, s.Link, s.Duration = scenario.Software, link, time.Minute
		if y := keepsTime(t, s, 1, 2, neverUnlocks(t)); y.boundUse < 0.05 {
			t.Errorf("the bound is needlessly wide: %v", y)
		}
	}
}

// resistsDrag gives the oscillators a narrow range, so that there is room to be dragged out of it.
func resistsDrag(t *testing.T, nodes int, stamps scenario.Timestamps, seed uint64, span time.Duration) (ratePPM float64) {
	s := underAttack(nodes, "drag")
	s.Timestamps, s.Duration = stamps, span
	for node := range nodes {
		s.Clocks.Each = append(s.Clocks.Each, scenario.Clock{Node: node, DriftPPM: 20 + float64(node)/10})
	}
	keepsTime(t, s, seed, 1, func(o *sim.Outcome) {
		neverUnlocks(t)(o)
		ratePPM = o.Result.Time.RatePPM
		t.Logf("n = %d, %s stamps, %v: the common rate is %+.3f ppm; the oscillators started at +20 to %+.1f; p99 skew %v",
			nodes, stamps, span, ratePPM, 20+float64(nodes-1)/10, o.Result.Time.SkewP99)
	})
	return ratePPM
}

func TestTimeResistsDrag(t *testing.T) {
	sim.Long(t)
	// In so short a run, even a cluster with no anchor would stay within the verdict's 1 ppm.
	if rate := resistsDrag(t, 4, scenario.Software, 1, 15*time.Minute); rate < 19.85 || rate > 20.45 {
		t.Error("the rate was dragged away")
	}
}

// withReferences gives 2f+1 nodes a receiver, the liars first.
func withReferences(nodes int, attack string) scenario.Scenario {
	s := underAttack(nodes, attack)
	for node := range 2*s.Faults + 1 {
		s.References.Holders = append(s.References.Holders, scenario.Reference{Node: node, Kind: timekeeper.PulseReference})
		if node < s.Byzantine {
			s.Liars = append(s.Liars, node)
		}
	}
	s.References.Faults, s.Limits.ReferenceOffset, s.Duration = s.Faults, 100*time.Nanosecond, time.Minute
	return s
}

// outvotesReferences has f holders lie in each way, and then f receivers go wrong on correct nodes.
func outvotesReferences(t *testing.T, nodes, runs int, span time.Duration) *timeTally {
	s := withReferences(nodes, "false-reference")
	s.Duration = span
	y := keepsTime(t, s, 1, 4*runs, neverUnlocks(t))
	for _, wrong := range []scenario.Reference{{Offset: time.Second}, {From: 20 * time.Second, RampPPB: -10}} {
		s := withReferences(nodes, "")
		s.Duration = span
		for node := range s.Faults {
			wrong.Node, wrong.Kind = node, timekeeper.PulseReference
			s.References.Holders[node] = wrong
		}
		y.keepsTime(t, s, 1, runs, neverUnlocks(t))
	}
	return y
}

func TestTimeOutvotesWrongReferences(t *testing.T) { outvotesReferences(t, 4, 1, time.Minute) }

func TestTimeFollowsWrongReferencesThatAreTooMany(t *testing.T) {
	s := withReferences(4, "")
	s.References.Holders[0].RampPPB, s.References.Holders[1].RampPPB = 20, 20
	o, err := sim.Run(t.Context(), s, 1, sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if !o.Result.Broke(verdict.Reference) {
		t.Errorf("the cluster stayed within %v", o.Result.Time.ReferenceOffset)
	}
}

// followsOneReference starts hours wrong.
func followsOneReference(t *testing.T, runs int, span time.Duration) *timeTally {
	s := withReferences(4, "")
	s.References = scenario.References{Holders: s.References.Holders[:1]}
	s.Clocks.SystemError, s.Clocks.Spread, s.Duration = 3*time.Hour, 5*time.Hour, span
	return keepsTime(t, s, 1, runs, func(o *sim.Outcome) {
		for node, n := range o.Trace.Nodes {
			// A step that the device loses is repeated.
			if len(n.Steps) == 0 || (n.Steps[0].Delta-n.Steps[len(n.Steps)-1].Delta).Abs() > time.Millisecond {
				t.Errorf("node %d stepped by %v\nreplay it with: %s", node, n.Steps, o.Replay())
			}
		}
	})
}

func TestTimeReachesOneTrustedReferenceInOneStep(t *testing.T) {
	followsOneReference(t, 2, time.Minute)
}

func outlivesReferences(t *testing.T, kind timekeeper.ReferenceKind, runs int) *timeTally {
	s := withReferences(4, "")
	for i := range s.References.Holders {
		s.References.Holders[i].Kind = kind
	}
	s.Duration, s.Limits = 2*time.Minute, scenario.Limits{SkewMax: 40 * time.Nanosecond, ReferenceOffset: 5 * time.Microsecond}
	s.Timeline = []scenario.Event{
		{At: 25 * time.Second, Action: scenario.Leap},
		{At: 40 * time.Second, Action: scenario.LoseReferences, For: 30 * time.Second},
		{At: 100 * time.Second, Action: scenario.LoseReferences},
	}
	return keepsTime(t, s, 1, runs, neverUnlocks(t))
}

func TestTimeLosesNoEdgeToALeapSecondOrLostReferences(t *testing.T) {
	outlivesReferences(t, timekeeper.PulseReference, 1)
	outlivesReferences(t, timekeeper.SystemReference, 1)
}

func TestTimeReachesReferencesThatComeLate(t *testing.T) {
	sim.Long(t)
	s := withReferences(4, "")
	s.Duration, s.Timeline = 1000*time.Second, []scenario.Event{{Action: scenario.LoseReferences, For: 45 * time.Second}}
	keepsTime(t, s, 1, 2, neverUnlocks(t))
}

func TestTimeFollowsTwoReceiversThatDifferByACable(t *testing.T) {
	sim.Long(t)
	s := withReferences(4, "")
	s.References.Holders[1].Offset = 250
	s.Duration, s.Limits.ReferenceOffset = 10*time.Minute, 250
	s.Timeline = []scenario.Event{{At: 100 * time.Second, Action: scenario.LoseReferences, Nodes: []int{2}}}
	keepsTime(t, s, 1, 1, neverUnlocks(t))
}

func TestTimeStaysWithItsReferencesThroughAFanStepAndASeesaw(t *testing.T) {
	sim.Long(t)
	s := withReferences(4, "")
	s.Duration, s.Limits.ReferenceOffset = 130*time.Second, 600
	s.Timeline = []scenario.Event{{At: 100 * time.Second, Action: scenario.Heat, Degrees: 5, Over: time.Minute}}
	keepsTime(t, s, 1, 2, neverUnlocks(t))
	s = withReferences(4, "seesaw")
	s.Duration, s.Link.Asymmetry, s.Limits.ReferenceOffset = 200*time.Second, 400, 500
	keepsTime(t, s, 1, 2, neverUnlocks(t))
}
