//go:build soak

package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
)

func TestSoakNoWrongEdge(t *testing.T) { noWrongEdge(t, 1, 20_000) }

func TestSoakWorlds(t *testing.T) {
	for _, g := range targets {
		t.Run(g.name, func(t *testing.T) { t.Log(g.reaches(t, 4, "", 10)) })
	}
}

// liesAboutTime has one attack for each way of treating the timed frames. The others do as split-clock does.
var liesAboutTime = []string{"split-clock", "drag", "edge", "seesaw", "babble", "silent"}

func TestSoakWorldsWithLiars(t *testing.T) {
	for _, size := range []struct{ nodes, runs int }{{4, 10}, {7, 2}, {13, 1}} {
		for _, g := range targets {
			t.Run(fmt.Sprintf("n=%d/%s", size.nodes, g.name), func(t *testing.T) {
				t.Parallel()
				var highest time.Duration
				for _, attack := range liesAboutTime {
					highest = max(highest, g.reaches(t, size.nodes, attack, size.runs))
				}
				t.Log(highest)
			})
		}
	}
}

func TestSoakWorldsAtTheFirstLock(t *testing.T) {
	for _, g := range targets[3:] {
		t.Run(g.name, func(t *testing.T) {
			g.startsWithNoEdgeLost(t, 4, "split-clock", 1, 400)
			g.startsWithNoEdgeLost(t, 7, "split-clock", 1, 40)
		})
	}
}

func TestSoakWorldsWithOtherTraffic(t *testing.T) {
	for _, g := range targets[3:8] {
		var highest time.Duration
		for _, speed := range []float64{100, 1000, 10_000, 25_000, 100_000} {
			for _, frames := range [][]int{{64}, {1500}, {9000}, {64, 576, 1500}} {
				if g.name == "bursts" && speed == 100 && frames[0] == 9000 {
					continue // these frames wait for longer than d, which the beat does not allow
				}
				t.Run(fmt.Sprint(g.name, "/", speed, frames), func(t *testing.T) {
					highest = max(highest, g.withTraffic(frames, speed).reaches(t, 4, "", 2))
				})
			}
		}
		t.Log(g.name, highest)
	}
}

func TestSoakWorldOfAnI225(t *testing.T) {
	s := scenario.New(4)
	s.Clocks.WanderPPB = 2.9
	t.Log(isPrecise(t, s, 10, 20*time.Minute, 25*time.Nanosecond))
}

func TestSoakHoldoverWithoutGNSS(t *testing.T) {
	for _, attack := range []string{"", "drag", "edge", "seesaw"} {
		t.Logf("n = 4, %q: %v", attack, outlivesGNSS(t, ocxos(4, attack), 2*time.Hour, 10))
	}
	t.Logf("n = 7, drag: %v", outlivesGNSS(t, ocxos(7, "drag"), 2*time.Hour, 2))
}

func TestSoakHoldoverBoundWithMaxAsymmetry(t *testing.T) {
	_, tally := locksWithATightLimit(t, 20*time.Minute, 10)
	t.Log(tally)
}

func TestSoakHoldoverOnRecordings(t *testing.T) { holdsOnEachRecording(t, 2*time.Hour, 4) }

// The node is cut off after 20 minutes, when an OCXO's rate has been proven.
func TestSoakHoldoverOfEachKind(t *testing.T) {
	for kind, span := range []time.Duration{6 * time.Minute, 25 * time.Minute, 3 * time.Hour, 5 * time.Hour} {
		for _, c := range []struct{ limit, asymmetry time.Duration }{{1500, 100}, {100 * time.Microsecond, 0}} {
			s := withReferences(4, "")
			s.Clocks.Use(scenario.ModelOf(timekeeper.Oscillator(kind)))
			s.ErrorLimit, s.MaxAsymmetry, s.Limits = c.limit, c.asymmetry, scenario.Limits{}
			if s.Duration = 20*time.Minute + span; c.asymmetry > 0 {
				s.Duration = 25 * time.Minute
			}
			s.Timeline = []scenario.Event{cutOff(3, 20*time.Minute, 0)}
			shortest := s.Duration
			keepsTime(t, s, 1, 2, func(o *sim.Outcome) {
				states := o.Trace.Nodes[3].States
				if last := states[len(states)-1]; last.State == timekeeper.Acquiring {
					shortest = min(shortest, last.At-20*time.Minute)
				} else {
					t.Errorf("it is still in %v", last.State)
				}
			})
			t.Logf("%v, a limit of %v: %v", timekeeper.Oscillator(kind), c.limit, shortest.Round(100*time.Millisecond))
		}
	}
}
