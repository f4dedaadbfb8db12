package phc

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTestBench(t *testing.T) (*TestBench, string) {
	path := filepath.Join(t.TempDir(), "clock")
	bench := must(NewTestBench(path, Oscillator{Offset: time.Hour, DriftPPM: -80, WanderPPB: 50, Seed: 1}, 37*time.Second))
	t.Cleanup(func() { bench.Close() })
	return bench, path
}

func openFile(t *testing.T, path string) Clock {
	clock := must(Open(Options{Clock: "software", File: path}))
	t.Cleanup(func() { clock.Close() })
	return clock
}

func edgesSince(t *testing.T, bench *TestBench, after timebase.Host) ([]Edge, timebase.Host) {
	t.Helper()
	edges, until, err := bench.Edges(after)
	succeed(t, err)
	return edges, until
}

func TestSteeringAndStepsAreExact(t *testing.T) {
	bench, path := newTestBench(t)
	clock := openFile(t, path)
	before := must(clock.Read())
	turn := must(clock.Steer(1e6))
	succeed(t, clock.Step(-time.Minute))
	time.Sleep(5 * time.Millisecond)
	after := must(clock.Read())

	local := clock.Oscillator().Local
	want := before.PHC + timebase.PHC(local(after.Host)-local(before.Host)+(local(after.Host)-local(turn))/1000) - timebase.PHC(time.Minute)
	if miss := after.PHC - want; miss < -1 || miss > 1 {
		t.Errorf("the clock is %d ns from where steering and step put it", miss)
	}
	for _, sample := range []Sample{before, after} {
		if got := must(bench.At(sample.Host)); got != sample.PHC {
			t.Errorf("the bench reads %d where the owner read %d", got, sample.PHC)
		}
	}
}

func TestOutputOutlivesItsProcess(t *testing.T) {
	bench, path := newTestBench(t)
	clock := openFile(t, path)
	must(clock.SetOutput(Output{Period: time.Millisecond, Phase: -250 * time.Microsecond}))
	must(clock.Steer(500))
	first := must(clock.Arm())
	succeed(t, clock.Close())
	time.Sleep(10 * time.Millisecond)

	clock = openFile(t, path)
	if ppb := must(clock.Frequency()); ppb != 500 {
		t.Errorf("frequency %g after reopening", ppb)
	}
	succeed(t, clock.Silence())
	edges, until := edgesSince(t, bench, 0)
	if len(edges) < 9 || first%1e6 != 750_000 {
		t.Fatalf("%d edges from %d", len(edges), first)
	}
	for i, e := range edges {
		if e.PHC != first+timebase.PHC(i)*1e6 || must(bench.At(e.Host)) < e.PHC || must(bench.At(e.Host-1)) >= e.PHC {
			t.Errorf("edge %d is %+v", i, e)
		}
	}
	time.Sleep(3 * time.Millisecond)
	if edges, _ := edgesSince(t, bench, until); len(edges) != 0 {
		t.Errorf("%d edges after Silence", len(edges))
	}
}

func TestSingleEdgeFiresOnce(t *testing.T) {
	bench, path := newTestBench(t)
	clock := openFile(t, path)
	if err := clock.Fire(must(clock.Read()).PHC); !errors.Is(err, errTooLate) {
		t.Errorf("an edge in the past: %v", err)
	}
	at := must(clock.Read()).PHC + timebase.PHC(time.Hour)
	succeed(t, clock.Fire(at))
	for range 2 {
		succeed(t, bench.Jump(time.Duration(at-must(clock.Read()).PHC)-200*time.Millisecond))
		time.Sleep(210 * time.Millisecond)
	}
	if edges, _ := edgesSince(t, bench, 0); len(edges) != 1 || edges[0].PHC != at || edges[0].Periodic {
		t.Errorf("edges %+v, want one at %d", edges, at)
	}
}

func TestTheBenchGivesPulseAndSystemError(t *testing.T) {
	bench, path := newTestBench(t)
	clock := openFile(t, path)
	must(clock.Listen("in"))
	at := hostclock.Now() + 1e6
	succeed(t, bench.SetPulse(Pulse{At: at}))
	succeed(t, bench.SetSystemError(time.Hour))
	time.Sleep(2 * time.Millisecond)
	want := must(bench.At(at))
	succeed(t, bench.Reset(time.Minute))
	if got, ok := clock.Event(); !ok || got != want {
		t.Errorf("event %d, %v; want %d", got, ok, want)
	}
	sample := must(clock.Read())
	if ahead := time.Until(time.Unix(0, sample.SystemNS)); ahead < 59*time.Minute || sample.Resets != 1 {
		t.Errorf("the system clock is %v ahead, after %d resets", ahead, sample.Resets)
	}
	if got := (Pulse{At: 5, LatePPB: 10}).after(3e9); got != 3e9+35 {
		t.Errorf("a slow pulse's fourth edge is at %d", got)
	}
}

