package sim

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// hasty is Feldman–Micali without its idle round: the shares follow the
// nominations at once, and the last round is empty instead.
type hasty struct{ consensus.Routine }

func withoutIdleRound(round int) int {
	if round > nominationRound {
		return round + 1
	}
	return round
}

func (h hasty) Send(round int, out consensus.Outbox)  { h.Routine.Send(withoutIdleRound(round), out) }
func (h hasty) Receive(round int, in consensus.Inbox) { h.Routine.Receive(withoutIdleRound(round), in) }

// wrapping puts a wrapper around the top level's routine, each time that a correct node has booted.
func wrapping(w *world, wrap func(node int, routine consensus.Routine) consensus.Routine) gate {
	lives := make([]int32, len(w.nodes))
	return func(n *node, slot int32) {
		if lives[n.number] != n.life {
			lives[n.number] = n.life
			top := inside(layer(n, "beat"), "instances").Index(0)
			field := inside(inside(top, "run", "slots").Index(beat.SlotPulser), "routine")
			field.Set(reflect.ValueOf(wrap(int(n.number), field.Interface().(consensus.Routine))))
		}
		n.receive(slot)
	}
}

// favourPeek gives the liars fast links, and one correct node faster ones than the rest.
func favourPeek(w *world) {
	w.lagModel, w.liarsLag = lagFixed, false
	for i := range w.links {
		if w.links[i].share = 0.5; i%len(w.nodes) == len(w.nodes)-1 {
			w.links[i].share = 0.1
		}
	}
}

// idleRound, when off, has the shares revealed right after the nominations.
func idleRound(w *world, on bool) gate {
	if favourPeek(w); on {
		return nil
	}
	return wrapping(w, func(_ int, routine consensus.Routine) consensus.Routine { return hasty{routine} })
}

func tossing(nodes, liars int, length time.Duration) scenario.Scenario {
	s := scenario.New(nodes)
	bare := ofBeat(length)
	s.MaxDelay, s.ExchangeRate, s.Output, s.Duration = bare.MaxDelay, bare.ExchangeRate, bare.Output, bare.Duration
	s.Consensus = consensus.FeldmanMicali
	for liar := range liars {
		s.Liars = append(s.Liars, liar)
	}
	return s
}

// returning restarts a node now and then. It comes back with input 0, so the liars can force a toss.
func returning(liars int) scenario.Scenario {
	s := tossing(7, liars, 9000)
	for at := 1000 * harmD; at < 6000*harmD; at += 1100 * harmD {
		s.Timeline = append(s.Timeline, scenario.Event{At: at, Action: scenario.Restart, Nodes: []int{6}})
	}
	return s
}

// staysSplit finds eight beats in a row, after the last restart, that one correct node had and another had not.
func staysSplit(o *Outcome) bool {
	const inARow = 8
	timeline := o.Trace.Scenario.Timeline
	last, ahead, behind := timeline[len(timeline)-1].At, o.Trace.Nodes[o.Trace.Scenario.Faults].Beats, o.Trace.Nodes[6].Beats
	alone := 0
	for _, at := range ahead {
		if alone++; at < last || slices.ContainsFunc(behind, func(b time.Duration) bool { return (b - at).Abs() <= 2*harmD }) {
			alone = 0
		}
		if alone == inARow {
			return true
		}
	}
	return false
}

// alwaysMixed has a fixed input in every run. It notes each output and hands on
// a 1, so that the beat goes on and every beat is a toss.
type alwaysMixed struct {
	consensus.Routine
	input   int64
	outputs *[]int64
}

func (m alwaysMixed) Start(int64)   { m.Routine.Start(m.input) }
func (m alwaysMixed) Output() int64 { return 1 }

func (m alwaysMixed) Receive(round int, in consensus.Inbox) {
	if m.Routine.Receive(round, in); round == m.Rounds() {
		*m.outputs = append(*m.outputs, m.Routine.Output())
	}
}

// odds counts the tosses on which the correct nodes agreed.
type odds struct{ agreed, tosses float64 }

// interval is Wilson's, at 99.9% confidence.
func (o odds) interval() (low, high float64) {
	const z = 3.29
	middle := (o.agreed + z*z/2) / (o.tosses + z*z)
	half := z / (o.tosses + z*z) * math.Sqrt(o.agreed*(o.tosses-o.agreed)/o.tosses+z*z/4)
	return middle - half, middle + half
}

func (o odds) String() string {
	low, high := o.interval()
	return fmt.Sprintf("%.3f [%.3f, %.3f] of %.0f", o.agreed/o.tosses, low, high, o.tosses)
}

// tossUnderPeek runs the whole core for at least so many tosses, against f liars.
func tossUnderPeek(t *testing.T, nodes, tosses int, idle bool) (seen odds) {
	faults := (nodes - 1) / 3
	outputs := make([][]int64, nodes)
	s := tossing(nodes, faults, 0)
	if nodes > 10 {
		s.MaxDelay *= 10 // for the messages to fit
	}
	plan, err := beat.Solve(s.Params())
	if err != nil {
		t.Fatal(err)
	}
	s.Duration = time.Duration(tosses) * plan.PeriodMax
	harm{
		trial: func(int) scenario.Scenario { return s },
		defence: func(w *world, _ bool) gate {
			favourPeek(w)
			return wrapping(w, func(node int, routine consensus.Routine) consensus.Routine {
				if !idle {
					routine = hasty{routine}
				}
				if node == nodes-1 {
					return alwaysMixed{routine, 0, &outputs[node]}
				}
				return alwaysMixed{routine, 1, &outputs[node]}
			})
		},
	}.run(t, "peek", idle, 1)
	for toss := range tosses {
		var ones int64
		for _, own := range outputs[faults:] {
			if len(own) < tosses {
				t.Fatalf("a node ended only %d of %d runs", len(own), tosses)
			}
			ones += own[toss]
		}
		if seen.tosses++; ones == 0 || ones == int64(nodes-faults) {
			seen.agreed++
		}
	}
	return seen
}

// keepsItsOddsUnderPeek wants the plan's figure, some tosses lost, and far less without the idle round.
func keepsItsOddsUnderPeek(t *testing.T, nodes, tosses int) {
	cost, err := consensus.Describe(consensus.FeldmanMicali, nodes, (nodes-1)/3)
	if err != nil {
		t.Fatal(err)
	}
	with, without := tossUnderPeek(t, nodes, tosses, true), tossUnderPeek(t, nodes, tosses/2, false)
	t.Logf("n=%d: claimed %.3f, agreed %v; without the idle round %v", nodes, cost.Agreement, with, without)
	if low, high := with.interval(); low < 0.5 || high < cost.Agreement || with.agreed == with.tosses {
		t.Errorf("n=%d: want the claimed agreement, and some tosses that the liars won", nodes)
	}
	if _, high := without.interval(); high >= cost.Agreement {
		t.Errorf("n=%d: the attack does no harm without the idle round", nodes)
	}
}

func TestConsensusKeepsItsOddsUnderPeek(t *testing.T) { keepsItsOddsUnderPeek(t, 4, 200) }
