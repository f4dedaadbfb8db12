//go:build modelcheck

package modelcheck

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// limits end a search, which is then a failure.
type limits struct {
	// megabytes is for Spin's states, and as much again for the zones.
	megabytes, depth int
	time             time.Duration
}

var ample = limits{megabytes: 1000, depth: 10_000, time: 10 * time.Minute}

// verifier is a model, compiled. Its windows are given to each search.
type verifier struct {
	dir           string
	limits        limits
	goals, claims []string
}

var (
	goalInSource  = regexp.MustCompile(`\bgoal\((\w+)\)`)
	claimInSource = regexp.MustCompile(`\b(?:claim|broken)\((\w+)`)

	goalReached = regexp.MustCompile(`(?m)^reached (\w+)$`)
	claimBroken = regexp.MustCompile(`(?m)^broken (\w+)$`)
	stepTaken   = regexp.MustCompile(`(?m)^step (.*)$`)
	errorCount  = regexp.MustCompile(`depth reached (\d+), errors: (\d+)`)
	stateCount  = regexp.MustCompile(`(\d+) states, stored`)
	cutShort    = regexp.MustCompile(`(?i).*(not completed|too small|out of memory|MEMLIM bound|cannot go on).*`)
)

// firstGroups returns what the pattern's first group matched, each time.
func firstGroups(pattern *regexp.Regexp, text string) (found []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func run(ctx context.Context, dir string, env []string, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = dir, env
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", program, errors.Join(ctx.Err(), err), out)
	}
	return string(out), err
}

func compile(t *testing.T, file string, within limits, defines ...string) *verifier {
	t.Helper()
	for _, tool := range []string{"spin", "gcc"} {
		if _, err := exec.LookPath(tool); err != nil {
			t.Fatalf("%s is missing; run `sudo apt-get install spin gcc libc6-dev`", tool)
		}
	}
	v := &verifier{dir: t.TempDir(), limits: within}
	if err := os.CopyFS(v.dir, os.DirFS("models")); err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile(filepath.Join(v.dir, file))
	if err != nil {
		t.Fatal(err)
	}
	v.goals, v.claims = firstGroups(goalInSource, string(source)), firstGroups(claimInSource, string(source))
	if _, err := run(t.Context(), v.dir, nil, "spin", slices.Concat(defines, []string{"-a", file})...); err != nil {
		t.Fatal(err)
	}
	// Breadth first meets the large zones early, and gives the shortest counterexample.
	if _, err := run(t.Context(), v.dir, nil, "gcc", "-O1", "-w", "-DBFS", "-DSAFETY", "-DNOREDUCE",
		fmt.Sprint("-DMEMLIM=", within.megabytes), "-o", "pan", "pan.c"); err != nil {
		t.Fatal(err)
	}
	return v
}

// counterexample is the error of a search that broke a claim.
type counterexample struct {
	claim string
	steps []string
}

func (c *counterexample) Error() string {
	return fmt.Sprintf("the claim %s is broken by: %s", c.claim, strings.Join(c.steps, ", "))
}

// search returns the number of states. The error is nil only if it saw them all,
// broke no claim, and reached every goal.
func (v *verifier) search(ctx context.Context, w windows) (states int, err error) {
	ctx, cancel := context.WithTimeout(ctx, v.limits.time)
	defer cancel()
	// A story ends in a state with no way on, which -E allows.
	out, err := run(ctx, v.dir, w.environment(), "./pan", "-E", "-n", fmt.Sprint("-m", v.limits.depth))
	if err != nil {
		return 0, err
	}
	if broken := firstGroups(claimBroken, out); len(broken) > 0 {
		replay, err := run(ctx, v.dir, w.environment(), "./pan", "-r", "-S")
		if err != nil {
			return 0, err
		}
		return 0, &counterexample{broken[0], firstGroups(stepTaken, replay)}
	}
	summary, stored := errorCount.FindStringSubmatch(out), firstGroups(stateCount, out)
	if summary == nil || summary[2] != "0" || len(stored) != 1 {
		return 0, fmt.Errorf("the search failed:\n%s", out)
	}
	if line := cutShort.FindString(out); line != "" {
		return 0, fmt.Errorf("the search is incomplete: %s", line)
	}
	if depth, _ := strconv.Atoi(summary[1]); depth >= v.limits.depth-1 {
		return 0, fmt.Errorf("the search is incomplete: it reached the depth limit of %d", v.limits.depth)
	}
	for _, goal := range v.goals {
		if !slices.Contains(firstGroups(goalReached, out), goal) {
			return 0, fmt.Errorf("the goal %s was never reached", goal)
		}
	}
	return strconv.Atoi(stored[0])
}
