package member

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/privilege"
)

// TryRealTime tells why the loop could not have this priority. Only trying
// shows it: a container or a control group may refuse what the capabilities allow.
func TryRealTime(priority int) error {
	if priority == 0 {
		return nil
	}
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		before, err := unix.SchedGetAttr(0, 0)
		if err == nil {
			err = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: uint32(priority)}, 0)
		}
		// A thread that cannot go back stays locked, and ends with this goroutine.
		if err != nil || unix.SchedSetAttr(0, before, 0) == nil {
			runtime.UnlockOSThread()
		}
		result <- err
	}()
	if err := <-result; err != nil {
		return NotRealTime(err)
	}
	return nil
}

// NotRealTime adds the remedy to the kernel's refusal of a real-time priority.
func NotRealTime(err error) error {
	remedy := "grant CAP_SYS_NICE"
	switch {
	case privilege.Confined():
		remedy = "capabilities do not count in a user namespace, so have the host raise the container's RLIMIT_RTPRIO"
	case privilege.Has(unix.CAP_SYS_NICE):
		remedy = "give this control group a real-time budget (cpu.rt_runtime_us)"
	}
	return fmt.Errorf("not real-time (%w); %s, or set loop.priority to 0", err, remedy)
}
