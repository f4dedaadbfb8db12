package verdict

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

func TestPerfectRunIsMeasured(t *testing.T) {
	r := Judge(perfect(60 * sec))
	if !r.OK() || !r.Done {
		t.Fatalf("done %v, broke %v", r.Done, r.Failures)
	}
	b, c := r.Beat, r.Time
	if len(b.Rounds) != 30 || b.MaxSkew != 3*ms || b.PeriodMin != 2*sec || b.PeriodMax != 2*sec || b.Recoveries[0].Took != sec {
		t.Errorf("beat: %+v", b)
	}
	// The first 10 s of lock are left out: seconds 14 to 60 remain.
	if len(c.Seconds) != 47 || c.SkewRMS != 30 || c.SkewP99 != 30 || c.FirstEdge != 4*sec+30 || c.MedianBound != 100 || c.BoundUse != 0.3 {
		t.Errorf("time: %+v", c)
	}
	if early := Judge(perfect(20 * sec)); !early.OK() || early.Done {
		t.Errorf("after ten beats in all: done %v, broke %v", early.Done, early.Failures)
	}
}

func TestSkewFigures(t *testing.T) {
	skews := append(slices.Repeat([]time.Duration{10}, 197), 1000, 20, 30)
	if rms, p99, worst := skewFigures(skews); rms != 71 || p99 != 20 || worst != 1000 {
		t.Errorf("got %v, %v, %v", rms, p99, worst)
	}
}

func moveBy(by time.Duration) func(time.Duration, *Reading) {
	return func(_ time.Duration, r *Reading) { r.Offset += by }
}

func restart(t *Trace, missed int) {
	t.happen(scenario.Restart, 20*sec, 0, 1)
	t.dropBeats(20*sec, 20*sec+time.Duration(missed)*2*sec, 1)
}

func beatMode(t *Trace) {
	t.Scenario.Output = timekeeper.OutputBeat
	for i := range t.Nodes {
		t.Nodes[i].Edges = nil
		for _, at := range t.Nodes[i].Beats {
			t.Nodes[i].Edges = append(t.Nodes[i].Edges, Edge{At: at + 50*ms})
		}
	}
}

func scrambledStart(t *Trace) { t.Scenario.Start = scenario.Scrambled }

// damaged scrambles clocks that are an hour ahead of the system's, and then moves them.
func damaged(t *Trace, at, by time.Duration) {
	t.happen(scenario.Scramble, at, 0, everyNode...)
	t.changeClocks(0, forever, moveBy(time.Hour), everyNode...)
	t.changeClocks(at+5*sec, forever, moveBy(by), everyNode...)
}

