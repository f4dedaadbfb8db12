package guest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// Run boots a kernel of the series 6.1 or 6.12, and returns what happened in the
// guest. Kernels are kept in the checkout's .cache; all else goes in scratch.
func Run(ctx context.Context, checkout, scratch, series string) (*record.Record, error) {
	m, err := plainMachine()
	if err != nil {
		return nil, err
	}
	return m.run(ctx, checkout, scratch, series)
}

func (m machine) run(ctx context.Context, checkout, scratch, series string) (*record.Record, error) {
	for program, pkg := range map[string]string{"cpio": "cpio", "xz": "xz-utils", "gcc-12": "gcc-12", "make": "make"} {
		if _, err := exec.LookPath(program); err != nil {
			return nil, fmt.Errorf("%s is missing; install Debian's %s", program, pkg)
		}
	}
	built := make(chan error)
	go func() { built <- buildPrograms(checkout, filepath.Join(scratch, "root")) }()
	k, err := fetchKernel(filepath.Join(checkout, ".cache", "guest"), series)
	if err := errors.Join(err, <-built); err != nil {
		return nil, err
	}
	initrd, err := pack(k, checkout, scratch)
	if err != nil {
		return nil, err
	}
	return m.boot(ctx, k, initrd, filepath.Join(scratch, "record.json"))
}

func buildPrograms(checkout, root string) error {
	if _, err := run(checkout, "go", "build", "-ldflags=-s", "-o", root+"/", "./cmd/pulseapp", "./testlab/guest/agent"); err != nil {
		return err
	}
	return os.Rename(filepath.Join(root, "agent"), filepath.Join(root, "init"))
}

// pack completes the guest's file system, and returns the archive's path.
func pack(k kernel, checkout, scratch string) (string, error) {
	root := filepath.Join(scratch, "root")
	put := func(name string, content []byte, err error) error {
		if err != nil {
			return err
		}
		path := filepath.Join(root, name)
		return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o644))
	}
	for i, name := range stockModules {
		module, err := k.stockModule(name)
		if err := put(fmt.Sprintf("modules/%d-%s.ko", i+1, name), module, err); err != nil {
			return "", err
		}
	}
	// It comes first, so that its clocks are /dev/ptp0 to 3.
	module, err := k.buildModule(filepath.Join(checkout, "testlab", "guest", "module"), scratch)
	if err := put("modules/0-pulsetest.ko", module, err); err != nil {
		return "", err
	}
	// Without the host's table of leap seconds the nodes only warn.
	leapFile := config.DefaultNode().LeapFile
	if table, err := os.ReadFile(leapFile); err == nil {
		if err := put(leapFile, table, nil); err != nil {
			return "", err
		}
	}
	_, err = run(root, "sh", "-c", "find . | cpio --quiet -o -H newc -R 0:0 -O ../initrd")
	return filepath.Join(scratch, "initrd"), err
}

func (m machine) boot(ctx context.Context, k kernel, initrd, recordPath string) (*record.Record, error) {
	cmd := exec.CommandContext(ctx, m.program,
		"-nodefaults", "-nic", "none", "-display", "none", "-no-reboot", "-m", "768", "-accel", "tcg", "-cpu", "max,-la57",
		// The guest's time is its count of instructions, so a busy host cannot break d, and idle time costs nothing.
		"-icount", "shift=0,sleep=off", "-rtc", "clock=vm",
		"-serial", "stdio", "-serial", "file:"+recordPath,
		"-kernel", k.image(), "-initrd", initrd,
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable cryptomgr.notests -- "+m.walk)
	cmd.Args, cmd.Env = append(cmd.Args, m.args...), append(os.Environ(), m.env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	console, err := cmd.CombinedOutput()
	r := new(record.Record)
	if err == nil {
		var text []byte
		if text, err = os.ReadFile(recordPath); err == nil {
			err = json.Unmarshal(text, r)
		}
	}
	if err == nil && (bytes.Contains(console, []byte("BUG:")) || bytes.Contains(console, []byte("Call Trace"))) {
		err = errors.New("the kernel complained")
	}
	if err != nil {
		return nil, fmt.Errorf("guest %s: %w; its console said:\n%s", k.release, errors.Join(err, ctx.Err()), console)
	}
	return r, nil
}
