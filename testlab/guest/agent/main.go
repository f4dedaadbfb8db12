// Command agent is the guest's init. It loads the test module, uses pulseapp as
// an operator would, and writes a record of that to the second serial port. It
// judges nothing.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

func main() {
	// It mounts file systems and powers the machine off.
	if os.Getpid() != 1 {
		log.Fatal("this program is only for the guest; run make guest-test")
	}
	r := &record.Record{Commands: map[string]record.Outcome{}}
	err := prepare(r)
	if err == nil {
		err = map[string]func(*record.Record) error{"module": walk, "igb": walkIGB}[os.Args[len(os.Args)-1]](r)
	}
	if err != nil {
		r.Failure = err.Error()
	}
	said := make([]byte, 1<<20)
	if size, err := unix.Klogctl(unix.SYSLOG_ACTION_READ_ALL, said); err == nil {
		r.KernelLog = string(said[:size])
	}
	if err := send(r); err != nil {
		log.Print(err)
	}
	log.Fatal(unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF))
}

func prepare(r *record.Record) error {
	for _, m := range [][2]string{{"proc", "/proc"}, {"sysfs", "/sys"}, {"devtmpfs", "/dev"}, {"tmpfs", "/tmp"}, {"tmpfs", "/run"}} {
		if err := errors.Join(os.MkdirAll(m[1], 0o755), unix.Mount(m[0], m[1], m[0], 0, "")); err != nil {
			return fmt.Errorf("mount %s: %w", m[1], err)
		}
	}
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return err
	}
	if _, err := unix.Klogctl(unix.SYSLOG_ACTION_CLEAR, nil); err != nil {
		return fmt.Errorf("clear the kernel's log: %w", err)
	}
	r.Kernel = unix.ByteSliceToString(name.Release[:])

	modules, _ := filepath.Glob("/modules/*") // numbered in the order of their dependencies
	for _, path := range modules {
		image, err := os.ReadFile(path)
		if err == nil {
			err = unix.InitModule(image, "")
		}
		if err != nil {
			return fmt.Errorf("load %s: %w", path, err)
		}
	}
	return tightenVerifier()
}

// tightenVerifier keeps from pulseapp the two capabilities under which the kernel is
// lenient with a BPF program. The service has neither. This process keeps its own.
func tightenVerifier() error {
	for _, capability := range []uintptr{unix.CAP_PERFMON, unix.CAP_SYS_ADMIN} {
		if _, _, errno := syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_CAPBSET_DROP, capability, 0); errno != 0 {
			return fmt.Errorf("drop capability %d: %w", capability, errno)
		}
	}
	return nil
}

func send(r *record.Record) error {
	port, err := os.OpenFile("/dev/ttyS1", os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	defer port.Close()
	// TCSBRK with a non-zero argument waits until everything has left.
	return errors.Join(json.NewEncoder(port).Encode(r), unix.IoctlSetInt(int(port.Fd()), unix.TCSBRK, 1))
}