func TestOneOwnerAtATime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "clock")
	openFile(t, path)
	if _, err := Open(Options{Clock: "software", File: path}); !errors.Is(err, errClaimed) {
		t.Errorf("second owner: %v", err)
	}
}

func TestForeignFilesAreRefusedAndLeftAlone(t *testing.T) {
	_, path := newTestBench(t)
	good := must(os.ReadFile(path))
	newer := bytes.Clone(good)
	newer[len(fileMagic)]++
	for want, content := range map[string][]byte{
		"not a software clock": []byte("interface = 'eth0'\n"),
		"version 2":            newer,
		"damaged":              good[:4096],
	} {
		path := filepath.Join(t.TempDir(), "file")
		succeed(t, os.WriteFile(path, content, 0o600))
		if _, err := Open(Options{Clock: "software", File: path}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if !bytes.Equal(must(os.ReadFile(path)), content) {
			t.Errorf("%s: the file was changed", want)
		}
	}
}

func TestRebootStartsTheClockAfresh(t *testing.T) {
	bench, path := newTestBench(t)
	succeed(t, bench.Jump(time.Hour))
	bench.journal.header.Boot[0]++
	sample := must(openFile(t, path).Read())
	if off := time.Duration(int64(sample.PHC) - sample.SystemNS); off.Abs() > 10*time.Second {
		t.Errorf("the clock is %v from the system's", off)
	}
}

func TestOldHistoryIsAnErrorNotAGuess(t *testing.T) {
	bench, path := newTestBench(t)
	clock := openFile(t, path)
	then := hostclock.Now()
	for range journalSlots + 1 {
		must(clock.Steer(1))
	}
	if _, _, err := bench.Edges(then); !errors.Is(err, errForgotten) {
		t.Errorf("got %v", err)
	}
}

// TestFrozenOrKilledOwnerLeavesTheViewWhole stops a process that does nothing
// but steer, so that the signals land in the middle of changes.
func TestFrozenOrKilledOwnerLeavesTheViewWhole(t *testing.T) {
	if path := os.Getenv("PHC_TEST_OWNER"); path != "" {
		clock := openFile(t, path)
		for i, end := 0, time.Now().Add(time.Minute); time.Now().Before(end); i++ {
			must(clock.Steer(float64(i%2) * 1e7))
			if i%100 == 99 {
				time.Sleep(2 * time.Millisecond) // stays inside the journal's memory
			}
		}
		return
	}
	bench, path := newTestBench(t)
	clock := openFile(t, path)
	must(clock.SetOutput(Output{Period: 100 * time.Microsecond}))
	next := must(clock.Arm())
	succeed(t, clock.Close())

	var until timebase.Host
	var lastSeen timebase.PHC
	look := func() {
		var edges []Edge
		if until != 0 {
			if again, err := bench.At(until); err == nil && again != lastSeen {
				t.Fatalf("history changed: %d became %d", lastSeen, again)
			}
		}
		edges, now, err := bench.Edges(until)
		until, lastSeen = now, must(bench.At(now))
		if errors.Is(err, errForgotten) { // this process was starved
			next = lastSeen - lastSeen%1e5 + 1e5
			return
		}
		for _, e := range edges {
			if e.PHC != next {
				t.Fatalf("edge at %d, want %d", e.PHC, next)
			}
			next += 1e5
		}
	}
	for range 3 {
		owner := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		owner.Env = append(os.Environ(), "PHC_TEST_OWNER="+path)
		succeed(t, owner.Start())
		t.Cleanup(func() { _ = owner.Process.Kill() })
		deadline := time.Now().Add(30 * time.Second)
		for enough := bench.journal.issued.Load() + 2000; bench.journal.issued.Load() < enough; {
			if time.Now().After(deadline) {
				t.Fatal("the owner does not steer")
			}
			for _, signal := range []os.Signal{syscall.SIGSTOP, syscall.SIGCONT} {
				succeed(t, owner.Process.Signal(signal))
				time.Sleep(50 * time.Microsecond)
				look()
			}
		}
		succeed(t, owner.Process.Kill())
		_ = owner.Wait() // it was killed
		look()
	}
}
