package sim_test

import (
	"math"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/testlab/recording"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// target is a world, and the skew to be reached in it without a liar.
type target struct {
	name  string
	world func(t *testing.T, nodes int) scenario.Scenario
	// figure picks the measure from a run's result.
	figure func(*verdict.Time) time.Duration
	reach  time.Duration
}

func p99(r *verdict.Time) time.Duration   { return r.SkewP99 }
func worst(r *verdict.Time) time.Duration { return r.SkewMax }
func rms(r *verdict.Time) time.Duration   { return r.SkewRMS }

func builtIn(name string, figure func(*verdict.Time) time.Duration, reach time.Duration) target {
	return target{name, func(t *testing.T, nodes int) scenario.Scenario {
		s, err := scenario.World(name, nodes)
		if err != nil {
			t.Fatal(err)
		}
		return s
	}, figure, reach}
}

func delays(t *testing.T, name string) *recording.Delays {
	d, err := recording.ReadDelays(sim.Recorded(t, "delays/"+name))
	if err != nil {
		t.Fatal(err)
	}
	return d
}

// recordedSwitch is loaded in all directions, or only towards node 0.
func recordedSwitch(towardsOne bool) func(*testing.T, int) scenario.Scenario {
	return func(t *testing.T, nodes int) scenario.Scenario {
		s, loaded := builtIn("quiet", nil, 0).world(t, nodes), delays(t, "tsn-switch-cross-900mbps.csv")
		if s.Link.Trace = loaded; towardsOne {
			s.Link.Trace = delays(t, "tsn-switch-idle.csv")
			for node := 1; node < nodes; node++ {
				s.Paths = append(s.Paths, scenario.Path{A: node, B: 0, Link: scenario.Link{Trace: loaded}, TraceBack: s.Link.Trace})
			}
		}
		return s
	}
}

var targets = []target{
	builtIn("quiet", p99, 12), builtIn("cooling-cycle", p99, 15), builtIn("fan-step", worst, 45),
	builtIn("load-50", p99, 20), builtIn("load-80", p99, 35),
	builtIn("uneven-ports", p99, 25), builtIn("one-port-90", p99, 25), builtIn("bursts", p99, 25),
	{"recorded switch", recordedSwitch(false), rms, 60}, {"recorded switch, towards one node", recordedSwitch(true), rms, 60},
}

// withTraffic changes the frames and the speed of every port.
func (g target) withTraffic(frameBytes []int, speedMbps float64) target {
	usual := g.world
	g.world = func(t *testing.T, nodes int) scenario.Scenario {
		s := usual(t, nodes)
		s.Ports.FrameBytes, s.Ports.SpeedMbps = frameBytes, speedMbps
		for i := range s.Ports.Each {
			s.Ports.Each[i].FrameBytes, s.Ports.Each[i].SpeedMbps = frameBytes, speedMbps
		}
		return s
	}
	return g
}

// reaches holds every run to the target, or to twice that with liars, and returns the worst figure.
func (g target) reaches(t *testing.T, nodes int, attack string, runs int) (figure time.Duration) {
	t.Helper()
	s, limit := g.world(t, nodes), g.reach
	if attack != "" {
		s.Byzantine, s.Attack, limit = s.Faults, attack, 2*limit
	}
	keepsTime(t, s, 1, runs, func(o *sim.Outcome) {
		neverUnlocks(t)(o)
		got := g.figure(&o.Result.Time)
		if figure = max(figure, got); got == 0 || got > limit {
			t.Errorf("%s, n = %d, %s, seed %d: %v, want at most %v", g.name, nodes, attack, o.Trace.Scenario.Seed, got, limit)
		}
	})
	return figure
}

func TestTimeReachesItsTargetInEveryWorld(t *testing.T) {
	sim.Long(t)
	for _, g := range targets {
		t.Run(g.name, func(t *testing.T) {
			t.Parallel()
			g.reaches(t, 4, "", 1)
			g.reaches(t, 4, "split-clock", 1)
		})
	}
}

func TestTimeIsTunedToNoOneKindOfTraffic(t *testing.T) {
	sim.Long(t)
	builtIn("uneven-ports", p99, 25).withTraffic([]int{64}, 10_000).reaches(t, 4, "", 1)
	builtIn("one-port-90", p99, 25).withTraffic([]int{64, 1500, 9000}, 100).reaches(t, 4, "", 1)
}

// startsWithNoEdgeLost is about the seconds in which some nodes have locked and others have not.
func (g target) startsWithNoEdgeLost(t *testing.T, nodes int, attack string, seed uint64, runs int) {
	t.Helper()
	s := g.world(t, nodes)
	s.Byzantine, s.Attack, s.Duration, s.Timeline = s.Faults, attack, 30*time.Second, nil
	keepsTime(t, s, seed, runs, neverUnlocks(t))
}

// The liar falls silent towards two nodes, just as the third has locked.
func TestTimeKeepsTheFirstLockOfOneNode(t *testing.T) {
	targets[8].startsWithNoEdgeLost(t, 4, "split-clock", 7, 1)
}

func TestTimeKeepsItsPrecisionThroughReroutes(t *testing.T) {
	sim.Long(t)
	s := scenario.New(4)
	s.Duration, s.Ports.Load, s.Limits.SkewMax = 200*time.Second, 0.5, 60*time.Nanosecond
	s.Timeline = []scenario.Event{
		{At: 40 * time.Second, Action: scenario.Reroute, Nodes: []int{0}, Direction: scenario.In, By: 4 * time.Microsecond, For: 80 * time.Second},
		{At: 80 * time.Second, Action: scenario.Reroute, Nodes: []int{1}, By: 2 * time.Microsecond},
	}
	keepsTime(t, s, 1, 3, neverUnlocks(t))
}

// rateOf is node 1's clock against the true time between two times, in ppb.
func rateOf(o *sim.Outcome, from, to time.Duration) float64 {
	var first, last verdict.Sample
	for _, sample := range o.Trace.Samples {
		if sample.At <= from {
			first = sample
		} else if sample.At <= to {
			last = sample
		}
	}
	if first.Clocks == nil || last.Clocks == nil {
		return math.NaN()
	}
	return float64(last.Clocks[1].Offset-first.Clocks[1].Offset) / (last.At - first.At).Seconds()
}