// Each case spoils a perfect run in one way. Those that name a check are its
// negative controls, and the rest are what must be forgiven.
func TestJudge(t *testing.T) {
	judgeAll(t, []spoilt{
		{"a beat 2d late", func(t *Trace) { t.shiftBeats(21*sec, 22*sec, 17*ms, 3) }, ""},
		{"a beat over 2d late", func(t *Trace) { t.shiftBeats(21*sec, 22*sec, 17*ms+1, 3) }, BeatSkew},
		{"a beat left out", func(t *Trace) { t.dropBeats(21*sec, 22*sec, 2) }, BeatSkew},
		{"a beat too many", func(t *Trace) { t.Nodes[2].Beats = slices.Insert(t.Nodes[2].Beats, 10, 20*sec) }, BeatSkew},
		{"a short period", func(t *Trace) { t.shiftBeats(21*sec, forever, -800*ms, everyNode...) }, BeatPeriod},
		{"a long period", func(t *Trace) { t.shiftBeats(21*sec, forever, 401*ms, everyNode...) }, BeatPeriod},
		{"the beat stops", func(t *Trace) { t.dropBeats(50*sec, forever, everyNode...) }, BeatPeriod},
		{"garbage before the bound", func(t *Trace) { t.dropBeats(4*sec, 18*sec, 0) }, ""},
		{"in step after the bound", func(t *Trace) { t.dropBeats(0, 20*sec, 0) }, InStep},
		{"never in step", func(t *Trace) { t.dropBeats(0, forever, everyNode...) }, InStep},
		{"slower than the scenario allows", func(t *Trace) { t.Scenario.Limits.Recovery = 900 * ms }, InStep},
		{"the lab has its own limits", func(t *Trace) {
			t.Source, t.Scenario.Limits = Lab, scenario.Limits{Recovery: 1, Lab: &scenario.Limits{}}
		}, ""},
		{"a liar does as it likes", func(t *Trace) {
			t.Scenario.Liars = []int{2}
			t.shiftBeats(0, forever, 700*ms, 2)
			t.edge(2, 30).At += ms
		}, ""},
		{"too many liars excuse nothing", func(t *Trace) { t.Scenario.Liars = []int{2, 3}; t.dropBeats(21*sec, 22*sec, 0) }, BeatSkew},

		{"a restart that misses two beats", func(t *Trace) { restart(t, 2) }, ""},
		{"a restart that misses three", func(t *Trace) { restart(t, 3) }, Rejoin},
		{"a restart upsets another node", func(t *Trace) { restart(t, 2); t.dropBeats(21*sec, 22*sec, 0) }, BeatSkew},
		{"a restarted node leaves again", func(t *Trace) { restart(t, 1); t.dropBeats(31*sec, 32*sec, 1) }, BeatSkew},
		{"a restarted node never locks", func(t *Trace) { *t = *perfect(90 * sec); restart(t, 1); t.dropEdges(20*sec, forever, 1) }, Lock},
		{"a partition stops beats and pins", func(t *Trace) {
			t.happen(scenario.Partition, 20*sec, 0, 0, 1)
			t.happen(scenario.Heal, 30*sec, 0)
			t.dropBeats(20*sec, 48*sec, everyNode...)
			t.claim(24*sec, 25*sec, timekeeper.Holdover, 90*us, everyNode...)
			t.dropEdges(25*sec, 36*sec, everyNode...)
		}, ""},
		{"a liar is not due back when its flap ends", func(t *Trace) {
			t.Scenario.Liars = []int{2}
			t.happen(scenario.Flap, 10*sec, 20*sec, 2)
			t.happen(scenario.Restart, 20*sec, 0, 1)
			t.dropBeats(0, forever, 2)
		}, ""},
		{"no recovery from a freeze", func(t *Trace) {
			t.happen(scenario.Freeze, 20*sec, 2*sec, everyNode...)
			t.dropBeats(20*sec, 44*sec, everyNode...)
		}, InStep},
		{"a partition excuses no wrong edge", func(t *Trace) {
			t.happen(scenario.Partition, 20*sec, 0, 0, 1)
			t.edge(0, 30).At += ms
		}, WrongEdge},
		{"a freeze excuses no large step", func(t *Trace) {
			t.happen(scenario.Freeze, 20*sec, 2*sec, everyNode...)
			t.Nodes[0].Steps = []Step{{At: 24 * sec, Delta: sec}}
		}, NoStep},
		{"a broken d excuses no missing edge", func(t *Trace) {
			t.happen(scenario.Delay, 20*sec, 5*sec, everyNode...)
			t.dropEdges(22*sec, 23*sec, 0)
		}, MissingEdge},
		{"nothing was ever demanded", func(t *Trace) { t.happen(scenario.Kill, 0, 0, 0, 1) }, Evidence},

		{"a stall costs a beat", func(t *Trace) {
			t.Stalls = []Stall{{20900 * ms, 20950 * ms}}
			t.dropBeats(21*sec, 22*sec, 2)
		}, ""},
		{"a stall excuses no later beat", func(t *Trace) {
			t.Stalls = []Stall{{18900 * ms, 18950 * ms}}
			t.dropBeats(21*sec, 22*sec, 2)
		}, BeatSkew},
		{"a stall excuses no edge", func(t *Trace) {
			t.Stalls = []Stall{{20900 * ms, 21100 * ms}}
			t.dropEdges(21*sec, 22*sec, 2)
		}, MissingEdge},
		{"no recovery from a stall", func(t *Trace) {
			t.Stalls = []Stall{{20900 * ms, 20950 * ms}}
			t.dropBeats(21*sec, 46*sec, 2)
		}, InStep},
		{"stalls all the time", func(t *Trace) {
			t.Stalls = []Stall{{10 * sec, 60 * sec}}
			t.dropBeats(11*sec, forever, 2)
		}, Evidence},

		{"a node never locks", func(t *Trace) { t.dropEdges(0, forever, 1) }, Lock},
		{"a late first edge", func(t *Trace) { t.Scenario.Limits.FirstEdge = 4 * sec }, Lock},
		{"a step while acquiring", func(t *Trace) { t.Nodes[1].Steps = []Step{{At: sec, Delta: -time.Hour}} }, ""},
		{"a step while locked", func(t *Trace) { t.Nodes[1].Steps = []Step{{At: 30 * sec, Delta: 1}} }, NoStep},
		{"a step that nobody owns", func(t *Trace) { t.changeClocks(30*sec, forever, moveBy(ms), everyNode...) }, NoStep},
		{"a step back", func(t *Trace) { t.Nodes[1].Steps = []Step{{At: 30 * sec, Delta: -1}} }, Backwards},
		{"a clock that runs back", func(t *Trace) { t.changeClocks(30*sec, forever, moveBy(-sec), everyNode...) }, Backwards},
		{"a second marked twice", func(t *Trace) { t.edge(1, 30).Clock -= timebase.PHC(sec) }, Backwards},
		{"an edge left out", func(t *Trace) { t.dropEdges(30*sec, 31*sec, 1) }, MissingEdge},
		{"the pins stop", func(t *Trace) { t.dropEdges(60*sec, forever, everyNode...) }, MissingEdge},
		{"an edge too many", func(t *Trace) { t.Nodes[1].Edges = slices.Insert(t.Nodes[1].Edges, 27, Edge{At: 30600 * ms}) }, ExtraEdge},
		{"an edge past the limit", func(t *Trace) { t.edge(1, 5).At += 101 * time.Microsecond }, WrongEdge},
		{"a node a whole second out", func(t *Trace) {
			for i := range t.Nodes[1].Edges {
				t.Nodes[1].Edges[i].Clock += timebase.PHC(sec)
			}
		}, WrongEdge},
		{"a bound that is too small", func(t *Trace) { t.changeClocks(30*sec, 30*sec, moveBy(-71), 3) }, HonestBound},
		{"a node in holdover says so", func(t *Trace) {
			t.changeClocks(30*sec, 30*sec, func(_ time.Duration, r *Reading) { *r = Reading{Offset: 500, Bound: 600} }, 3)
		}, ""},
		{"too much skew", func(t *Trace) { t.Scenario.Limits.SkewP99 = 29 }, Precision},
		{"too short to measure skew", func(t *Trace) { *t = *perfect(10 * sec); t.Scenario.Limits.SkewP99 = 99 }, Evidence},

		{"garbage until the clocks must meet", func(t *Trace) {
			scrambledStart(t)
			t.changeClocks(0, 8*sec, moveBy(time.Hour), 0)
			t.edge(0, 5).At += ms
		}, ""},
		{"the clocks meet too late", func(t *Trace) { scrambledStart(t); t.changeClocks(0, 9*sec, moveBy(time.Hour), 0) }, Together},
		{"the clocks meet at a time of nobody's", func(t *Trace) {
			scrambledStart(t)
			t.changeClocks(4*sec, forever, moveBy(sec), everyNode...)
		}, Together},
		{"damage at boot spares the system's time", func(t *Trace) { damaged(t, sec, -time.Hour) }, ""},
		{"damage at boot, and a time of nobody's", func(t *Trace) { damaged(t, sec, time.Hour) }, Together},
		{"later damage brings back the system's time", func(t *Trace) { damaged(t, 20*sec, -time.Hour) }, Together},
		{"the common rate is dragged", func(t *Trace) {
			*t = *perfect(300 * sec)
			t.changeClocks(0, forever, func(at time.Duration, r *Reading) { r.Offset += at / 1e7 * 61 }, everyNode...)
		}, Rate},
		{"far from the references", func(t *Trace) { t.Scenario.Limits.ReferenceOffset = 29 }, Reference},

		{"an edge after each beat", beatMode, ""},
		{"a beat without its edge", func(t *Trace) { beatMode(t); t.dropEdges(21*sec, 22*sec, 1) }, BeatEdge},
		{"an edge with another lead", func(t *Trace) { beatMode(t); t.Nodes[1].Edges[10].At += 6 * ms }, BeatEdge},
	})
}

type spoilt struct {
	name  string
	spoil func(*Trace)
	want  Check
}

func judgeAll(t *testing.T, cases []spoilt) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			trace := perfect(60 * sec)
			c.spoil(trace)
			if r := Judge(trace); c.want == "" && !r.OK() || c.want != "" && !r.Broke(c.want) {
				t.Errorf("want %q, got %v", c.want, r.Failures)
			}
		})
	}
}

func TestSummaryPoolsRuns(t *testing.T) {
	good, bad := perfect(60*sec), perfect(60*sec)
	bad.dropBeats(0, 30*sec, 0)
	s := NewSummary(good)
	for _, trace := range []*Trace{good, bad, good} {
		s.Add(trace, Judge(trace), "again")
	}
	s.Close()
	if s.OK || s.Runs != 3 || s.Failed != 1 || s.Failures[0].Replay != "again" || s.Byzantine == nil {
		t.Errorf("got %+v", s)
	}
	if s.Beat.RecoveryMedian != sec || s.Beat.RecoveryMax != 31*sec || s.PPS.Seconds != 3*47 {
		t.Errorf("got %+v and %+v", s.Beat, s.PPS)
	}
}
