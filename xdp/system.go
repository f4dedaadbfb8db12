package xdp

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/ethtool"
	"github.com/pulseapp/pulseapp/internal/base/vdso"
)

// system is every call that an open link makes on its AF_PACKET sockets and its
// interface. Tests put a model of a NIC here.
type system interface {
	send(fd int, messages []message) (int, unix.Errno)
	receive(fd int, messages []message, flags int) (int, unix.Errno)
	// poll uses the first place in fds for itself.
	poll(fds []unix.PollFd, timeoutNS int64)
	// now reads one of the machine's clocks, in nanoseconds.
	now(clock int32) int64

	askStamps(fd, flags int) error
	flags() (uint16, error)
	// clockIndex is the /dev/ptpN that stamps the interface's frames now, or -1.
	clockIndex() int
	stamping() (unix.HwTstampConfig, error)
	// setStamping returns what the driver chose, which may be more than was asked.
	setStamping(unix.HwTstampConfig) (unix.HwTstampConfig, error)
}

// message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	size   uint32
}

// linux is the real system. The calls of the hot path are raw: through Go's
// scheduler they cost three times the CPU. A raw poll keeps its thread's share
// of the runtime, which gets it back by a signal that ends the poll.
type linux struct {
	// control is a socket in the interface's namespace, so that any thread can use it.
	control int
	ifindex int
	timer   timerfd
}

func (*linux) send(fd int, messages []message) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd),
		uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	return max(int(n), 0), errno
}

func (*linux) receive(fd int, messages []message, flags int) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd),
		uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), uintptr(flags|unix.MSG_DONTWAIT), 0, 0)
	return max(int(n), 0), errno
}

func (l *linux) poll(fds []unix.PollFd, timeoutNS int64) {
	var zero unix.Timespec
	timeout := &zero
	fds[polledTimer] = unix.PollFd{Fd: -1}
	if timeoutNS > 0 {
		l.timer.ensure(timeoutNS)
		timeout, fds[polledTimer] = nil, unix.PollFd{Fd: int32(l.timer.fd), Events: unix.POLLIN}
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds[0])), uintptr(len(fds)),
		uintptr(unsafe.Pointer(timeout)), 0, 0, 0)
	if errno != 0 {
		for i := range fds {
			fds[i].Revents = 0
		}
	}
}

func (*linux) now(clock int32) int64 { return vdso.Now(clock) }

func (*linux) askStamps(fd, flags int) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING, flags)
}

// name looks the interface up afresh, since it may have been renamed.
func (l *linux) name() (*unix.Ifreq, error) {
	request := &unix.Ifreq{}
	request.SetUint32(uint32(l.ifindex))
	return request, unix.IoctlIfreq(l.control, unix.SIOCGIFNAME, request)
}

// flags clears IFF_RUNNING as soon as the driver has lost its link, which the kernel
// may take a second to do.
func (l *linux) flags() (uint16, error) {
	request, err := l.name()
	if err != nil {
		return 0, err
	}
	err = unix.IoctlIfreq(l.control, unix.SIOCGIFFLAGS, request)
	link := ethtoolValue{command: unix.ETHTOOL_GLINK}
	if ethtool.Ioctl(l.control, request.Name(), &link) == nil && link.value == 0 {
		return request.Uint16() &^ unix.IFF_RUNNING, err
	}
	return request.Uint16(), err
}

func (l *linux) clockIndex() int {
	request, err := l.name()
	if err != nil {
		return -1
	}
	info, err := unix.IoctlGetEthtoolTsInfo(l.control, request.Name())
	if err != nil {
		return -1
	}
	return int(info.Phc_index)
}

func (l *linux) stamping() (unix.HwTstampConfig, error) {
	request, err := l.name()
	if err != nil {
		return unix.HwTstampConfig{}, err
	}
	config, err := unix.IoctlGetHwTstamp(l.control, request.Name())
	if err != nil {
		return unix.HwTstampConfig{}, err
	}
	return *config, nil
}

func (l *linux) setStamping(config unix.HwTstampConfig) (unix.HwTstampConfig, error) {
	request, err := l.name()
	if err != nil {
		return config, err
	}
	err = unix.IoctlSetHwTstamp(l.control, request.Name(), &config)
	return config, err
}
