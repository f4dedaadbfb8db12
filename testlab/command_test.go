package testlab_test

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// labCommand is pulseapp lab, with its temporary files in dir.
func labCommand(t *testing.T, dir string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), labtest.Binary(t), append([]string{"lab"}, args...)...)
	cmd.Env = append(os.Environ(), "TMPDIR="+dir)
	return cmd
}

// shortTempDir leaves room in a socket's path for what the lab adds.
func shortTempDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "lab")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// processesOf finds what a labCommand has started, by the environment that they inherit.
func processesOf(dir string) []string {
	all, _ := filepath.Glob("/proc/[0-9]*/environ")
	return slices.DeleteFunc(all, func(path string) bool {
		environment, _ := os.ReadFile(path)
		return !bytes.Contains(environment, []byte("TMPDIR="+dir+"\x00"))
	})
}

func TestTheLabLeavesNothingAfterASignal(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			dir := shortTempDir(t)
			// A frozen process is the hardest to get rid of.
			file := filepath.Join(t.TempDir(), "frozen.toml")
			check(t, os.WriteFile(file, []byte("version = 1\nnodes = 4\n[[event]]\nat = \"1s\"\ndo = \"freeze\"\nnodes = [0]\nfor = \"1h\"\n"), 0o644))
			cmd := labCommand(t, dir, file)
			output, err := cmd.StdoutPipe()
			check(t, err)
			check(t, cmd.Start())
			for lines := bufio.NewScanner(output); !strings.Contains(lines.Text(), "freeze 0"); {
				if !lines.Scan() {
					t.Fatalf("the lab ended early: %v", cmd.Wait())
				}
			}
			if running := processesOf(dir); len(running) != 6 {
				t.Errorf("found %v, want the lab, its watchdog and four nodes", running)
			}
			interfaces, err := net.Interfaces()
			check(t, err)
			if slices.ContainsFunc(interfaces, func(i net.Interface) bool { return i.Name == "bridge" || i.Name == "port1" || i.Name == "lab0" }) {
				t.Errorf("the lab put an interface among the machine's own: %v", interfaces)
			}

			check(t, cmd.Process.Signal(signal))
			if cmd.Wait() == nil {
				t.Error("a run that was cut short passed")
			}
			for deadline := time.Now().Add(20 * time.Second); len(processesOf(dir)) > 0; time.Sleep(50 * time.Millisecond) {
				if time.Now().After(deadline) {
					t.Fatalf("%v outlived the lab", processesOf(dir))
				}
			}
			if signal == syscall.SIGKILL {
				_ = labCommand(t, dir, "--nodes", "1", "--duration", "1ms").Run() // too short to pass
			}
			if left, _ := os.ReadDir(dir); len(left) > 0 {
				t.Errorf("%v is left", left)
			}
		})
	}
}

// summarise runs a command with --json, which must succeed.
func summarise(t *testing.T, cmd *exec.Cmd) (summary verdict.Summary) {
	t.Helper()
	var complaints strings.Builder
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %s%s", err, output, &complaints)
	}
	check(t, json.Unmarshal(output, &summary))
	t.Logf("%v: PPS skew %v RMS; %d stalls", summary.Duration.Round(time.Second), summary.PPS.SkewRMS, summary.Beat.Stalls)
	return summary
}

func TestTheLabCommandKeepsItsContract(t *testing.T) {
	t.Parallel()
	dir := shortTempDir(t)
	edges, report := filepath.Join(dir, "edges.csv"), filepath.Join(dir, "report.html")
	summary := summarise(t, labCommand(t, dir, "--attack", "babble", "--transport", "packet", "--json", "--edges", edges, "--report", report))
	if !summary.OK || summary.Nodes != 4 || summary.Runs != 1 || len(summary.Byzantine) != 1 || summary.Transport != "packet" {
		t.Fatalf("got %+v", summary)
	}
	file, err := os.ReadFile(edges)
	check(t, err)
	rows, err := csv.NewReader(bytes.NewReader(file)).ReadAll()
	check(t, err)
	kinds := map[string]int{}
	for _, row := range rows[1:] {
		if kinds[row[1]]++; row[0] == fmt.Sprint(summary.Byzantine[0]) {
			t.Errorf("the liar has a row: %v", row)
		}
	}
	if kinds["beat"] < 9 || kinds["pps"] < 9 {
		t.Errorf("the edges file holds only %v", kinds)
	}
	if page, _ := os.ReadFile(report); !bytes.Contains(page, []byte("<svg")) {
		t.Error("the report has no picture")
	}
}

// This lab gets a process of its own, so that the other tests do not hold up its wire.
func TestAnUnevenWireShowsAsSkewInsideTheBound(t *testing.T) {
	t.Parallel()
	const asymmetry = 100 * time.Microsecond
	dir := shortTempDir(t)
	file := filepath.Join(dir, "uneven.toml")
	text := fmt.Sprintf("version = 1\nnodes = 4\nerror_limit = '5ms'\n[link]\ndelay = '200us'\njitter = '20us'\nasymmetry = '%v'\nloss = 0.01\n", asymmetry)
	check(t, os.WriteFile(file, []byte(text), 0o644))
	if skew := summarise(t, labCommand(t, dir, file, "--json")).PPS.SkewRMS; skew < asymmetry/10 {
		t.Errorf("a skew of %v cannot be true across links that are %v uneven", skew, asymmetry)
	}
}

func TestTheLabRefusesWhatItCannotRun(t *testing.T) {
	labtest.KeepInShort(t)
	t.Parallel()
	for _, tc := range []struct {
		args, want []string
		user       uint32
		status     int
	}{
		{args: []string{"--nodes", "65"}, want: []string{"at most 64"}, status: 2},
		{args: []string{"--transport", "udp"}, want: []string{`"udp"`}, status: 2},
		{args: []string{"--demo", "freeze"}, want: []string{"--demo"}, status: 2},
		{user: nobody, want: []string{"CAP_NET_ADMIN", "sudo", "pulseapp sim"}, status: 1},
	} {
		cmd := labCommand(t, os.TempDir(), tc.args...)
		cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: tc.user}}
		output, _ := cmd.CombinedOutput()
		missing := slices.ContainsFunc(tc.want, func(want string) bool { return !strings.Contains(string(output), want) })
		if missing || cmd.ProcessState.ExitCode() != tc.status {
			t.Errorf("lab %v: %v, %q; want status %d and %q", tc.args, cmd.ProcessState, output, tc.status, tc.want)
		}
	}
}

func TestTheWatchdogSeesAStall(t *testing.T) {
	t.Parallel()
	const stall = 600 * time.Millisecond
	cmd := labCommand(t, os.TempDir(), "watchdog", (stall / 2).String())
	output, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	gaps := make(chan time.Duration, 1)
	go func() {
		var from, to time.Duration
		_, _ = fmt.Fscan(output, &from, &to)
		gaps <- to - from
	}()
	// The first stalls may come before it has begun to watch.
	for range 30 {
		check(t, cmd.Process.Signal(syscall.SIGSTOP))
		time.Sleep(stall)
		check(t, cmd.Process.Signal(syscall.SIGCONT))
		select {
		case gap := <-gaps:
			if gap < stall/2 {
				t.Errorf("it reported a gap of %v", gap)
			}
			return
		case <-time.After(stall / 2):
		}
	}
	t.Error("it reported nothing")
}
