// Package labtest starts labs for tests, with a pulseapp program built once.
package labtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

// buildDir is where Main lets the program be built.
var buildDir string

// Main runs the tests, and then removes the program. Call it from TestMain.
func Main(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "pulseapp-test-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(buildDir)
	// Some tests run the program as another user.
	if err := os.Chmod(buildDir, 0o755); err != nil {
		panic(err)
	}
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("PULSEAPP"); path != "" {
		return path, nil
	}
	if buildDir == "" {
		return "", errors.New("this package's TestMain must call labtest.Main")
	}
	path := filepath.Join(buildDir, "pulseapp")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", path, "github.com/pulseapp/pulseapp/cmd/pulseapp")
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build pulseapp: %w\n%s", err, output)
	}
	return path, nil
})

// keptInShort holds the tests that have called KeepInShort.
var keptInShort sync.Map

// KeepInShort lets a test use the lab under -short. Such a test takes a few
// seconds, and passes while other packages' tests take the processors.
func KeepInShort(t testing.TB) { keptInShort.Store(t, true) }

// Binary returns the program: the one that $PULSEAPP names, or else a new
// build. It skips the test if the lab lacks its privileges, and under -short.
func Binary(t testing.TB) string {
	t.Helper()
	if _, kept := keptInShort.Load(t); testing.Short() && !kept {
		t.Skip("-short: the lab runs in real time")
	}
	if err := segment.Check(); err != nil {
		t.Skip(err)
	}
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Start starts a cluster that lasts as long as the test. With $PULSEAPP_LOGS
// set, the nodes' logs are kept under that directory.
func Start(t testing.TB, s scenario.Scenario, seed uint64, opts testlab.Options) *testlab.Cluster {
	t.Helper()
	opts.Binary = Binary(t)
	if dir := os.Getenv("PULSEAPP_LOGS"); dir != "" && opts.LogDir == "" {
		opts.LogDir = filepath.Join(dir, t.Name())
	}
	if err := s.Validate(); err != nil {
		t.Fatal(err)
	}
	c, err := testlab.Start(s.Resolve(seed), opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// AwaitLock fails the test unless every running correct node locks within a minute.
func AwaitLock(t testing.TB, c *testlab.Cluster) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := c.AwaitLock(ctx); err != nil {
		t.Fatal(err)
	}
}
