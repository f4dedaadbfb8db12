package xdp

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/vdso"
)

// timerSlackNS is far below the time that waking takes. It lets a deadline that
// was worked out again count as the same one.
const timerSlackNS = 2000

// timerfd ends a poll at its timeout. Poll's own timer is set and cancelled for
// every frame, and each time the CPU's timer may be reprogrammed, which in a
// virtual machine costs as much as the frame. This one stays set across polls,
// and may therefore end one early.
type timerfd struct {
	fd int
	at int64 // on CLOCK_MONOTONIC
}

// ensure has the descriptor become readable within the time given.
func (t *timerfd) ensure(timeoutNS int64) {
	now := vdso.Now(unix.CLOCK_MONOTONIC)
	if t.at > now && t.at-now-timerSlackNS <= timeoutNS {
		return
	}
	// Setting the timer also takes back an earlier expiry.
	t.at = now + min(timeoutNS, int64(time.Hour))
	setting := unix.ItimerSpec{Value: unix.NsecToTimespec(t.at)}
	// With a valid descriptor and time, this cannot fail.
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(t.fd), unix.TFD_TIMER_ABSTIME, uintptr(unsafe.Pointer(&setting)), 0, 0, 0)
}
