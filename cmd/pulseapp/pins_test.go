package main

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/phc"
)

// wantOutcome runs a command line, checks its status and some of its words, and returns its standard output.
func wantOutcome(t *testing.T, line string, status int, words string) []byte {
	t.Helper()
	var stdout, stderr bytes.Buffer
	got := execute(context.Background(), strings.Fields(line), &stdout, &stderr)
	if all := stdout.String() + stderr.String(); got != status || !strings.Contains(all, words) {
		t.Errorf("%s: status %d, want %d with %q:\n%s", line, got, status, words, all)
	}
	return stdout.Bytes()
}

func TestPinsCommands(t *testing.T) {
	wantOutcome(t, "pins --clock software", exitHeld, "OUT")
	wantOutcome(t, "pins drive --clock software --watch IN --period 10ms --duration 300ms", exitHeld, "ms             10ms\n")
	wantOutcome(t, "pins watch --clock software --duration 1ms", exitFailed, "no edge came on pin IN")
	wantOutcome(t, "pins drive --clock software --pin SDP0", exitUsage, "choose one of OUT, IN")
	wantOutcome(t, "pins drive --clock software --width 2s", exitUsage, "shorter than the period")
	wantOutcome(t, "pins drive --clock software --period 0s", exitUsage, "must be positive")
	wantOutcome(t, "pins", exitUsage, "give --interface")
	wantOutcome(t, "pins list --interface no-such-nic", exitFailed, "no such interface")

	var listed struct{ Pins []phc.Pin }
	if err := json.Unmarshal(wantOutcome(t, "pins list --clock software --json", exitHeld, `"driver"`), &listed); err != nil || len(listed.Pins) != 2 {
		t.Errorf("%v, pins %v", err, listed.Pins)
	}
}

func TestPinsLeaveNothingRunningAndRespectTheOwner(t *testing.T) {
	dir := t.TempDir()
	file, node := filepath.Join(dir, "clock"), filepath.Join(dir, "node.toml")
	bench, err := phc.NewTestBench(file, phc.Oscillator{}, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer bench.Close()
	if err := os.WriteFile(node, []byte("version = 1\nclock = 'software'\nclock_file = '"+file+"'\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	running := func() bool {
		from := hostclock.Now()
		time.Sleep(3 * time.Millisecond)
		edges, _, err := bench.Edges(from)
		return err != nil || len(edges) > 0
	}
	wantOutcome(t, "pins drive --period 1ms --duration 20ms --config "+node, exitHeld, "not the agreed time")
	if edges, _, _ := bench.Edges(0); len(edges) == 0 || running() {
		t.Errorf("%d edges; still running: %v", len(edges), running())
	}

	owner, err := phc.Open(phc.Options{Clock: "software", File: file})
	if err == nil {
		_, err = owner.SetOutput(phc.Output{Period: time.Millisecond})
	}
	if err == nil {
		_, err = owner.Arm()
	}
	if err != nil {
		t.Fatal(err)
	}
	wantOutcome(t, "pins --config "+node, exitHeld, "OUT")
	wantOutcome(t, "pins --off --config "+node, exitFailed, "another pulseapp")
	if owner.Close(); !running() {
		t.Fatal("the owner's output was stopped")
	}
	if wantOutcome(t, "pins --off --config "+node, exitHeld, "off"); running() {
		t.Error("--off left the output running")
	}
}
