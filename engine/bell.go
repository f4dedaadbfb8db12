package engine

import (
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// bell is an eventfd: ringing it wakes another thread without a lock or a wait.
type bell int

func newBell() (bell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return -1, fmt.Errorf("eventfd: %w", err)
	}
	return bell(fd), nil
}

// The raw calls keep Go's scheduler out of the loop. They fail only if the bell
// is already in the state that they ask for.
func (b bell) ring() {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(b), uintptr(unsafe.Pointer(&one)), 8)
}

func (b bell) silence() {
	var count uint64
	_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(b), uintptr(unsafe.Pointer(&count)), 8)
}

// await returns when the bell has rung, or after the timeout unless that is
// negative. It blocks its thread: waiting in Go's poller would wake several
// others each time.
func (b bell) await(timeout time.Duration) {
	var limit *unix.Timespec
	if timeout >= 0 {
		spec := unix.NsecToTimespec(int64(timeout))
		limit = &spec
	}
	// After a signal, the caller looks for itself at what is due.
	if rung, _ := unix.Ppoll([]unix.PollFd{{Fd: int32(b), Events: unix.POLLIN}}, limit, nil); rung > 0 {
		b.silence()
	}
}
