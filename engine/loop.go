// Package engine runs one node: a pinned loop that drives the pure core from a
// link, and a worker that carries out its clock commands. The loop takes no
// lock, uses no channel and allocates nothing. It reaches the rest of the
// process only through rings and a snapshot, so a stuck log, scraper, disk or
// clock cannot delay it.
package engine

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/xdp"
)

const (
	// batch bounds the frames taken between two looks at the timers.
	batch = 64
	// maxBacklog bounds the frames thrown away at start, which a flood could keep coming.
	maxBacklog = 4096
	// publishInterval is the least time between snapshots, unless something happened.
	publishInterval = 50 * time.Millisecond
)

// Options says what a loop drives.
type Options struct {
	Link xdp.Link
	// Clock may be nil, for a machine that commands none.
	Clock Clock
	// Local turns host time into the node's own. It must not block or allocate.
	// Nil takes host time as it is.
	Local func(timebase.Host) timebase.Local
	// CPU is where to pin the loop, or -1 for nowhere.
	CPU  int
	Spin bool
}

// Loop drives one machine.
type Loop struct {
	opts     Options
	stopping atomic.Bool
	wake     eventfd

	commands   ring[device.Command]
	wakeClock  eventfd
	reports    ring[device.Report]
	events     ring[core.Event]
	wakeEvents eventfd
	snapshots  *snapshots

	// The rest belongs to the loop's thread.
	report              device.Report
	commanded, happened bool
	peerEventAt         [][2]timebase.Local // by peer: of a broken d, and of a mismatch
	lostEvents          uint64
	publishedAt         timebase.Local
}

// New makes a loop for a node in a cluster of the given size. Close frees it.
func New(nodes int) (*Loop, error) {
	l := &Loop{snapshots: newSnapshots(nodes), peerEventAt: make([][2]timebase.Local, nodes)}
	var errs [3]error
	l.wake, errs[0] = newEventfd()
	l.wakeClock, errs[1] = newEventfd()
	l.wakeEvents, errs[2] = newEventfd()
	if err := errors.Join(errs[:]...); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// Wake is the descriptor that the link must watch: see xdp.Options.
func (l *Loop) Wake() int { return int(l.wake) }

// Output is where the machine that Run is given must send what it does.
func (l *Loop) Output() core.Output { return (*output)(l) }

// Snapshot returns the latest status. Any goroutine may call it.
func (l *Loop) Snapshot() Snapshot { return l.snapshots.latest() }

// Close frees a loop that is not running.
func (l *Loop) Close() {
	for _, fd := range []*eventfd{&l.wake, &l.wakeClock, &l.wakeEvents} {
		_ = unix.Close(int(*fd))
		*fd = -1
	}
}

// Run drives the machine until ctx ends. It returns once neither the link nor
// the clock is in use.
func (l *Loop) Run(ctx context.Context, machine core.Machine, opts Options) error {
	l.opts = opts
	if l.opts.Local == nil {
		l.opts.Local = func(host timebase.Host) timebase.Local { return timebase.Local(host) }
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var threads sync.WaitGroup
	var err error
	threads.Go(func() {
		defer cancel()
		// A bug must not skip the caller's clean-up, which turns the pins off.
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("internal error: %v\n%s", cause, debug.Stack())
			}
		}()
		// The thread is never unlocked, so it ends with the loop and its pinning
		// passes to no other goroutine.
		runtime.LockOSThread()
		if err = prepareThread(opts.CPU); err == nil {
			l.drive(machine)
		}
	})
	if opts.Clock != nil {
		threads.Go(l.serveClock)
	}
	<-ctx.Done()
	l.stopping.Store(true)
	l.wake.signal()
	l.wakeClock.signal()
	l.wakeEvents.signal()
	threads.Wait()
	return err
}

// Events hands each event to handle until the loop stops. A slow handler loses
// events, and delays nothing.
func (l *Loop) Events(handle func(core.Event)) {
	for stopping := false; !stopping; {
		l.wakeEvents.wait(-1)
		stopping = l.stopping.Load()
		for event := (core.Event{}); l.events.pop(&event); {
			handle(event)
		}
	}
}

func (l *Loop) drive(machine core.Machine) {
	// Answering frames that waited through start-up would show peers a broken d.
	l.opts.Link.Wait(0)
	for range maxBacklog {
		if _, _, ok := l.opts.Link.Receive(); !ok {
			break
		}
	}
	for !l.stopping.Load() {
		timeout := l.turn(machine)
		if l.opts.Spin {
			timeout = 0
		}
		if l.opts.Link.Wait(int64(timeout)) {
			l.wake.drain()
		}
	}
}

// turn handles what has arrived and what is due, and returns how long to sleep.
func (l *Loop) turn(machine core.Machine) time.Duration {
	// Reports come first: they say how to read the stamps that follow.
	for l.reports.pop(&l.report) {
		machine.Report(l.now(), &l.report)
	}
	for {
		id, stamp, ok := l.opts.Link.Sent()
		if !ok {
			break
		}
		machine.Sent(l.now(), id, l.localStamp(stamp))
	}
	var host timebase.Host
	taken := 0
	for ; taken < batch; taken++ {
		frame, stamp, ok := l.opts.Link.Receive()
		if !ok {
			break
		}
		host = hostclock.Now()
		machine.Receive(l.opts.Local(host), frame, l.localStamp(stamp))
	}
	// The last frame's time is recent enough, and its answer leaves sooner.
	if taken == 0 {
		host = hostclock.Now()
	}
	now := l.opts.Local(host)
	deadline := machine.Advance(now)
	l.opts.Link.Flush()

	if l.commanded {
		l.wakeClock.signal()
	}
	if l.happened || !l.publishedAt.Within(publishInterval, now) {
		draft := l.snapshots.draft()
		machine.Status(now, &draft.Status)
		draft.Host, draft.LostEvents = host, l.lostEvents
		l.snapshots.publish()
		l.publishedAt = now
	}
	if l.happened {
		l.wakeEvents.signal()
	}
	l.commanded, l.happened = false, false

	if taken == batch || l.opts.Spin {
		return 0
	}
	// Routine reports do not wake the loop, so it must not sleep through many.
	return max(0, min(deadline.Sub(l.now()), device.ReportInterval))
}

func (l *Loop) now() timebase.Local { return l.opts.Local(hostclock.Now()) }

func (l *Loop) localStamp(stamp timebase.HostStamp) timebase.Stamp {
	if stamp.Source == timebase.NoStamp || stamp.Source == timebase.Hardware {
		return timebase.Stamp{Source: stamp.Source, PHC: stamp.PHC}
	}
	return timebase.Stamp{Source: stamp.Source, Local: l.opts.Local(stamp.Host)}
}
