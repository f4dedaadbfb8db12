package sim

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// unmanned returns a world whose nodes never boot, so that nothing steers its clocks.
func unmanned(t *testing.T, s scenario.Scenario, seed uint64) *world {
	t.Helper()
	w := worldOf(t, s, seed)
	events := w.queue
	w.queue = nil
	for _, e := range events {
		if e.kind != bootNode && e.kind != takeSample {
			w.queue.push(e)
		}
	}
	return w
}

func (w *world) mustReach(t *testing.T, at time.Duration) {
	t.Helper()
	if err := w.runTo(t.Context(), at); err != nil {
		t.Fatal(err)
	}
}

// phases returns how many nanoseconds each of some clocks has gained at each second.
func (w *world) phases(t *testing.T, seconds int, clocks ...func() *ramp) [][]float64 {
	t.Helper()
	gained, first := make([][]float64, len(clocks)), make([]int64, len(clocks))
	for i := range seconds + 1 {
		w.mustReach(t, time.Duration(i)*time.Second)
		for c, clock := range clocks {
			whole, part := clock().split(w.now)
			if i == 0 {
				first[c] = whole
			}
			gained[c] = append(gained[c], float64(whole-first[c]-int64(w.now))+part)
		}
	}
	return gained
}

func (n *node) cpuClock() *ramp { return &n.cpu }

// allan returns the overlapping Allan deviation in ppb, of phases one second apart.
func allan(phases []float64, tau int) float64 {
	var squares float64
	count := len(phases) - 2*tau
	for i := range count {
		bend := phases[i+2*tau] - 2*phases[i+tau] + phases[i]
		squares += bend * bend
	}
	return math.Sqrt(squares/float64(2*count)) / float64(tau)
}

func near(got, want, share float64) bool { return math.Abs(got-want) <= share*math.Abs(want) }

// A walk of σ per √s has an Allan deviation of σ·√(τ/3).
func TestSimEachKindWalksAsStated(t *testing.T) {
	const tau = 12
	for kind, walk := range map[timekeeper.Oscillator]float64{timekeeper.Crystal: 1, timekeeper.TCXO: 0.1, timekeeper.OCXO: 0.001, timekeeper.Rubidium: 0.0001} {
		s := scenario.New(4)
		s.Clocks.Use(scenario.ModelOf(kind))
		s.Clocks.Each = []scenario.Clock{{Node: 0}}
		w := unmanned(t, s, 1)
		n := &w.nodes[0]
		n.clock.cpuOscillator.walk = 0
		got := w.phases(t, 10_000, n.clock.phc, n.cpuClock)
		if phc, cpu := allan(got[0], tau)/2, allan(got[1][1:], tau)/2; !near(phc, walk, 0.1) || !near(cpu, 1, 0.1) {
			t.Errorf("%v: the PHC walks by %.3g ppb/√s, and the CPU's crystal by %.3g; want %v and 1", kind, phc, cpu, walk)
		}
	}
}

func TestSimTellsTheNodesWhatIsDeclared(t *testing.T) {
	s := scenario.New(4)
	s.MaxAsymmetry, s.MaxHoldover = 100, time.Hour
	s.Clocks.Each = []scenario.Clock{{Node: 2, Model: new(scenario.ModelOf(timekeeper.OCXO))}}
	told := worldOf(t, s, 1).nodes[0].config().Time
	if !slices.Equal(told.Oscillators, []timekeeper.Oscillator{2: timekeeper.OCXO, 3: timekeeper.Crystal}) || told.MaxAsymmetry != 100 || told.MaxHoldover != time.Hour {
		t.Errorf("got %+v", told)
	}
}

func stillWorld(t *testing.T, name string) scenario.Scenario {
	t.Helper()
	s, err := scenario.World(name, 4)
	if err != nil {
		t.Fatal(err)
	}
	s.Clocks.WanderPPB = 0
	return s
}

func TestSimFanStepPassesTheTolerance(t *testing.T) {
	for _, stamps := range []scenario.Timestamps{scenario.Hardware, scenario.Software} {
		s := stillWorld(t, "fan-step")
		s.Timestamps, s.Clocks.Each = stamps, []scenario.Clock{{Node: 0, DriftPPM: s.DriftPPM}}
		w := unmanned(t, s, 1)
		got := w.phases(t, 800, w.nodes[0].clock.phc, w.nodes[0].cpuClock, w.nodes[1].clock.phc)
		for c, rise := range []float64{2500, 2500, 0} {
			rate := func(second int) float64 { return got[c][second+1] - got[c][second] }
			for second, share := range map[int]float64{598: 0, 629: 29.5 / 60, 661: 1, 799: 1} {
				if change := rate(second) - rate(100); math.Abs(change-share*rise) > 1 {
					t.Errorf("%s, clock %d: %.1f ppb faster at %d s, want %.1f", stamps, c, change, second, share*rise)
				}
			}
		}
	}
}

func TestSimCoolingCycleReachesEachNodeInTurn(t *testing.T) {
	w := unmanned(t, stillWorld(t, "cooling-cycle"), 1)
	got := w.phases(t, 601, w.nodes[0].clock.phc, w.nodes[1].clock.phc, w.nodes[2].clock.phc, w.nodes[3].clock.phc)
	for node, swing := range []float64{1000, 733.3, 466.7, 200} {
		for second := 1; second < 600; second++ {
			rate := got[node][second+1] - got[node][second] - 1000*w.scenario.Clocks.Each[node].DriftPPM
			if want := swing * math.Sin(2*math.Pi*(float64(second)+0.5)/600-0.5*float64(node)); math.Abs(rate-want) > 1 {
				t.Fatalf("node %d is %.1f ppb fast at %d s, want %.1f", node, rate, second, want)
			}
		}
	}
}

func TestSimFlapResetsTheClockOnlyIfAsked(t *testing.T) {
	for _, reset := range []bool{false, true} {
		s := scenario.New(4)
		s.Timeline = []scenario.Event{{At: time.Second, Action: scenario.Flap, Nodes: []int{0}, For: time.Second, ResetClock: reset}}
		w := unmanned(t, s, 1)
		c := &w.nodes[0].clock
		c.arm(0)
		for _, at := range []time.Duration{2*time.Second - 1, 2 * time.Second} {
			w.mustReach(t, at)
			behind, done := at-time.Duration(c.phc().read(at)-int64(w.trace.Epoch)), reset && at == 2*time.Second
			if onUTC := (behind - utcOffset).Abs() <= s.Clocks.SystemSpread; onUTC != done || c.state.Pins == done {
				t.Errorf("reset %v, at %v: %v behind, pins %v", reset, at, behind, c.state.Pins)
			}
		}
	}
}
