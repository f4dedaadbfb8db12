//go:build modelcheck

package modelcheck

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
)

// drifts are the default and the limit, in ppm. The controls use the last.
var drifts = []float64{100, 2000}

// hair is less than any term that ±2000 ppm adds to a timeout. A control that fails
// by so little shows that the model is exact there, and the timeout the least.
const hair = d / 1000

// control is a change of the windows that must break a claim.
type control struct {
	claim, name string
	change      func(windows) windows
}

func moved(claim, name string, by time.Duration) control {
	return control{claim, fmt.Sprintf("%s %+gd", name, float64(by)/float64(d)), func(w windows) windows { return w.moved(name, by) }}
}

func replaced(claim, name, other string) control {
	return control{claim, name + " = " + other, func(w windows) windows { return w.with(name, w[other]) }}
}

// without also lifts a lower limit that would be broken first.
func (c control) without(name string) control {
	return control{c.claim, c.name, func(w windows) windows { return c.change(w).with(name, window{}) }}
}

type model struct {
	file string
	// block is the correct one, where that matters.
	block    int
	controls []control
}

var heardControls = []control{
	moved("all_signal_go", "TVOTE", -2*d-hair).without("EARLIEST_GO"),
	moved("all_signal_go", "TIDLE", -hair),
	moved("the_go_counts", "TMIN", 8*d),
	moved("voters_are_idle", "TATT", 1000*d),
	moved("go_not_too_soon", "EARLIEST_GO", hair),
	moved("go_not_too_late", "LATEST_GO", -hair),
}

var models = []model{
	{file: "rounds", controls: []control{
		moved("no_stale_messages", "S0", -hair),
		moved("mail_in_its_round", "S1", -hair),
		moved("mail_in_its_round", "S2", -d-hair),
		moved("ticks_within_skew", "S3", -hair),
		moved("ticks_within_skew", "SIGMA", -hair),
		moved("run_not_too_short", "SHORTEST_RUN", hair),
		moved("run_not_too_long", "LONGEST_RUN", -hair),
	}},
	{file: "quorum", controls: []control{
		// The first release had one window for both, which the attack outcast makes use of.
		replaced("g4_everywhere", "TLISTEN", "TQUORUM"),
		moved("g4_everywhere", "TLISTEN", -hair),
		moved("entries_within_tau", "TAU", -hair),
		replaced("no_g4_in_the_run", "T2", "T1"),
	}},
	{file: "step", controls: []control{
		moved("all_send_wait", "T1", -hair),
		replaced("all_send_wait", "TWICE_T1", "T1"),
		moved("all_see_a_quorum", "TQUORUM", -hair),
		replaced("no_g4_in_a_run", "T2", "T1"),
		moved("entries_within_tau", "TAU", -5*d),
		moved("nobody_recovers", "TWAIT", -16*d),
		moved("period_not_too_short", "PERIOD_MIN", 2*d+hair),
		moved("period_not_too_long", "PERIOD_MAX", -hair),
	}},
	{file: "recovery", controls: []control{
		moved("all_rest_in_recover", "TACTIVE", -hair),
		moved("entries_within_tau", "TAU", -6*d),
	}},
	{file: "heard", block: 0, controls: heardControls},
	{file: "heard", block: 1, controls: heardControls},
	{file: "signals", controls: []control{
		moved("all_signal", "TATT", -hair),
		moved("all_signal", "BEFORE_GO", -hair),
		moved("all_signal", "AFTER_GO", -hair),
	}},
	{file: "window", block: 0, controls: []control{
		{"quiet_by_the_bound", "TMIN_OTHER = 2·PSI", func(w windows) windows {
			return w.with("TMIN_OTHER", exactly(2*w["PSI"].longest))
		}},
		moved("quiet_by_the_bound", "BOUND", -700*d),
	}},
	{file: "window", block: 1, controls: []control{
		moved("quiet_by_the_bound", "TMUTE", -hair),
		moved("quiet_by_the_bound", "BOUND", -hair),
	}},
}

func (m model) name() string {
	if m.file == "heard" || m.file == "window" {
		return fmt.Sprintf("%s, block %d", m.file, m.block)
	}
	return m.file
}

func plan(t *testing.T, driftPPM float64) *beat.Plan {
	t.Helper()
	p, err := beat.Solve(beat.Params{Nodes: 4, Faults: 1, MaxDelay: d, DriftPPM: driftPPM})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func (m model) compile(t *testing.T, within limits) *verifier {
	t.Helper()
	l := plan(t, drifts[0]).Top
	return compile(t, m.file+".pml", within, fmt.Sprint("-DROUNDS=", l.Rounds), fmt.Sprint("-DFAULTS=", l.Faults),
		fmt.Sprint("-DQUORUM=", l.Nodes-l.Faults), fmt.Sprint("-DCORRECT=", m.block))
}

func TestModelCheckLemmas(t *testing.T) {
	for _, m := range models {
		t.Run(m.name(), func(t *testing.T) {
			t.Parallel()
			v := m.compile(t, ample)
			var w windows
			for _, drift := range drifts {
				w = windowsOf(plan(t, drift), m.block)
				if states, err := v.search(t.Context(), w); err != nil {
					t.Errorf("at ±%v ppm: %v", drift, err)
				} else {
					fmt.Printf("%s, at ±%v ppm: holds in all %d states\n", m.name(), drift, states)
				}
			}
			m.checkControls(t, v, w)
		})
	}
}

func (m model) checkControls(t *testing.T, v *verifier, w windows) {
	for _, claim := range v.claims {
		if !slices.ContainsFunc(m.controls, func(c control) bool { return c.claim == claim }) {
			t.Errorf("the claim %s has no control", claim)
		}
	}
	for _, c := range m.controls {
		_, err := v.search(t.Context(), c.change(w))
		if found := (*counterexample)(nil); errors.As(err, &found) && found.claim == c.claim && len(found.steps) > 0 {
			fmt.Printf("control, %s, %s: breaks %s in %d steps, as it must\n", m.name(), c.name, c.claim, len(found.steps))
		} else {
			t.Errorf("control, %s: want %s broken, got %v", c.name, c.claim, err)
		}
	}
}

// A model that holds must still fail if its search was cut short, or met nothing of interest.
func TestModelCheckRefusesAnEmptyPass(t *testing.T) {
	t.Parallel()
	m, w := model{file: "signals"}, windowsOf(plan(t, drifts[0]), 0)
	roomy := m.compile(t, ample)
	shallow, hurried, ambitious := *roomy, *roomy, *roomy
	ambitious.goals = append(slices.Clone(roomy.goals), "the_moon")
	shallow.limits.depth, hurried.limits.time = 12, time.Millisecond
	for _, c := range []struct {
		want string
		v    *verifier
		w    windows
	}{
		{"incomplete", &shallow, w},
		{"deadline exceeded", &hurried, w},
		{"MEMLIM", m.compile(t, limits{megabytes: 129, depth: ample.depth, time: ample.time}), w},
		{"the_moon was never reached", &ambitious, w},
		{"no window TATT", roomy, w.with("TATT", window{d, 0})},
	} {
		if _, err := c.v.search(t.Context(), c.w); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want an error with %q, got %v", c.want, err)
		}
	}
}
