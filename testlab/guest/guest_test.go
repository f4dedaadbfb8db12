//go:build guest

package guest

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// TestGuest runs the nodes on the test module's clocks and NICs.
func TestGuest(t *testing.T) {
	m, err := plainMachine()
	if err != nil {
		t.Fatal(err)
	}
	eachKernel(t, m, func(t *testing.T, r *record.Record) {
		t.Run("veths", func(t *testing.T) { checkTrial(t, r.Kernel, &r.Veth, "software") })
		t.Run("stamping NICs", func(t *testing.T) { checkTrial(t, r.Kernel, &r.NIC, "hardware") })
		t.Run("negative controls", func(t *testing.T) { checkTheJudge(t, r.Veth) })
		t.Run("other outputs", func(t *testing.T) { checkOtherOutputs(t, r) })
		t.Run("watched pins", func(t *testing.T) { checkWatchedPins(t, r) })
		t.Run("self-tests", func(t *testing.T) { checkSelfTests(t, r) })
		t.Run("commands", func(t *testing.T) { checkCommands(t, r) })
	})
}

// eachKernel boots each kernel in GUEST_KERNELS, or both, and has its record judged.
func eachKernel(t *testing.T, m machine, judge func(*testing.T, *record.Record)) {
	checkout, err := filepath.Abs("../..")
	if err != nil {
		t.Fatal(err)
	}
	for _, series := range strings.Fields(cmp.Or(os.Getenv("GUEST_KERNELS"), "6.1 6.12")) {
		t.Run(series, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute)
			defer cancel()
			r, err := m.run(ctx, checkout, t.TempDir(), series)
			if err != nil {
				t.Fatal(err)
			}
			if !strings.HasPrefix(r.Kernel, series+".") {
				t.Errorf("the guest ran kernel %s", r.Kernel)
			}
			if err := r.JudgeKernel(); err != nil {
				t.Error(err)
			}
			if r.Failure != "" {
				t.Errorf("the guest gave up: %s", r.Failure)
			} else {
				judge(t, r)
			}
			if t.Failed() || os.Getenv("GUEST_TRANSCRIPT") != "" {
				for label, outcome := range r.Commands {
					t.Logf("%s: status %d\n%s", label, outcome.Status, outcome.Output)
				}
				t.Log(r.KernelLog)
				t.Logf("%s\nveths: %+v\nNICs: %+v\nbeats: %v\nspoilt: %+v\ncards: %+v", strings.Join(r.Logs, "\n"), r.Veth, r.NIC, r.Beats, r.Spoilt, r.Cards)
			}
		})
	}
}

func checkTrial(t *testing.T, kernel string, trial *record.Trial, stamps string) {
	figures, err := trial.Judge()
	t.Logf("guest kernel %s, emulated: %d edges, the first from all after %v, at worst %v apart and %v from the reference",
		kernel, figures.Edges, figures.FirstEdges.Round(100*time.Millisecond), figures.Skew, figures.Error)
	if err != nil || trial.XDPLeft || len(trial.Statuses) != record.Clocks {
		t.Errorf("XDP left attached: %v; %d statuses; edges: %v", trial.XDPLeft, len(trial.Statuses), err)
	}
	for _, s := range trial.Statuses {
		if s.Transport != "xdp" || !strings.HasPrefix(s.Clock, "/dev/ptp") || s.Timestamps != stamps || !s.Pins {
			t.Errorf("%+v", s)
		}
	}
}

func checkOtherOutputs(t *testing.T, r *record.Record) {
	if err := r.JudgeBeats(record.Clocks-1, 2*config.DefaultMaxDelay); err != nil {
		t.Error("output mode beat:", err)
	}
	if !slices.ContainsFunc(r.NIC.Notes, func(n record.Note) bool { return n.Kind == record.Edge && n.Raw < r.NIC.Started }) {
		t.Error("pins drive made no edge")
	}
}

// checkTheJudge holds it against edges that the module really recorded.
func checkTheJudge(t *testing.T, trial record.Trial) {
	for want, spoil := range map[string]func(*record.Trial){
		"clock 1 has a wrong edge": func(r *record.Trial) { r.Owned[1] = 0 }, // the output that was left running
		"clock 0 has a wrong edge": func(r *record.Trial) { r.PulseAt += int64(time.Millisecond) },
		"after its node had":       func(r *record.Trial) { r.Exited[2] -= int64(2 * time.Second) },
		"an edge is missing":       func(r *record.Trial) { r.Steady = []record.Span{{From: r.Steady[0].From, To: r.Steady[1].To}} },
	} {
		spoilt := trial
		spoil(&spoilt)
		if _, err := spoilt.Judge(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func checkCommands(t *testing.T, r *record.Record) {
	wantOutcomes(t, r, map[string]record.Outcome{
		"init":                  {Status: 0, Output: "cluster.toml"},
		"check a":               {Status: 0, Output: "cross-stamps: precise"},
		"check b":               {Status: 0, Output: "cross-stamps: extended"},
		"check d":               {Status: 0, Output: "cross-stamps: basic"},
		"check, virtual clocks": {Status: 1, Output: "n_vclocks"},
		"check, running":        {Status: 1, Output: `node "a" is running already`},
		"check, machine":        {Status: 0, Output: "hardware, on PTP-shaped frames unless a trial"},
		"check, unprivileged":   {Status: 1, Output: "read and write access"},
		"check, rival":          {Status: 1, Output: `changing this clock's frequency: "init" (pid 1)`},
		"pins":                  {Status: 0, Output: "SDP3"},
		"pins watch":            {Status: 0, Output: "  100.00"},
		"pins watch, wrong pin": {Status: 1, Output: "no edge came on pin SDP2"},
		"pins drive":            {Status: 0, Output: "Driving pin SDP0"},
		"no clock":              {Status: 1, Output: "no PTP hardware clock"},
		"beat on igc":           {Status: 2, Output: "use mode pps"},
		"virtual clocks":        {Status: 1, Output: "virtual clocks"},
		"second node":           {Status: 1, Output: "running already"},
		"selftest, running":     {Status: 1, Output: "another pulseapp"},
		"status":                {Status: 0, Output: "gnss, 1 of 1 usable, followed"},
		"now":                   {Status: 0, Output: "earliest"},
	})
}

func wantOutcomes(t *testing.T, r *record.Record, wanted map[string]record.Outcome) {
	for label, want := range wanted {
		if got := r.Commands[label]; got.Status != want.Status || !strings.Contains(got.Output, want.Output) {
			t.Errorf("%s: want status %d and %q, got %+v", label, want.Status, want.Output, got)
		}
	}
}
