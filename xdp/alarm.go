package xdp

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/vdso"
)

// alarmSlackNS is far below the time that waking takes. It lets a deadline that
// was worked out again count as the same one.
const alarmSlackNS = 2000

// alarm ends a poll at its timeout. Poll's own timer is set and cancelled for
// every frame, and each time the CPU's timer may be reprogrammed, which in a
// virtual machine costs as much as the frame. This one stays set across polls,
// and may therefore end one early.
type alarm struct {
	fd int
	at int64 // on CLOCK_MONOTONIC
}

// ensure has the descriptor become readable within the time given.
func (a *alarm) ensure(timeoutNS int64) {
	now := vdso.Now(unix.CLOCK_MONOTONIC)
	if a.at > now && a.at-now-alarmSlackNS <= timeoutNS {
		return
	}
	// Setting the timer also takes back an earlier expiry.
	a.at = now + min(timeoutNS, int64(time.Hour))
	setting := unix.ItimerSpec{Value: unix.NsecToTimespec(a.at)}
	// With a valid descriptor and time, this cannot fail.
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(a.fd), unix.TFD_TIMER_ABSTIME, uintptr(unsafe.Pointer(&setting)), 0, 0, 0)
}
