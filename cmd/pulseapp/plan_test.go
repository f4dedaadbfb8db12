package main

import (
	"bytes"
	"encoding/json"
	"math"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

func runPlan(t *testing.T, args ...string) (code int, stdout, stderr string) {
	t.Helper()
	var out, errs bytes.Buffer
	code = execute(t.Context(), append([]string{"plan"}, args...), &out, &errs)
	return code, out.String(), errs.String()
}

func planJSON(t *testing.T, args ...string) planReport {
	t.Helper()
	code, stdout, stderr := runPlan(t, append(args, "--json")...)
	var report planReport
	if err := json.Unmarshal([]byte(stdout), &report); code != exitHeld || err != nil {
		t.Fatalf("plan %v: exit %d, %v\n%s", args, code, err, stderr)
	}
	return report
}

// The figures are worked out from the formulas of docs/design/protocol.md, in units of d and without drift.
func TestPlanAgreesWithTheReferenceFigures(t *testing.T) {
	for _, want := range [][10]float64{
		{4, 1, 2, 46, 106, 252, 273, 820, 256, 1981},
		{7, 2, 11, 100, 160, 468, 489, 1468, 472, 5894},
		{10, 3, 14, 118, 178, 540, 561, 1883, 544, 6814},
		{16, 5, 20, 154, 214, 684, 705, 2477, 688, 12419},
		{31, 10, 35, 244, 304, 1044, 1065, 3665, 1048, 22094},
	} {
		r := planJSON(t, "--nodes", strconv.Itoa(int(want[0])), "--drift-ppm", "0")
		top := r.Levels[0]
		got := []float64{float64(r.Nodes), float64(r.Faults), float64(top.Rounds)}
		for _, length := range []time.Duration{
			top.Tcons, top.T2, top.Tactive, top.BlockPeriods[0], top.BlockPeriods[1], top.Tmute, r.Bound - r.Handshake,
		} {
			got = append(got, float64(length)/float64(r.MaxDelay))
		}
		for i, name := range strings.Fields("n f R Tcons T2 Tactive period0 period1 Tmute Bound") {
			if math.Abs(got[i]/want[i]-1) > 1e-6 {
				t.Errorf("n = %d: %s is %.1f, want %.1f", r.Nodes, name, got[i], want[i])
			}
		}
	}
}

func TestPlanBoundsRecovery(t *testing.T) {
	for nodes, most := range map[string]time.Duration{"4": 4000, "7": 9000, "31": 25_000} {
		for _, drift := range []string{"100", "2000"} {
			if r := planJSON(t, "--nodes", nodes, "--drift-ppm", drift); r.Bound > most*r.MaxDelay {
				t.Errorf("n = %s at ±%s ppm: %dd", nodes, drift, r.Bound/r.MaxDelay)
			}
		}
	}
}

func TestPlanKeepsItsJSONKeys(t *testing.T) {
	_, stdout, _ := runPlan(t, "--nodes", "4", "--json")
	var keys map[string]any
	if err := json.Unmarshal([]byte(stdout), &keys); err != nil {
		t.Fatal(err)
	}
	for _, key := range strings.Fields("nodes faults max_delay_ns beat_period_min_ns beat_period_max_ns stabilisation_bound_ns") {
		if number, _ := keys[key].(float64); number <= 0 {
			t.Errorf("%s is %v", key, keys[key])
		}
	}
	for _, key := range strings.Fields("depth nodes faults rounds tcons_ns t2_ns tactive_ns block_periods_ns tcool_ns") {
		if _, ok := keys["levels"].([]any)[0].(map[string]any)[key]; !ok {
			t.Errorf("a level has no %s", key)
		}
	}
}

func TestPlanSaysWhatItPromises(t *testing.T) {
	for args, want := range map[string]string{
		"--nodes 3":                            "nothing: one crash",
		"--nodes 7 --faults 0":                 "because faults is 0",
		"--nodes 7":                            "2 nodes that crash or lie",
		"--nodes 4 --drift-ppm 2000":           "ϑ = 1.0040",
		"--nodes 4 --beat-period 5s":           "5s to ",
		"--nodes 4 --consensus feldman-micali": "with probability 0.999",
	} {
		if code, stdout, stderr := runPlan(t, strings.Fields(args)...); code != exitHeld || !strings.Contains(stdout, want) {
			t.Errorf("plan %s: exit %d, want %q in\n%s%s", args, code, want, stdout, stderr)
		}
	}
}

func TestPlanRefusesWithTheCause(t *testing.T) {
	for args, want := range map[string]string{
		"":                                      "cluster nodes",
		"--nodes 0":                             "at least one node",
		"--nodes 257":                           "limit is 256",
		"--nodes 6 --faults 2":                  "n must exceed 3f",
		"--nodes 4 --drift-ppm 2001":            "1.004",
		"--nodes 4 --drift-ppm NaN":             "from 0 to 2000",
		"--nodes 4 --max-delay 10":              "unit",
		"--nodes 4 --max-delay 1000h":           "ten years",
		"--nodes 4 --consensus raft":            "phase-king",
		"--nodes 22 --consensus feldman-micali": "1 Gbit/s",
		"--nodes 64 --consensus feldman-micali": "MB",
		"--cluster missing.toml":                "missing.toml",
	} {
		if code, stdout, stderr := runPlan(t, strings.Fields(args)...); code != exitUsage || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("plan %s: exit %d, want 2 and %q in\n%s%s", args, code, want, stdout, stderr)
		}
	}
}

func TestPlanReadsAClusterFileAndTriesChanges(t *testing.T) {
	dir := t.TempDir()
	args := []string{"init", "--dir", dir, "--max-delay", "2ms"}
	for i, name := range []string{"a", "b", "c", "d"} {
		args = append(args, "--node", name+"=02:00:00:00:00:0"+strconv.Itoa(i+1))
	}
	var output bytes.Buffer
	if code := execute(t.Context(), args, &output, &output); code != exitHeld {
		t.Fatal(output.String())
	}
	path := filepath.Join(dir, "cluster.toml")
	if got, want := planJSON(t, "--cluster", path), planJSON(t, "--nodes", "4", "--max-delay", "2ms"); got.Bound != want.Bound {
		t.Errorf("the file's bound is %v, and the flags' %v", got.Bound, want.Bound)
	}
	if got := planJSON(t, "--cluster", path, "--max-delay", "1ms"); got.MaxDelay != time.Millisecond || got.Nodes != 4 {
		t.Errorf("with a change: %+v", got)
	}
}
