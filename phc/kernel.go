package phc

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// kernel is every system call behind a hardware clock, so that tests can stand
// in for drivers that the test machine does not have.
type kernel interface {
	Now() timebase.Host
	SystemNS() int64
	Sleep(time.Duration)
	// ClockOf returns the index of an interface's clock, or -1.
	ClockOf(iface string) (int, error)
	Carrier(iface string) bool
	// WentDown reports whether the interface was taken down since the last call.
	WentDown(iface string) (down, known bool)
	// Statistic returns one of the counters that ethtool -S lists.
	Statistic(iface, name string) (value uint64, known bool)
	// Attribute reads a file or link below /sys/class/ptp/ptpN; it is empty if that fails.
	Attribute(index int, name string) string

	// Open opens /dev/ptpN. The calls below it work on that descriptor.
	Open(index int, flags int) error
	Lock(command int, lock *unix.Flock_t) error
	Ioctl(request uint, argument unsafe.Pointer) error
	IoctlValue(request uint, value int) error
	Adjtime(*unix.Timex) error
	ReadEvent(*unix.PtpExttsEvent) bool
	CloseClock()
	Close()
}

// linux is the real kernel.
type linux struct {
	clock int // -1 while closed
	// The sockets stay in the network namespace that they were made in, whichever thread asks.
	socket, notices int
	statistics      *statistics
	ifreq           *unix.Ifreq
	poll            [1]unix.PollFd
}

func newLinux() (*linux, error) {
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	return &linux{clock: -1, socket: socket, notices: listenToLinks()}, nil
}

func (*linux) Now() timebase.Host    { return hostclock.Now() }
func (*linux) SystemNS() int64       { return systemNow() }
func (*linux) Sleep(d time.Duration) { time.Sleep(d) }

func (k *linux) ClockOf(iface string) (int, error) {
	info, err := unix.IoctlGetEthtoolTsInfo(k.socket, iface)
	if err != nil {
		return -1, err
	}
	return int(info.Phc_index), nil
}

func (*linux) Attribute(index int, name string) string {
	path := filepath.Join("/sys/class/ptp", "ptp"+strconv.Itoa(index), name)
	if target, err := os.Readlink(path); err == nil {
		return filepath.Base(target)
	}
	text, _ := os.ReadFile(path)
	return strings.TrimSpace(string(text))
}

func (k *linux) Open(index, flags int) (err error) {
	k.CloseClock()
	k.clock, err = unix.Open(devicePath(index), flags|unix.O_CLOEXEC, 0)
	return err
}

func (k *linux) Lock(command int, lock *unix.Flock_t) error {
	return unix.FcntlFlock(uintptr(k.clock), command, lock)
}

func (k *linux) Ioctl(request uint, argument unsafe.Pointer) error {
	for {
		switch _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(k.clock), uintptr(request), uintptr(argument)); errno {
		case 0:
			return nil
		case unix.EINTR:
		default:
			return errno
		}
	}
}

func (k *linux) IoctlValue(request uint, value int) error {
	return unix.IoctlSetInt(k.clock, request, value)
}

func (k *linux) Adjtime(t *unix.Timex) error {
	// Made from -1, the id would be 3, which is one of the system's own clocks.
	if k.clock < 0 {
		return unix.ENODEV
	}
	_, err := unix.ClockAdjtime(unix.FdToClockID(k.clock), t)
	return err
}

// ReadEvent polls first, because the device's read ignores O_NONBLOCK.
func (k *linux) ReadEvent(event *unix.PtpExttsEvent) bool {
	k.poll[0] = unix.PollFd{Fd: int32(k.clock), Events: unix.POLLIN}
	if n, err := unix.Poll(k.poll[:], 0); err != nil || n == 0 || k.poll[0].Revents&unix.POLLIN == 0 {
		return false
	}
	record := unsafe.Slice((*byte)(unsafe.Pointer(event)), unsafe.Sizeof(*event))
	n, err := unix.Read(k.clock, record)
	return err == nil && n == len(record)
}

func (k *linux) CloseClock() {
	if k.clock >= 0 {
		unix.Close(k.clock)
		k.clock = -1
	}
}

func (k *linux) Close() {
	k.CloseClock()
	for _, socket := range [...]*int{&k.socket, &k.notices} {
		if *socket >= 0 {
			unix.Close(*socket)
			*socket = -1
		}
	}
}

func devicePath(index int) string { return "/dev/ptp" + strconv.Itoa(index) }
