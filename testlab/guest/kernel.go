// Package guest boots Debian's kernels under QEMU, with a test module that
// registers PTP clocks, to try the unmodified pulseapp against the kernel's real
// PTP and XDP interfaces, or with emulated cards under the kernel's own igb
// driver. No link leads out of the guest. It tests the interface, never precision.
package guest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// metapackages names, for each series, the suffix of Debian 12's packages for it.
var metapackages = map[string]string{"6.1": "amd64", "6.12": "6.12-amd64"}

// stockModules are those that the guest loads, in the order of their dependencies.
var stockModules = []string{"llc", "stp", "bridge", "veth", "dca", "i2c-algo-bit", "igb"}

// kernel is a Debian kernel and its headers, unpacked but not installed.
type kernel struct {
	root, release string
}

// fetchKernel unpacks the current kernel of a series into the cache, unless one is there with every stock module.
func fetchKernel(cache, series string) (kernel, error) {
	suffix, ok := metapackages[series]
	if !ok {
		return kernel{}, fmt.Errorf("kernel %q: choose 6.1 or 6.12", series)
	}
	k := kernel{root: filepath.Join(cache, series)}
	if slices.ContainsFunc(stockModules, func(name string) bool { return k.findModule(name) == "" }) {
		if err := errors.Join(os.RemoveAll(k.root), unpackKernel(k.root, suffix)); err != nil {
			return k, fmt.Errorf("kernel %s: %w; this needs Debian 12's package lists, from apt-get update", series, err)
		}
	}
	images, _ := filepath.Glob(filepath.Join(k.root, "boot", "vmlinuz-*"))
	if len(images) != 1 {
		return k, fmt.Errorf("%s holds %d kernels; remove it", k.root, len(images))
	}
	k.release = strings.TrimPrefix(filepath.Base(images[0]), "vmlinuz-")
	return k, nil
}

func unpackKernel(root, suffix string) error {
	if err := os.MkdirAll(filepath.Dir(root), 0o755); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(root), "unpacking")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	headers, err := dependencies("linux-headers-" + suffix)
	if err != nil {
		return err
	}
	support, err := dependencies(headers[0])
	if err != nil {
		return err
	}
	image := strings.Replace(headers[0], "headers", "image", 1)
	if _, err := run(scratch, "apt-get", slices.Concat([]string{"download", image}, headers, support)...); err != nil {
		return err
	}

	packages, _ := filepath.Glob(filepath.Join(scratch, "*.deb"))
	unpacked := filepath.Join(scratch, "root")
	if err := os.Mkdir(unpacked, 0o755); err != nil {
		return err
	}
	for _, file := range packages {
		// Most of the image's package is modules that the guest does not load.
		var wanted []string
		if strings.HasPrefix(filepath.Base(file), image) {
			wanted = []string{"./boot/vmlinuz-*"}
			for _, module := range stockModules {
				wanted = append(wanted, "*/"+module+".ko*")
			}
		}
		script := []string{"-c", `dpkg --fsys-tarfile "$0" | tar -x --wildcards "$@"`, file}
		if _, err := run(unpacked, "sh", append(script, wanted...)...); err != nil {
			return err
		}
	}
	return os.Rename(unpacked, root)
}

var buildPackage = regexp.MustCompile(`Depends: (linux-(?:headers|kbuild)-\S+)`)

// dependencies lists the headers and build tools that a package needs.
func dependencies(name string) (names []string, err error) {
	text, err := run("", "apt-cache", "depends", name)
	for _, match := range buildPackage.FindAllSubmatch(text, -1) {
		names = append(names, string(match[1]))
	}
	if err == nil && len(names) == 0 {
		err = fmt.Errorf("%s names no headers", name)
	}
	return names, err
}

func (k kernel) image() string { return filepath.Join(k.root, "boot", "vmlinuz-"+k.release) }

// findModule returns the path of one of the kernel's own modules, if it is there.
func (k kernel) findModule(name string) string {
	path, _ := run("", "find", k.root, "-name", name+".ko*")
	return string(bytes.TrimSpace(path))
}

// stockModule returns one of the kernel's own modules, unpacked.
func (k kernel) stockModule(name string) ([]byte, error) {
	return run("", "xz", "--decompress", "--stdout", "--force", k.findModule(name))
}

// buildModule compiles the test module in a scratch directory.
func (k kernel) buildModule(source, scratch string) ([]byte, error) {
	dir := filepath.Join(scratch, "module")
	headers := filepath.Join(k.root, "usr", "src", "linux-headers-"+k.release)
	makefile, err := os.ReadFile(filepath.Join(headers, "Makefile"))
	if err != nil {
		return nil, err
	}
	// The Makefile expects to have been installed, and the cache may have moved since the last run.
	makefile = regexp.MustCompile(`(?m)^include .*/usr/src/`).ReplaceAllLiteral(makefile, []byte("include "+k.root+"/usr/src/"))
	if err := errors.Join(os.WriteFile(filepath.Join(headers, "Makefile"), makefile, 0o644), os.CopyFS(dir, os.DirFS(source))); err != nil {
		return nil, err
	}
	if _, err := run(dir, "make", "-C", headers, "M="+dir, "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules"); err != nil {
		return nil, err
	}
	return os.ReadFile(filepath.Join(dir, "pulsetest.ko"))
}

// run returns a program's standard output.
func run(dir, name string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	// Flags of a make that runs this test must not reach the kernel's.
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(os.Environ(), "MAKEFLAGS=", "LC_ALL=C", "CGO_ENABLED=0", "GOARCH=amd64")
	output, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", name, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return output, err
}
