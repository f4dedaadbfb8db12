package sim_test

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/recording"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

func cutOff(node int, at, span time.Duration) scenario.Event {
	return scenario.Event{At: at, Action: scenario.Partition, Nodes: []int{node}, For: span}
}

// lastEdge is a node's last edge before a time.
func lastEdge(o *sim.Outcome, node int, before time.Duration) (at time.Duration) {
	for _, e := range o.Trace.Nodes[node].Edges {
		if e.At < before {
			at = e.At
		}
	}
	return at
}

// farApart gives four nodes oscillators that hardly wander, at rates that differ widely.
func farApart(s scenario.Scenario) scenario.Scenario {
	s.Clocks.WanderPPB = 0.001
	for node, ppm := range []float64{-20, 5, 20, -8} {
		s.Clocks.Each = append(s.Clocks.Each, scenario.Clock{Node: node, DriftPPM: ppm})
	}
	return s
}

func TestStepWaitsForACutOffNode(t *testing.T) {
	s := withReferences(4, "")
	s.References = scenario.References{Holders: s.References.Holders[:1], Step: true}
	s.Duration, s.Clocks.SystemError, s.Limits = 100*time.Second, 300*time.Millisecond, scenario.Limits{ReferenceOffset: 2 * time.Microsecond}
	s.Timeline = []scenario.Event{{Action: scenario.LoseReferences, For: 40 * time.Second}, cutOff(3, 38*time.Second, 32*time.Second)}
	keepsTime(t, s, 1, 3, func(o *sim.Outcome) {
		steps := o.Trace.Nodes[0].Steps
		if step, quiet := steps[len(steps)-1].At, lastEdge(o, 3, 70*time.Second); quiet < 50*time.Second || step < quiet || step > quiet+12*time.Second {
			t.Errorf("the cut-off node pulsed until %v, and the rest stepped at %v", quiet, step)
		}
	})
}

func TestMajorityRestartMovesNoClock(t *testing.T) {
	sim.Long(t)
	s := scenario.New(4)
	s.Duration, s.Clocks.SystemError = 660*time.Second, 300*time.Millisecond
	s.Timeline = []scenario.Event{{At: 600 * time.Second, Action: scenario.Restart, Nodes: []int{0, 1, 2}}}
	stepped := func(o *sim.Outcome) bool {
		return slices.ContainsFunc(o.Trace.Nodes, func(n verdict.Node) bool { return n.Steps[len(n.Steps)-1].At > time.Minute })
	}
	keepsTime(t, s, 1, 2, func(o *sim.Outcome) {
		if stepped(o) || slices.ContainsFunc(o.Trace.Nodes[3].States, func(c verdict.Change) bool { return c.State == timekeeper.Acquiring }) {
			t.Errorf("the survivor went through %v\nreplay it with: %s", o.Trace.Nodes[3].States, o.Replay())
		}
	})
	if o, err := sim.Run(t.Context(), s, 1, sim.Options{NoStateFile: true}); err != nil || !stepped(o) {
		t.Errorf("no clock moves without the state files either (%v)", err)
	}
}

func TestSwitchRebootStopsOnlyPinsThatCannotHoldOver(t *testing.T) {
	sim.Long(t)
	for kind, lasts := range map[timekeeper.Oscillator]time.Duration{timekeeper.Crystal: 15 * time.Second, timekeeper.OCXO: 179 * time.Second} {
		s := withReferences(4, "")
		s.Clocks.Use(scenario.ModelOf(kind))
		s.Duration, s.Timeline = 400*time.Second, []scenario.Event{{At: 100 * time.Second, Action: scenario.Flap, For: 3 * time.Minute}}
		s.Limits = scenario.Limits{}
		keepsTime(t, s, 1, 1, func(o *sim.Outcome) {
			for node := range s.Nodes {
				if held := lastEdge(o, node, 280*time.Second) - 100*time.Second; held < lasts {
					t.Errorf("%v: node %d pulsed for %v without carrier", kind, node, held)
				}
			}
		})
	}
}

func TestLosingAMemberChangesNoRate(t *testing.T) {
	sim.Long(t)
	for _, asymmetry := range []time.Duration{0, 400} {
		s := farApart(scenario.New(4))
		s.Duration, s.Link.Asymmetry, s.Timeline = 700*time.Second, asymmetry, []scenario.Event{cutOff(0, 300*time.Second, 0)}
		keepsTime(t, s, 1, 1, func(o *sim.Outcome) {
			if change := rateOf(o, 400*time.Second, s.Duration) - rateOf(o, 100*time.Second, 300*time.Second); !(math.Abs(change) <= 1) {
				t.Errorf("with %v of asymmetry the rate changed by %.2f ppb", asymmetry, change)
			}
		})
	}
}

