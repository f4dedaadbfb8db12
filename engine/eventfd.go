package engine

import (
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// eventfd wakes another thread without a lock or a wait.
type eventfd int

func newEventfd() (eventfd, error) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return -1, fmt.Errorf("eventfd: %w", err)
	}
	return eventfd(fd), nil
}

// The raw calls keep Go's scheduler out of the loop. They fail only if the eventfd
// is already in the state that they ask for.
func (e eventfd) signal() {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(e), uintptr(unsafe.Pointer(&one)), 8)
}

func (e eventfd) drain() {
	var count uint64
	_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(e), uintptr(unsafe.Pointer(&count)), 8)
}

// wait returns when the eventfd is signalled, or after the timeout unless that is
// negative. It blocks its thread: waiting in Go's poller would wake several
// others each time.
func (e eventfd) wait(timeout time.Duration) {
	var limit *unix.Timespec
	if timeout >= 0 {
		spec := unix.NsecToTimespec(int64(timeout))
		limit = &spec
	}
	// After a signal, the caller looks for itself at what is due.
	if ready, _ := unix.Ppoll([]unix.PollFd{{Fd: int32(e), Events: unix.POLLIN}}, limit, nil); ready > 0 {
		e.drain()
	}
}
