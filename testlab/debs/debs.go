// Package debs runs Debian's chrony, linuxptp and promtool without installing them: it
// unpacks them under the checkout's .cache, so that no service starts, and runs
// them without the right to set the machine's clock. It unpacks backports there too.
package debs

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/testlab/internal/checkout"
)

// programs gives each program's package and its place there.
var programs = map[string]struct{ pkg, dir string }{
	"chronyd":  {"chrony", "usr/sbin"},
	"chronyc":  {"chrony", "usr/bin"},
	"ptp4l":    {"linuxptp", "usr/sbin"},
	"pmc":      {"linuxptp", "usr/sbin"},
	"promtool": {"prometheus", "usr/bin"},
}

// Command prepares chronyd, chronyc, ptp4l, pmc or promtool, fetching it on first use. The
// process that it starts is the program itself, and can never hold CAP_SYS_TIME.
func Command(program string, args ...string) (*exec.Cmd, error) {
	where, ok := programs[program]
	if !ok {
		return nil, fmt.Errorf("%s: not one of chronyd, chronyc, ptp4l, pmc and promtool", program)
	}
	root, err := unpack(where.pkg, func(scratch string) error {
		if err := checkout.Run(scratch, "apt-get", "download", where.pkg); err != nil {
			return fmt.Errorf("%w; run `apt-get update`", err)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("%s: cannot unpack Debian's %s: %w", program, where.pkg, err)
	}
	path := filepath.Join(root, where.dir, program)
	drop := []string{"--inh-caps", "-sys_time", "--ambient-caps", "-sys_time"}
	if os.Geteuid() == 0 {
		drop = append(drop, "--bounding-set", "-sys_time")
	}
	return exec.Command("setpriv", append(append(drop, path), args...)...), nil
}

// unpack returns a root in the cache. If that is not there yet, it is made of the
// packages that download leaves in a scratch directory.
func unpack(name string, download func(scratch string) error) (string, error) {
	top, err := checkout.Root()
	if err != nil {
		return "", err
	}
	cache := filepath.Join(top, ".cache", "debs")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	// Test binaries run side by side, and each may want the same package.
	lock, err := os.Open(cache)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	root := filepath.Join(cache, name)
	if _, err := os.Stat(root); err == nil {
		return root, nil
	}

	scratch, err := os.MkdirTemp(cache, "unpacking")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(scratch)
	if err := download(scratch); err != nil {
		return "", err
	}
	files, _ := filepath.Glob(filepath.Join(scratch, "*.deb"))
	if len(files) == 0 {
		return "", errors.New("apt-get left no package")
	}
	for _, file := range files {
		if err := checkout.Run(scratch, "dpkg", "-x", file, "root"); err != nil {
			return "", err
		}
	}
	return root, os.Rename(filepath.Join(scratch, "root"), root)
}
