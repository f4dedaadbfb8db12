package main

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func runWords(t *testing.T, line string) (code int, stdout, stderr string) {
	t.Helper()
	var out, errs bytes.Buffer
	code = execute(t.Context(), strings.Fields(line), &out, &errs)
	return code, out.String(), errs.String()
}

func TestSimPrintsTheContract(t *testing.T) {
	t.Chdir(t.TempDir())
	code, stdout, stderr := runWords(t, "sim --nodes 4 --start scrambled --runs 2 --json --edges e.csv --claims c.csv --report r.html")
	var got map[string]any
	if err := json.Unmarshal([]byte(stdout), &got); err != nil || code != exitHeld {
		t.Fatalf("exit %d, %v: %s%s", code, err, stdout, stderr)
	}
	if got["ok"] != true || got["runs"] != 2.0 || got["failed"] != 0.0 || len(got["byzantine"].([]any)) != 1 {
		t.Errorf("got %v", got)
	}
	var plan map[string]any
	if _, stdout, _ = runWords(t, "plan --nodes 4 --json"); json.Unmarshal([]byte(stdout), &plan) != nil {
		t.Fatal(stdout)
	}
	for _, key := range []string{"nodes", "faults", "max_delay_ns", "beat_period_min_ns", "beat_period_max_ns", "stabilisation_bound_ns"} {
		if got[key] == nil || got[key] != plan[key] {
			t.Errorf("%s is %v, but plan says %v", key, got[key], plan[key])
		}
	}
	for name, start := range map[string]string{
		"e.csv": "node,kind,true_ns\n", "r.html": "<!doctype html>",
		"c.csv": "node,true_ns,error_ns,state,bound_ns,utc_bound_ns,clock_class\n",
	} {
		if data, err := os.ReadFile(name); err != nil || !strings.HasPrefix(string(data), start) {
			t.Errorf("%s begins %.40q: %v", name, data, err)
		}
	}
}

func TestSimFailureReplays(t *testing.T) {
	t.Chdir(t.TempDir())
	_, text, _ := runWords(t, "scenarios partition")
	if err := os.WriteFile("mine.toml", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, line := range []string{
		"sim --byzantine 2 --seed 7",
		"sim --byzantine 2 --attack false-reference --seed 4",
		"sim --nodes 5 --liars 0,4 --attack split-clock --start scrambled --drift-ppm 50 --max-delay 2ms --no-quick-start --timestamps software --duration 1s",
		"sim mine.toml --byzantine 3 --loss 0.1 --exchange-rate 4 --output beat --beat-period 3s --beat-only --duration 30s",
	} {
		code, first, _ := runWords(t, line)
		_, replay, _ := strings.Cut(first, "replay: pulseapp ")
		replay, _, _ = strings.Cut(replay, "\n")
		if _, again, stderr := runWords(t, replay); code != exitFailed || again != first {
			t.Errorf("%s: exit %d\n%s\nbut %s gave\n%s%s", line, code, first, replay, again, stderr)
		}
	}
}

func TestSimRefusesMistakes(t *testing.T) {
	dir := t.TempDir()
	for line, want := range map[string]string{
		"sim --nodes 257":            "256",
		"sim --nodes 0":              "at least one",
		"sim --nodes 3 --faults 1":   "3f",
		"sim --drift-ppm 2100":       "1.004",
		"sim --byzantine 4":          "a correct one",
		"sim --attack rush":          "rushing",
		"sim --start warm":           "cold",
		"sim --timestamps fine":      "hardware",
		"sim --consensus paxos":      "phase-king",
		"sim --duration 20":          "unit",
		"sim --runs 0":               "at least 1",
		"sim freze":                  "freeze",
		"sim absent.toml":            "absent.toml",
		"sim freeze --duration 5s":   "lengthen",
		"sim --edges a --report ./a": "both",
		"sim --edges a --claims a":   "both",
		"sim --claims " + dir:        "directory",
		"sim --report " + dir:        "directory",
		"scenarios chaoss":           "chaos",

		"sim --edges " + filepath.Join(dir, "no", "e.csv"): "cannot write",
	} {
		if code, stdout, stderr := runWords(t, line); code != exitUsage || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d, %q, %q; want %q", line, code, stdout, stderr, want)
		}
	}
}

func TestSimRefusesBadRecordings(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"nan.csv": "phase_ns\n1\nNaN\n", "short.csv": "phase_ns\n" + strings.Repeat("0\n", 6),
		"absent.toml": "version = 1\nlink.trace = 'absent.csv'",
		"nan.toml":    "version = 1\nclocks.trace = 'nan.csv'",
		"short.toml":  "version = 1\nclocks.trace = 'short.csv'",
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for line, want := range map[string]string{
		"sim absent.toml":               "absent.csv: no such file",
		"sim nan.toml":                  `nan.csv:3: phase_ns is "NaN"`,
		"sim short.toml --duration 10s": "short.csv:7: the recording is too short",
		"sim short.toml":                "short.csv:7: the recording is too short",
		"lab short.toml --duration 5s":  "cannot carry out trace",
	} {
		if code, stdout, stderr := runWords(t, line); code != exitUsage || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d, %q, %q; want %q", line, code, stdout, stderr, want)
		}
	}
}

func TestSimChaosFillsTheDurationGiven(t *testing.T) {
	rejoins := func(duration string) int {
		var got struct{ Beat struct{ Rejoins int } }
		code, stdout, stderr := runWords(t, "sim chaos --nodes 4 --exchange-rate 1 --beat-only --json --duration "+duration)
		if err := json.Unmarshal([]byte(stdout), &got); err != nil || code != exitHeld {
			t.Fatalf("exit %d: %s%s", code, stdout, stderr)
		}
		return got.Beat.Rejoins
	}
	if short, long := rejoins("1m"), rejoins("5m"); short == 0 || long < 8 {
		t.Errorf("%d faults in one minute, and %d in five", short, long)
	}
}

func TestScenariosListsADozen(t *testing.T) {
	if code, stdout, _ := runWords(t, "scenarios"); code != exitHeld || strings.Count(stdout, "\n") < 12 || !strings.HasPrefix(stdout, "cold-start  ") {
		t.Errorf("exit %d:\n%s", code, stdout)
	}
}
