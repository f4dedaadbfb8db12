//go:build packaging

package packaging

import (
	"debug/elf"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/testlab/segment"
)

// shell runs a script in dir, with the top of the checkout in $SOURCE.
func shell(t *testing.T, dir, script string) string {
	t.Helper()
	source, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "SOURCE="+source, "VERSION=1.2.3", "ARCHS="+runtime.GOARCH)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

func need(t *testing.T, program string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		t.Skip(program, "is not installed")
	}
}

// lostFiles returns what the .deb of release 496f1bb held and root lacks. The
// list leaves out docs/, whose pages may move.
func lostFiles(t *testing.T, root string) []string {
	t.Helper()
	list, err := os.ReadFile("testdata/released-files.txt")
	if err != nil {
		t.Fatal(err)
	}
	return slices.DeleteFunc(strings.Fields(string(list)), func(file string) bool {
		_, err := os.Stat(filepath.Join(root, file))
		return err == nil
	})
}

func TestTheDeb(t *testing.T) {
	need(t, "dpkg-deb")
	dir := t.TempDir()
	shell(t, dir, `DIST=dist "$SOURCE/packaging/package.sh"; cd dist; sha256sum -c SHA256SUMS; dpkg -x pulseapp_1.2.3_*.deb ../root`)
	says := func(t *testing.T, script string, wants ...string) {
		t.Helper()
		output := shell(t, dir, script)
		for _, want := range wants {
			if !strings.Contains(output, want) {
				t.Errorf("%s: no %q in:\n%s", script, want, output)
			}
		}
	}

	t.Run("is static, and knows its version", func(t *testing.T) {
		binary, err := elf.Open(filepath.Join(dir, "root/usr/bin/pulseapp"))
		if err != nil {
			t.Fatal(err)
		}
		defer binary.Close()
		if binary.Section(".interp") != nil {
			t.Error("the binary needs a dynamic loader")
		}
		says(t, "root/usr/bin/pulseapp version", "pulseapp 1.2.3 ")
	})
	t.Run("has every file of the release", func(t *testing.T) {
		if lost := lostFiles(t, filepath.Join(dir, "root")); len(lost) > 0 {
			t.Errorf("lost: %q", lost)
		}
		shell(t, dir, "cp -al root control; rm control/usr/share/pulseapp/alerts.yml")
		if lost := lostFiles(t, filepath.Join(dir, "control")); !slices.Contains(lost, "usr/share/pulseapp/alerts.yml") {
			t.Errorf("without alerts.yml, the lost files are said to be %q", lost)
		}
	})
	t.Run("has a manual page and completion", func(t *testing.T) {
		need(t, "man")
		const man = "MANWIDTH=100 man --warnings -l root/usr/share/man/man1/pulseapp.1.gz"
		says(t, man, "pulseapp run", "--max-delay", "EXIT STATUS")
		if warnings := shell(t, dir, man+" >/dev/null"); warnings != "" {
			t.Error(warnings)
		}
		says(t, `bash -c '. root/usr/share/bash-completion/completions/pulseapp; complete -p pulseapp'; root/usr/bin/pulseapp __complete sta`, "-F ", "status")
	})
	t.Run("has a unit that systemd accepts", func(t *testing.T) {
		need(t, "systemd-analyze")
		// The unit names paths of the installed system, so they are moved to the unpacked one.
		shell(t, dir, `sed "s|/usr/bin/pulseapp|$PWD/root&|" root/usr/lib/systemd/system/pulseapp.service >pulseapp.service`)
		const verify = `MANPATH=$PWD/root/usr/share/man systemd-analyze verify ./pulseapp.service`
		if complaints := shell(t, dir, verify); complaints != "" {
			t.Error(complaints)
		}
		shell(t, dir, `systemd-analyze security --offline=yes --threshold=35 ./pulseapp.service`)
		says(t, `sed -i s/WatchdogSec/WatchdogSecs/ pulseapp.service; `+verify+` || true`, "WatchdogSecs")
	})
	t.Run("runs the lab", func(t *testing.T) {
		if err := segment.Check(); err != nil {
			t.Skip(err)
		}
		var verdict struct{ OK bool }
		output := shell(t, dir, `env -i root/usr/bin/pulseapp lab --duration 15s --json 2>log || cat log`)
		if err := json.Unmarshal([]byte(output), &verdict); err != nil || !verdict.OK {
			t.Error(output)
		}
	})
}

func TestInstallKeepsTheConfiguration(t *testing.T) {
	output := shell(t, t.TempDir(), `mkdir -p root/etc/pulseapp; echo precious >root/etc/pulseapp/pulseapp.toml
		DESTDIR=root "$SOURCE/packaging/install.sh"
		root/usr/local/bin/pulseapp version
		cat root/etc/pulseapp/pulseapp.toml root/usr/local/lib/systemd/system/pulseapp.service`)
	for _, want := range []string{"pulseapp 1.2.3 ", "precious", "ExecStart=/usr/local/bin/pulseapp run --config /etc/pulseapp/pulseapp.toml"} {
		if !strings.Contains(output, want) {
			t.Errorf("no %q in:\n%s", want, output)
		}
	}
}
