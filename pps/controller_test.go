package pps_test

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/pps"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newController(t *testing.T, output device.Output) (*pps.Controller, *phc.TestBench) {
	path := filepath.Join(t.TempDir(), "clock")
	bench := must(phc.NewTestBench(path, phc.Oscillator{DriftPPM: 90}, 0))
	clock := must(phc.Open(phc.Options{Clock: "software", File: path}))
	t.Cleanup(func() {
		clock.Close()
		bench.Close()
	})
	return must(pps.New(clock, pps.Config{
		Output:    output,
		Reference: &device.Reference{},
		TAIOffset: func(time.Time) (time.Duration, bool) { return 37 * time.Second, false },
	})), bench
}

func edges(t *testing.T, bench *phc.TestBench) []phc.Edge {
	edges, _, err := bench.Edges(0)
	if err != nil {
		t.Fatal(err)
	}
	return edges
}

func TestReportsTellTheExactTruth(t *testing.T) {
	s, bench := newController(t, device.Output{Mode: "none"})
	first := s.Poll()
	if ahead := time.Duration(int64(first.System) - int64(first.PHC)); !first.Valid || (ahead-37*time.Second).Abs() > time.Second {
		t.Errorf("system TAI is %v ahead of a clock on UTC", ahead)
	}
	r := s.Do(device.Command{Action: device.Steer, ID: 9, FrequencyPPB: 1e7})
	free := timebase.Local(r.Since-first.PHC) + timebase.Local(float64(r.PHC-r.Since)/1.01)
	if miss := free - (r.Local - first.Local); miss < -2 || miss > 2 || r.Done != 9 || r.Era != first.Era {
		t.Errorf("undoing the steering misses local time by %d ns in %+v", miss, r)
	}
	if truth := must(bench.At(bench.Oscillator().Host(r.Local))); truth != r.PHC {
		t.Errorf("reported %d, truly %d", r.PHC, truth)
	}
}

func TestEdgesLeaveEarlyByTheCableDelay(t *testing.T) {
	s, bench := newController(t, device.Output{Mode: "pps", Period: time.Millisecond, Phase: 100, CableDelay: 30})
	if r := s.Do(device.Command{Action: device.PinsOn}); !r.Pins {
		t.Fatal("not armed")
	}
	time.Sleep(3 * time.Millisecond)
	if got := edges(t, bench); len(got) == 0 || got[0].PHC%1e6 != 70 {
		t.Errorf("edges %v", got)
	}
}

func TestBeatModeHasSingleEdgesOnly(t *testing.T) {
	s, bench := newController(t, device.Output{Mode: "beat", CableDelay: 30})
	r := s.Do(device.Command{Action: device.PinsOn})
	s.Do(device.Command{Action: device.Edge, At: r.PHC - 1})
	if len(s.Warnings()) != 1 {
		t.Errorf("warnings after a late edge: %q", s.Warnings())
	}
	at := s.Poll().PHC + 2e8
	s.Do(device.Command{Action: device.Edge, At: at})
	time.Sleep(210 * time.Millisecond)
	if got := edges(t, bench); r.Pins || len(got) != 1 || got[0].PHC != at-30 {
		t.Errorf("edges %v, want one at %d", got, at-30)
	}
}

func TestJumpStopsThePinsAndVoidsAnOrderToArm(t *testing.T) {
	s, bench := newController(t, device.Output{Mode: "pps"})
	era := s.Do(device.Command{Action: device.PinsOn}).Era
	for _, command := range []device.Command{{}, {Action: device.PinsOn}} {
		if err := bench.Jump(time.Minute); err != nil {
			t.Fatal(err)
		}
		era++
		if r := s.Do(command); r.Era != era || r.Pins {
			t.Errorf("after a jump and %+v: %+v", command, r)
		}
	}
}

func TestNoAllocation(t *testing.T) {
	s, _ := newController(t, device.Output{Mode: "pps"})
	if n := testing.AllocsPerRun(100, func() {
		s.Do(device.Command{Action: device.Steer, FrequencyPPB: 5})
		s.Do(device.Command{Action: device.PinsOn})
		s.Poll()
	}); n != 0 {
		t.Errorf("%g allocations a round", n)
	}
}
