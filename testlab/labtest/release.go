package labtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/pulseapp/pulseapp/testlab/internal/checkout"
)

var building sync.Mutex

// Release returns the program as it was at a commit, which is given in full. It
// is built once, and kept under the checkout's .cache. The test is skipped if
// the clone lacks that commit, or the lab its privileges.
func Release(t testing.TB, commit string) string {
	t.Helper()
	Binary(t)
	building.Lock()
	defer building.Unlock()
	root, err := checkout.Root()
	if err != nil {
		t.Fatalf("cannot find the checkout: %v", err)
	}
	path := filepath.Join(root, ".cache", "releases", commit, "pulseapp")
	if _, err := os.Stat(path); err == nil {
		return path
	}
	// Under sudo the checkout is another user's.
	git := func(args ...string) error {
		return checkout.Run(root, "git", append([]string{"-c", "safe.directory=" + root}, args...)...)
	}
	var exit *exec.ExitError
	_, noClone := os.Stat(filepath.Join(root, ".git"))
	if noClone != nil || errors.As(git("cat-file", "-e", commit), &exit) && exit.ExitCode() == 1 {
		t.Skipf("commit %.7s is not in this clone; fetch the whole history, as with `git fetch --unshallow`", commit)
	}
	// The program gets its name only once it is whole.
	source, unfinished := t.TempDir(), fmt.Sprint(path, ".", os.Getpid())
	if err = git("archive", "-o", filepath.Join(source, "source.tar"), commit); err == nil {
		err = checkout.Run(source, "tar", "xf", "source.tar")
	}
	if err == nil {
		err = checkout.Run(source, "go", "build", "-trimpath", "-buildvcs=false", "-o", unfinished, "./cmd/pulseapp")
	}
	if err == nil {
		err = os.Rename(unfinished, path)
	}
	if err != nil {
		t.Fatalf("cannot build release %.7s: %v", commit, err)
	}
	return path
}