func TestOCXOsThatLoseAMemberKeepTheirRate(t *testing.T) {
	sim.Long(t)
	t.Parallel()
	s := ocxos(4, "")
	s.Duration, s.Limits = 25*time.Minute, scenario.Limits{}
	dark := scenario.Event{At: 5 * time.Minute, Action: scenario.LoseReferences}
	var rates []float64
	for _, s.Timeline = range [][]scenario.Event{{dark}, {dark, cutOff(0, 15*time.Minute, 0)}} {
		keepsTime(t, s, 1, 2, func(o *sim.Outcome) { rates = append(rates, rateOf(o, 15*time.Minute, s.Duration)) })
	}
	// In ten minutes one of them wanders by 0.025 ppb.
	if !(max(math.Abs(rates[2]-rates[0]), math.Abs(rates[3]-rates[1])) <= 0.05) {
		t.Errorf("the rates are %.3f ppb with the member, and %.3f without", rates[:2], rates[2:])
	}
}

// outlivesGNSS loses every receiver after five minutes, and returns how far the time then gets.
func outlivesGNSS(t *testing.T, s scenario.Scenario, span time.Duration, runs int) time.Duration {
	s.Duration, s.Limits.ReferenceOffset = 5*time.Minute+span, 1400*time.Nanosecond
	s.Timeline = append(s.Timeline, scenario.Event{At: 5 * time.Minute, Action: scenario.LoseReferences})
	var furthest time.Duration
	keepsTime(t, s, 1, runs, func(o *sim.Outcome) {
		neverUnlocks(t)(o)
		for _, sample := range o.Trace.Samples {
			for _, c := range sample.Clocks {
				if sample.At > time.Minute && c.Bound > 0 {
					furthest = max(furthest, c.Offset.Abs())
				}
			}
		}
	})
	if furthest == 0 || furthest > s.Limits.ReferenceOffset {
		t.Errorf("n = %d, %d %s: it got %v from the true time", s.Nodes, s.Byzantine, s.Attack, furthest)
	}
	return furthest
}

func ocxos(nodes int, attack string) scenario.Scenario {
	s := withReferences(nodes, attack)
	s.Clocks.Use(scenario.ModelOf(timekeeper.OCXO))
	return s
}

func TestOCXOsHoldTwoHoursAgainstDrag(t *testing.T) {
	sim.Long(t)
	t.Parallel()
	outlivesGNSS(t, ocxos(4, "drag"), 2*time.Hour, 1)
}

// These oscillators are as good, but are not declared so.
func TestGoodCrystalsHoldAnHourWithoutGNSS(t *testing.T) {
	sim.Long(t)
	turning := func(attack string) func(*scenario.Scenario) {
		return func(s *scenario.Scenario) {
			s.Timeline = []scenario.Event{{At: time.Minute, Action: scenario.Turn, Nodes: []int{3}, Attack: attack}}
		}
	}
	for name, change := range map[string]func(*scenario.Scenario){
		"no liar":         func(*scenario.Scenario) {},
		"from the start":  func(s *scenario.Scenario) { s.Liars, s.Byzantine, s.Attack = []int{3}, 1, "drag" },
		"turning to drag": turning("drag"),
		"turning to edge": turning("edge"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := farApart(withReferences(4, ""))
			change(&s)
			outlivesGNSS(t, s, time.Hour, 1)
		})
	}
}

func TestBoundHoldsOnACutOffOscillatorInHeat(t *testing.T) {
	sim.Long(t)
	for kind := range timekeeper.Rubidium + 1 {
		s := scenario.New(4)
		s.Clocks.Use(scenario.ModelOf(kind))
		s.Duration, s.ErrorLimit = 400*time.Second, time.Millisecond
		s.Timeline = []scenario.Event{
			cutOff(0, 120*time.Second, 0),
			{At: 120 * time.Second, Action: scenario.Heat, Nodes: []int{0}, Degrees: 10, Over: 30 * time.Second},
			{At: 120 * time.Second, Action: scenario.Heat, Nodes: []int{1, 2, 3}, Degrees: -10, Over: 30 * time.Second},
		}
		keepsTime(t, s, 1, 1, nil)

		// The same crystal, passed off as something better.
		s.Clocks.Use(scenario.Model{Oscillator: kind, SlopePPB: 500})
		if o, err := sim.Run(t.Context(), s, 1, sim.Options{}); err != nil || o.Result.Broke(verdict.WrongEdge) != (kind != timekeeper.Crystal) {
			t.Errorf("a crystal declared as %v: %v, %v", kind, o.Result.Failures, err)
		}
	}
}

