package main

import (
	"encoding/json"
	"os"
	"testing"

	"github.com/pulseapp/pulseapp/internal/appliance/check"
)

func TestCheckStatusTellsTheMachineFromTheConfiguration(t *testing.T) {
	dir := t.TempDir()
	wantOutcome(t, "init --dir "+dir+" --node a=02:00:00:00:00:01", exitHeld, "")
	files := " --cluster " + dir + "/cluster.toml --key " + dir + "/a.key"
	wantOutcome(t, "check", exitUsage, "give --interface")
	wantOutcome(t, "check --interface no-such-nic", exitFailed, "no such interface")
	wantOutcome(t, "check --interface no-such-nic --clock software"+files, exitFailed, "tolerates no fault")
	wantOutcome(t, "check --interface no-such-nic --cluster "+dir+"/absent.toml --key "+dir+"/a.key", exitUsage, "absent.toml")

	var report check.Report
	output := wantOutcome(t, "check --json --interface no-such-nic --clock software"+files, exitFailed, "")
	if err := json.Unmarshal(output, &report); err != nil || report.OK || len(report.Findings) < 5 {
		t.Fatalf("%v: %s", err, output)
	}
	for _, f := range report.Findings {
		if (f.Level == "ok") != (f.Remedy == "") {
			t.Errorf("every complaint, and nothing else, has a remedy: %+v", f)
		}
	}
	if entries, _ := os.ReadDir(dir); len(entries) != 2 {
		t.Errorf("the check left files: %v", entries)
	}
}
