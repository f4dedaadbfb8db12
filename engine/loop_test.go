package engine

import (
	"context"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/xdp"
)

// floodedLink always has another frame, if flood is set.
type floodedLink struct {
	xdp.Link
	flood bool
	wake  [1]unix.PollFd
	frame [64]byte
}

func (*floodedLink) Send([]byte, uint32) {}

func (*floodedLink) Flush() {}

func (l *floodedLink) Receive() ([]byte, timebase.HostStamp, bool) {
	return l.frame[:], timebase.HostStamp{Source: timebase.XDP, Host: 1000}, l.flood
}

func (*floodedLink) Sent() (uint32, timebase.HostStamp, bool) { return 0, timebase.HostStamp{}, false }

func (l *floodedLink) Wait(timeoutNS int64) bool {
	ready, _ := unix.Poll(l.wake[:], int(timeoutNS/1e6))
	return ready > 0
}

// chatty beats and commands its clock on every turn.
type chatty struct {
	out            core.Output
	turns, reports atomic.Uint64
	stamp          atomic.Int64
	panics         bool
}

func (m *chatty) Receive(_ timebase.Local, _ []byte, stamp timebase.Stamp) {
	m.stamp.Store(int64(stamp.Local))
}

func (*chatty) Sent(timebase.Local, uint32, timebase.Stamp) {}

func (m *chatty) Report(timebase.Local, *device.Report) { m.reports.Add(1) }

func (m *chatty) Advance(now timebase.Local) timebase.Local {
	if m.turns.Add(1); m.panics {
		panic("a bug")
	}
	m.out.Event(core.Event{Kind: core.Beat})
	m.out.Command(device.Command{Action: device.Step})
	return now + 1
}

func (m *chatty) Status(_ timebase.Local, status *core.Status) {
	status.Beats = m.turns.Load()
	status.Peers[1].Link.Frames = status.Beats
}

// gatedClock answers only once its gate is closed.
type gatedClock chan struct{}

func (c gatedClock) Do(device.Command) device.Report { return c.Poll() }

func (c gatedClock) Poll() device.Report { <-c; return device.Report{} }

func newLoop(t *testing.T) (*Loop, *chatty, *floodedLink) {
	loop, err := New(2)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(loop.Close)
	return loop, &chatty{out: loop.Output()}, &floodedLink{wake: [1]unix.PollFd{{Fd: int32(loop.Wake()), Events: unix.POLLIN}}}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for limit := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(limit) {
			t.Fatal("never saw", what)
		}
	}
}

func TestAStuckClockAStuckLogAndAFloodDoNotStopTheTimers(t *testing.T) {
	loop, machine, link := newLoop(t)
	link.flood = true
	gate := make(gatedClock)
	open := sync.OnceFunc(func() { close(gate) })
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer func() { open(); stop(); running.Wait() }()
	var events atomic.Uint64
	running.Go(func() { loop.Events(func(core.Event) { <-gate; events.Add(1) }) })
	running.Go(func() {
		shifted := func(host timebase.Host) timebase.Local { return timebase.Local(host) + 5 }
		if err := loop.Run(ctx, machine, Options{Link: link, Clock: gate, Local: shifted, CPU: -1}); err != nil {
			t.Error(err)
		}
	})

	await(t, "the rings overflow while the loop turns", func() bool {
		s := loop.Snapshot()
		if s.Beats != s.Peers[1].Link.Frames {
			t.Fatalf("a torn snapshot: %+v", s)
		}
		return s.LostEvents > 10*ringSize
	})
	if got := machine.stamp.Load(); got != 1005 {
		t.Errorf("a stamp reached the core as %d, not through the oscillator", got)
	}
	open()
	await(t, "the clock and the log catch up", func() bool { return machine.reports.Load() > ringSize && events.Load() > ringSize })
}

func TestATurnAllocatesNothing(t *testing.T) {
	loop, machine, link := newLoop(t)
	link.flood = true
	loop.opts = Options{Link: link, Local: func(host timebase.Host) timebase.Local { return timebase.Local(host) }}
	allocations := testing.AllocsPerRun(1000, func() {
		loop.tell(device.Report{}, true)
		loop.turn(machine)
	})
	if allocations != 0 || machine.reports.Load() < 1000 {
		t.Errorf("%v allocations a turn, %d reports", allocations, machine.reports.Load())
	}
}

func TestAFailureComesBackToTheCaller(t *testing.T) {
	for want, cpu := range map[string]int{"a bug": -1, "loop.cpu": runtime.NumCPU() + 900} {
		loop, machine, link := newLoop(t)
		machine.panics = true
		if err := loop.Run(t.Context(), machine, Options{Link: link, CPU: cpu}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want it to name %q", err, want)
		}
	}
}

func TestAPeerCannotFillTheLog(t *testing.T) {
	loop, _, _ := newLoop(t)
	for at := time.Hour; at < time.Hour+2*peerEventInterval; at += time.Millisecond {
		loop.Output().Event(core.Event{Kind: core.DelayBroken, Peer: 1, At: timebase.Local(at)})
	}
	if got := loop.events.written.Load(); got != 2 {
		t.Errorf("%d complaints in two intervals", got)
	}
}
