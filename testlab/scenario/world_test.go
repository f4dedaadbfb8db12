package scenario

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
)

const worldSample = `version = 1
max_asymmetry = "100ns"
max_holdover = "1h"
clocks.oscillator = "tcxo"
temperature.amplitude = 2
link.delay = "5us"
clock = [{node = 1, oscillator = "ocxo"}, {node = 2, wander_ppb = 3, slope_ppb = -40}, {node = 3, drift_ppm = 1}]
ports = {load = 0.2, frame_bytes = [64, 1500], burst_load = 0.9}
port = [{node = 1, speed_mbps = 10000, burst_load = 0}]
event = [
  {at = "10s", do = "heat", nodes = [0], degrees = -5, over = "1m"},
  {at = "20s", do = "load", nodes = [2], load = 0, for = "5s"},
  {at = "30s", do = "reroute", nodes = [0], peers = [1], direction = "in", by = "-5us", for = "5s"},
  {at = "40s", do = "flap", nodes = [3], for = "5s", reset_clock = true},
]
`

// loadBeside loads a scenario from a folder that also holds a few recordings.
func loadBeside(t *testing.T, text string) (Scenario, error) {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{
		"mine.toml": "version = 1\n" + text, "one.csv": "delay_ns\n1\n", "two.csv": "delay_ns\n2\n", "phase.csv": "phase_ns\n" + strings.Repeat("0\n", 101),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return Load(filepath.Join(dir, "mine.toml"))
}

func TestWorldIsReadAndResolved(t *testing.T) {
	s, err := loadBytes(t, []byte(worldSample))
	if err != nil {
		t.Fatal(err)
	}
	run := s.Resolve(1)
	if run.MaxAsymmetry != 100 || run.MaxHoldover != time.Hour || run.Temperature != (Temperature{2, 10 * time.Minute}) {
		t.Errorf("got %+v", run)
	}
	for node, want := range []Model{{timekeeper.TCXO, 0.1, 10}, {timekeeper.OCXO, 0.001, 0.05 * 11 / 15}, {timekeeper.TCXO, 3, -40}, {timekeeper.TCXO, 0.1, 2}} {
		got := run.Model(node)
		if got.Oscillator != want.Oscillator || got.WanderPPB != want.WanderPPB || math.Abs(got.SlopePPB-want.SlopePPB) > 1e-9 || run.Oscillators()[node] != want.Oscillator {
			t.Errorf("node %d has %+v, want %+v", node, got, want)
		}
	}
	if drift := run.Clocks.Each[1].DriftPPM; drift != 0 {
		t.Errorf("a [[clock]] without drift_ppm drifts by %v", drift)
	}
	want := Queue{Load: 0.2, FrameBytes: []int{64, 1500}, SpeedMbps: 10000, Bursts: Bursts{Gap: 20 * time.Second, Shortest: time.Second, Longest: time.Minute}}
	if !reflect.DeepEqual(run.Port(1), want) || run.Port(0).Bursts.Load != 0.9 || run.Port(0).SpeedMbps != 1000 {
		t.Errorf("ports %+v and %+v", run.Port(0), run.Port(1))
	}
	var events []string
	for _, e := range run.Timeline {
		events = append(events, e.At.String()+" "+e.String())
	}
	if want := []string{
		"10s heat 0 by -5 °C over 1m0s", "20s load 2 to 0% for 5s", "30s reroute 0 with 1 inwards by -5µs", "35s reroute 0 with 1 inwards by 5µs",
		"40s flap 3 for 5s", "45s jump 3 with a reset",
	}; !slices.Equal(events, want) {
		t.Errorf("timeline %q, want %q", events, want)
	}
	if want := []string{"[temperature]", "burst_load", "frame_bytes", "a heat event", "a load event", "a reroute event", "reset_clock"}; !slices.Equal(s.SimulatorOnly(), want) {
		t.Errorf("only the simulator has %q, want %q", s.SimulatorOnly(), want)
	}
}

func TestLabIsLeftWhatItCanDo(t *testing.T) {
	for text, want := range map[string][]string{
		"max_holdover = '1m'\nmax_asymmetry = '1us'\nclocks.oscillator = 'ocxo'\nports.load = 0.5": nil,
		"link.trace = 'one.csv'":                              {"trace"},
		"path = [{between = [0, 1], trace_back = 'one.csv'}]": {"trace"},
		"clock = [{node = 2, trace = 'phase.csv'}]":           {"trace"},
		"reference = [{trace = 'phase.csv'}]":                 {"trace"},
	} {
		if s, err := loadBeside(t, text); err != nil || !slices.Equal(s.SimulatorOnly(), want) {
			t.Errorf("%q: %q, %v", text, s.SimulatorOnly(), err)
		}
	}
}

func TestWorldsTakeAnyNumberOfNodes(t *testing.T) {
	busy := map[string]int{"load-50": 13, "load-80": 13, "uneven-ports": 6, "one-port-90": 1}
	for _, world := range Worlds() {
		s, err := World(world.Name, 13)
		if err != nil {
			t.Fatal(err)
		}
		s.Byzantine = s.Faults
		run, count := s.Resolve(1), 0
		for node := range run.Nodes {
			if run.Port(node).Load >= 0.5 {
				count++
			}
		}
		if run.Faults != 4 || count != busy[world.Name] || len(s.Ports.Each) > 0 && run.Port(run.Liars[0]).Load >= 0.5 {
			t.Errorf("%s: f = %d, %d busy ports, liars %v", world.Name, run.Faults, count, run.Liars)
		}
	}
	if _, err := World("load-81", 4); err == nil || !strings.Contains(err.Error(), "nearest is load-80") {
		t.Errorf("got %v", err)
	}
}

func TestDrawnClocksLeaveRoomForTheHeat(t *testing.T) {
	s, err := World("fan-step", 4)
	if err != nil {
		t.Fatal(err)
	}
	var most float64
	for seed := range uint64(20) {
		most = max(most, s.Resolve(seed).Clocks.Each[0].DriftPPM)
	}
	if most != s.DriftPPM-2.5 {
		t.Errorf("a crystal that gains 2.5 ppm starts at up to %v of %v", most, s.DriftPPM)
	}
}

func TestTracesReachTheirPaths(t *testing.T) {
	s, err := loadBeside(t, `link.trace = "one.csv"
path = [{between = [1, 0], trace = "two.csv", trace_back = "one.csv"}, {between = [0, 2], trace = "two.csv"}, {between = [0, 3]}]`)
	if err != nil {
		t.Fatal(err)
	}
	for pair, want := range map[[2]int]time.Duration{{1, 0}: 2, {0, 1}: 1, {0, 2}: 2, {2, 0}: 2, {0, 3}: 0, {3, 2}: 1} {
		var got time.Duration
		if trace := s.Between(pair[0], pair[1]).Trace; trace != nil {
			got = trace.Row(0)
		}
		if got != want {
			t.Errorf("from %d to %d: %v, want %v", pair[0], pair[1], got, want)
		}
	}
}

func TestTracedClocksStartAtTheirOwnRows(t *testing.T) {
	s, err := loadBeside(t, `duration = "60s"
clocks = {trace = "phase.csv", oscillator = "tcxo"}
clock = [{node = 0, trace = "phase.csv", wander_ppb = 2}, {node = 1, drift_ppm = 3}]`)
	if err != nil {
		t.Fatal(err)
	}
	if own, shared := s.Model(0), s.Model(1); own != (Model{timekeeper.TCXO, 2, 0}) || shared != (Model{Oscillator: timekeeper.TCXO}) {
		t.Errorf("beside a trace the kind should only declare: %+v, %+v", own, shared)
	}
	seen := map[time.Duration]bool{}
	for seed := range uint64(20) {
		run := s.Resolve(seed)
		c := run.Clocks.Each
		starts := []time.Duration{c[1].TraceFrom, c[2].TraceFrom, c[3].TraceFrom}
		slices.Sort(starts)
		if _, err := run.Recorded(run.Duration); err != nil || c[0].TraceFrom != 0 || len(slices.Compact(starts)) != 3 || starts[1]%time.Second != 0 {
			t.Fatalf("%+v: %v", c, err)
		}
		seen[c[1].TraceFrom] = true
	}
	if len(seen) < 10 {
		t.Errorf("twenty seeds start a node at only %v", seen)
	}
}

func TestMistakesInTheWorldAreNamed(t *testing.T) {
	const event = "[[event]]\nat = '5s'\n"
	for text, want := range map[string]string{
		"clocks.oscillator = 'quartz'":                    ":2: clocks.oscillator: unknown oscillator",
		"clock = [{wander_ppb = -1}]":                     "wander_ppb is -1",
		"clocks.slope_ppb = nan":                          "slope_ppb is NaN",
		"max_holdover = '-1s'":                            "max_holdover",
		"temperature = {amplitude = 2, period = '0s'}":    "period",
		"temperature.amplitude = -2":                      "amplitude is -2",
		"ports.load = 80":                                 "from 0 to 0.99",
		"ports.frame_bytes = [1500, 0]":                   "frame_bytes is 0",
		"ports.speed_mbps = 1":                            "speed_mbps",
		"ports = {load = 0.5, burst_load = 0.2}":          "no less than load",
		"ports = {burst_load = 0.9, burst_gap = '0s'}":    "burst_gap",
		"port = [{node = 4}]":                             "0 to 3",
		event + "do = 'heat'\ndegrees = 5":                "over =",
		event + "do = 'heat'\ndegrees = 101\nover = '1s'": "degrees is 101",
		event + "do = 'kill'\ndegrees = 5":                "only a heat event",
		event + "do = 'load'":                             "load = 0.8",
		event + "do = 'load'\nload = 1":                   "from 0 to 0.99",
		event + "do = 'reroute'":                          "by =",
		event + "do = 'reroute'\nby = '-1us'":             "raise its delay",
		event + "do = 'kill'\nreset_clock = true":         "only a flap",

		event + "do = 'reroute'\nby = '1us'\ndirection = 'in'":                "name them",
		event + "do = 'reroute'\nby = '1us'\nnodes = [0]\ndirection = 'up'":   "unknown direction",
		event + "do = 'reroute'\nby = '1us'\nnodes = [0]\npeers = [0]":        "no path",
		"link.trace = 'absent.csv'":                                           "absent.csv: no such file",
		"link.trace = 'phase.csv'":                                            "phase.csv:1: no column is called delay_ns",
		"link.trace_back = 'one.csv'":                                         "[[path]]",
		"reference = [{kind = 'system', trace = 'phase.csv'}]":                "no pulse",
		"duration = '101s'\nclocks.trace = 'phase.csv'":                       "phase.csv:102: the recording is too short",
		"duration = '101s'\nreference = [{trace = 'phase.csv'}]":              "phase.csv:102: the recording is too short",
		"clock = [{trace = 'phase.csv'}]\nevent = [{at = '2m', do = 'kill'}]": "the run needs 2m0s",
	} {
		if _, err := loadBeside(t, text); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "mine.toml") {
			t.Errorf("%q: got %v, want the file's name and %q", text, err, want)
		}
	}
}
