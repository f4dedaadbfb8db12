package engine

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/cpus"
)

// sysmonSlack is how late Go's sysmon thread may wake: see slowSysmon.
const sysmonSlack = 500 * time.Millisecond

// loopPriority is what RealTime has set aside for the loop's thread, or 0.
var loopPriority atomic.Uint32

// prepareThread sets the calling thread's timer slack, priority and affinity for the loop.
func prepareThread(cpu int) error {
	// A thread that is not real-time otherwise has its timers run 50 µs late.
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
	if priority := loopPriority.Load(); priority != 0 {
		// If that is refused, it is still real-time, like the other threads.
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: priority}, 0)
	}
	if cpu < 0 {
		return nil
	}
	return Pin(cpu)
}

// Pin keeps the calling thread on one CPU.
func Pin(cpu int) error {
	if err := cpus.Pin(0, cpu); err != nil {
		return fmt.Errorf("cannot pin the loop to CPU %d (%w); set loop.cpu to one that this process may use", cpu, err)
	}
	return nil
}

// RealTime readies the whole process to run a loop: under SCHED_RR, unless the
// priority is 0. Raising the loop's thread alone is worse than raising none: it
// then waits on Go's other threads, which it has starved. SCHED_FIFO will not do
// either: Go's sweeper spins until another thread is done, and under that policy
// it can keep the CPU from that thread for ever.
//
// The sweeper waits for the loop too, and on the loop's CPU would hold it up for a
// whole time slice of 100 ms. So the other threads are one priority lower, if
// they have another CPU to go to.
func RealTime(priority int) error {
	releaseFilePages()
	done := map[int]bool{slowSysmon(): true}
	if priority == 0 {
		return nil
	}
	attr := unix.SchedAttr{Policy: unix.SCHED_RR, Priority: uint32(priority)}
	if allowed, err := cpus.Allowed(); err == nil && len(allowed) > 1 && priority > 1 {
		attr.Priority--
	}
	// A new thread inherits from its parent, so only those born meanwhile can be missed.
	for more := true; more; {
		ids, err := threads()
		if err != nil {
			return err
		}
		more = false
		for _, id := range ids {
			if done[id] {
				continue
			}
			done[id], more = true, true
			if err := unix.SchedSetAttr(id, &attr, 0); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	loopPriority.Store(uint32(priority))
	lockMemory()
	return nil
}

// slowSysmon gives Go's sysmon thread a generous timer slack, and returns its
// id, or 0 if that is not allowed. To Go the loop never sleeps, so that thread
// would wake every 10 ms and send the loop through the scheduler: together, half
// of a node's CPU time. The thread is the first that the runtime starts, and it
// must stay ordinary, since a real-time one has no slack.
func slowSysmon() int {
	ids, err := threads()
	if err != nil || len(ids) < 2 {
		return 0
	}
	slack := strconv.FormatInt(sysmonSlack.Nanoseconds(), 10)
	if os.WriteFile(fmt.Sprintf("/proc/%d/timerslack_ns", ids[1]), []byte(slack), 0) != nil {
		return 0
	}
	return ids[1]
}

// threads lists this process's threads, oldest first.
func threads() ([]int, error) {
	dir, err := os.Open("/proc/self/task")
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	ids := make([]int, len(names))
	for i := 0; i < len(names) && err == nil; i++ {
		ids[i], err = strconv.Atoi(names[i])
	}
	return ids, err
}
