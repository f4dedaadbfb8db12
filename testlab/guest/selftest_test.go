//go:build guest

package guest

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/internal/appliance/selftest"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// verdicts holds the results of a self-test that are not a pass.
type verdicts map[string]selftest.Result

func with(result selftest.Result, names ...string) verdicts { return verdicts{}.with(result, names...) }

func (v verdicts) with(result selftest.Result, names ...string) verdicts {
	for _, name := range names {
		v[name] = result
	}
	return v
}

var (
	jumperTests  = []string{"period", "polarity", "phase", "delay"}
	partnerTests = []string{"our frames", "host frames", "queues", "receive stamps"}
)

// wantSelfTest returns each test's detail.
func wantSelfTest(t *testing.T, r *record.Record, label string, want verdicts) map[string]string {
	t.Helper()
	outcome, details := r.Commands[label], map[string]string{}
	var report selftest.Report
	// The notice of what it will disturb comes first.
	if err := json.Unmarshal([]byte(outcome.Output[max(strings.Index(outcome.Output, "{"), 0):]), &report); err != nil {
		t.Errorf("%s: %v: %+v", label, err, outcome)
	}
	good := true
	for _, test := range report.Tests {
		details[test.Name], good = test.Detail, good && test.Result != selftest.Fail
		if wanted := cmp.Or(want[test.Name], selftest.Pass); test.Result != wanted {
			t.Errorf("%s: want %s, got %+v", label, wanted, test)
		}
	}
	for _, name := range slices.Concat(jumperTests, partnerTests, []string{"attach", "step", "steer", "restore"}) {
		if details[name] == "" {
			t.Errorf("%s has no test %q", label, name)
		}
	}
	if report.OK != good || (outcome.Status == 0) != good || report.Machine.Kernel != r.Kernel || report.Machine.Driver == "" {
		t.Errorf("%s: status %d, ok %v, on %+v", label, outcome.Status, report.OK, report.Machine)
	}
	return details
}

func checkSelfTests(t *testing.T, r *record.Record) {
	for _, label := range []string{"selftest a", "selftest b", "selftest c"} {
		if delay := wantSelfTest(t, r, label, nil)["delay"]; !strings.HasPrefix(delay, "25ns from the output") {
			t.Errorf("%s: the jumper takes %d ns, not %q", label, record.JumperDelay, delay)
		}
	}
	wantSelfTest(t, r, "selftest, inverted", with(selftest.Skipped, partnerTests...).with(selftest.Fail, "polarity", "phase").with(selftest.Skipped, "delay"))
	wantSelfTest(t, r, "selftest, no jumper", with(selftest.Skipped, partnerTests...).with(selftest.Skipped, jumperTests...).with(selftest.Fail, "period"))

	var edges, steps int
	var moved [record.Clocks]int64
	for _, n := range r.SelfTested.Notes {
		switch {
		case n.Kind == record.LiveStep, n.Raw > r.SelfTested.To:
			t.Errorf("a self-test left or stepped a running pin: %+v", n)
		case n.Kind == record.Edge:
			edges++
		case n.Kind == record.Step:
			steps++
			moved[n.Clock] += n.Detail
		}
	}
	const microsecond = 1000
	if edges < 15 || steps < 10 || slices.Max(moved[:]) > 10*microsecond || slices.Min(moved[:]) < -10*microsecond {
		t.Errorf("the module saw %d edges and %d steps, which moved the clocks by %v ns", edges, steps, moved)
	}
}

// checkCardsSelfTests expects the emulation's two faults to be found.
func checkCardsSelfTests(t *testing.T, r *record.Record) {
	for _, label := range []string{"selftest b", "selftest c"} {
		wantSelfTest(t, r, label, with(selftest.Skipped, jumperTests...).with(selftest.Skipped, "output").with(selftest.Fail, "receive stamps", "steer"))
	}
}