func TestMaxHoldoverEndsAGoodBound(t *testing.T) {
	s := scenario.New(4)
	s.Duration, s.MaxHoldover, s.Timeline = time.Minute, 8*time.Second, []scenario.Event{cutOff(0, 20*time.Second, 0)}
	keepsTime(t, s, 1, 2, func(o *sim.Outcome) {
		if held := lastEdge(o, 0, s.Duration) - 20*time.Second; held < 6*time.Second || held > s.MaxHoldover {
			t.Errorf("it pulsed for %v", held)
		}
	})
}

// holdsOnRecording cuts a node off for as long as it can hold over.
func holdsOnRecording(t *testing.T, kind timekeeper.Oscillator, trace *recording.Clock, span time.Duration, runs int) {
	s := scenario.New(4)
	s.Clocks.Use(scenario.Model{Oscillator: kind})
	s.Clocks.Trace, s.Duration, s.Timeline = trace, 5*time.Minute+span, []scenario.Event{cutOff(0, 5*time.Minute, 0)}
	shortest := s.Duration
	y := keepsTime(t, s, 1, runs, func(o *sim.Outcome) { shortest = min(shortest, lastEdge(o, 0, s.Duration)-5*time.Minute) })
	t.Logf("%v: it held over for at least %v; %v", kind, shortest.Round(time.Second), y)
}

func recordedClock(t *testing.T, path string) *recording.Clock {
	trace, err := recording.ReadClock(path)
	if err != nil {
		t.Fatal(err)
	}
	return trace
}

// phcPair reads a recording of two boards, whose column has another name.
func phcPair(t *testing.T, name string) *recording.Clock {
	file, err := os.Open(sim.Recorded(t, "clocks/phc-pair-"+name+".csv.gz"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	unpacked, err := gzip.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	text, err := io.ReadAll(unpacked)
	path := filepath.Join(t.TempDir(), name+".csv")
	if err := cmp.Or(err, os.WriteFile(path, bytes.Replace(text, []byte("unsteered_ns"), []byte("phase_ns"), 1), 0o600)); err != nil {
		t.Fatal(err)
	}
	return recordedClock(t, path)
}

func holdsOnEachRecording(t *testing.T, ocxoSpan time.Duration, runs int) {
	holdsOnRecording(t, timekeeper.OCXO, recordedClock(t, sim.Recorded(t, "clocks/ocxo-vs-maser.csv.gz")), ocxoSpan, runs)
	holdsOnRecording(t, timekeeper.TCXO, recordedClock(t, sim.Recorded(t, "clocks/tcxo-vs-gps.csv.gz")), 4*time.Minute, runs)
	for _, name := range []string{"pi5-idle", "pi5-cpu-load", "zuboard"} {
		holdsOnRecording(t, timekeeper.Crystal, phcPair(t, name), time.Minute, runs)
	}
}

func TestBoundHoldsOnRecordedOscillators(t *testing.T) {
	sim.Long(t)
	t.Parallel()
	holdsOnEachRecording(t, 10*time.Minute, 1)
}

// locksWithATightLimit wants every edge but those of the first 20 s, each with a bound of at most 250 ns.
func locksWithATightLimit(t *testing.T, span time.Duration, runs int) (scenario.Scenario, *timeTally) {
	s := scenario.New(4)
	s.Duration, s.MaxAsymmetry, s.ErrorLimit = span, 100, 1500
	return s, keepsTime(t, s, 1, runs, func(o *sim.Outcome) {
		for _, n := range o.Trace.Nodes {
			if len(n.Edges) < int(span/time.Second)-20 || slices.ContainsFunc(n.Edges, func(e verdict.Edge) bool { return e.Claim.Bound > 250 }) {
				t.Errorf("%d edges, or a bound over 250 ns\nreplay it with: %s", len(n.Edges), o.Replay())
			}
		}
	})
}

func TestMaxAsymmetryLetsATightLimitLock(t *testing.T) {
	sim.Long(t)
	s, _ := locksWithATightLimit(t, 5*time.Minute, 2)
	// Nothing else can prove it, and the word must be true.
	s.MaxAsymmetry, s.Duration = 0, time.Minute
	if o, err := sim.Run(t.Context(), s, 1, sim.Options{}); err != nil || !o.Result.Broke(verdict.Lock) {
		t.Errorf("without max_asymmetry: %v, %v", o.Result.Failures, err)
	}
	s.MaxAsymmetry, s.Nodes, s.Faults, s.Link.Asymmetry = 100, 2, 0, 2*time.Microsecond
	if o, err := sim.Run(t.Context(), s, 1, sim.Options{}); err != nil || !o.Result.Broke(verdict.WrongEdge) {
		t.Errorf("with a false max_asymmetry: %v, %v", o.Result.Failures, err)
	}
}
