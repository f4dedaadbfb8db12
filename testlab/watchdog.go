package testlab

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/internal/base/cpus"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/segment"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// watchdogPriority is above the nodes' and the wire's, so that nothing they do
// wrong can pass for a stall of the machine.
const watchdogPriority = 80

// startWatchdog measures the times at which the machine itself broke d. It is a
// process of its own because a pause of this one's garbage collector is no stall.
func (c *Cluster) startWatchdog() error {
	host, err := c.Segment.Add(segment.NIC{})
	if err != nil {
		return err
	}
	cmd := exec.Command(c.opts.Binary, "lab", "watchdog", c.scenario.MaxDelay.String())
	cmd.Stdout = &lineWriter{handle: func(line []byte) {
		var from, to timebase.Host
		if _, err := fmt.Sscan(string(line), &from, &to); err == nil && to > c.start {
			c.stalled(c.since(from), c.since(to))
		}
	}}
	_, err = host.Start(cmd)
	return err
}

// wireWasLate counts the lab's own wire as stalled when it alone breaks d.
func (c *Cluster) wireWasLate(by time.Duration) {
	if by > c.scenario.MaxDelay {
		now := c.Now()
		c.stalled(now-by, now)
	}
}

// stalled records a stall, as part of the last one if they overlap: each CPU reports its own.
func (c *Cluster) stalled(from, to time.Duration) {
	r := &c.record
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := len(r.stalls) - 1; n >= 0 && from <= r.stalls[n].To && to >= r.stalls[n].From {
		from, to, r.stalls = min(from, r.stalls[n].From), max(to, r.stalls[n].To), r.stalls[:n]
	}
	r.stalls = append(r.stalls, verdict.Stall{From: max(from, 0), To: to})
}

// Watchdog wakes often on every CPU, and writes a line with two host times for
// each gap between wake-ups that is longer than limit. Where real-time
// scheduling is not allowed it sees what the nodes then suffer from other processes.
func Watchdog(ctx context.Context, w io.Writer, limit time.Duration) error {
	allowed, err := cpus.Allowed()
	if err != nil {
		return err
	}
	// Each watcher sleeps without giving its share of the Go runtime back.
	runtime.GOMAXPROCS(len(allowed) + 1)
	_ = engine.RealTime(watchdogPriority)
	gaps := make(chan [2]timebase.Host, 256)
	for _, cpu := range allowed {
		go watch(ctx, cpu, limit, gaps)
	}
	for {
		select {
		case gap := <-gaps:
			if _, err := fmt.Fprintln(w, gap[0], gap[1]); err != nil {
				return err
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func watch(ctx context.Context, cpu int, limit time.Duration, gaps chan<- [2]timebase.Host) {
	runtime.LockOSThread()
	_ = cpus.Pin(0, cpu)
	nap := unix.NsecToTimespec(int64(max(limit/4, 100*time.Microsecond)))
	for last := hostclock.Now(); ctx.Err() == nil; {
		// The raw call costs a third of the ordinary one.
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&nap)), 0, 0)
		now := hostclock.Now()
		if time.Duration(now-last) > limit {
			gaps <- [2]timebase.Host{last, now}
		}
		last = now
	}
}
