package xdp

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/bpf"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// queue is an AF_XDP socket, as package xsk makes them.
type queue interface {
	Bind() error
	FD() int
	ZeroCopy() bool
	CanStamp() bool
	Expect() bool
	Receive() []byte
	Release()
	Buffer() []byte
	Queue(size int, id uint32)
	Flush() (dropped int)
	Completed() (id uint32, stamp int64, ok bool)
	Dropped() uint64
	Close()
}

// filter is a program in the kernel, as package bpf loads them.
type filter interface {
	PassTimed(bool) error
	Drops() (bpf.Drops, error)
	Close() error
}

// The places in port.polled.
const (
	polledTimer = iota
	polledTimed
	polledWake
	polledFrames
	polledQueues // the first of them
)

// A spinning loop looks at the first ring, which costs nanoseconds, many times for
// each poll of the descriptors, which costs a microsecond. What only a poll finds has
// been stamped already, and can wait.
const (
	looksPerPoll = 1 << 16
	looksPerWait = 256
	// looksPerTurn is about what the loop spends between two calls of Wait.
	looksPerTurn = 32
)

// port is the Link of both transports. It always has two AF_PACKET sockets: one
// for frames in general, and one that only sends timed frames, so that no flood
// can crowd their stamps out. The transport xdp adds a program and its queues.
type port struct {
	options Options
	system  system
	mode    string

	frames, timed, timer int
	queues               []queue
	filter               filter // nil where BPF is not allowed; then there is a limiter
	limiter              *rateLimiter
	stamper              stamper

	polled []unix.PollFd
	looks  int // left until a spinning loop's next poll
	receiver
	sender
	realtime, monotonic converter

	sendFailed atomic.Uint64
	statsLock  sync.Mutex
	drops      bpf.Drops
	overflow   uint64 // of the socket, whose counter each reading resets
}

// start makes a port whose AF_PACKET sockets are open ready for use.
func (p *port) start() {
	p.polled = []unix.PollFd{
		polledWake:   {Fd: int32(p.options.Wake), Events: unix.POLLIN},
		polledFrames: {Fd: int32(p.frames), Events: unix.POLLIN},
		polledTimed:  {Fd: int32(p.timed)}, // a stamp is an error, which needs no asking
	}
	p.in = newBatch(8)
	p.stamps.items = make([]sentStamp, 2*max(maxHeld, len(p.options.Peers)))
	p.out, p.leaving, p.errQueue = newBatch(16), newBatch(p.warmUps+1), newBatch(16)
	p.realtime = newConverter(p.system, unix.CLOCK_REALTIME)
	p.monotonic = newConverter(p.system, unix.CLOCK_MONOTONIC)
}

func (p *port) now() int64 { return p.system.now(unix.CLOCK_MONOTONIC_RAW) }

func (p *port) userStamp() timebase.HostStamp {
	return timebase.HostStamp{Source: timebase.User, Host: timebase.Host(p.now())}
}

func (p *port) Wait(timeoutNS int64) bool {
	if timeoutNS <= 0 && p.options.Spin && p.looks > 0 {
		p.spin()
		return false
	}
	p.looks = looksPerPoll
	if p.in.next < p.in.used || p.stamps.length() > 0 {
		timeoutNS = 0
	}
	if p.inFlight != 0 {
		// Nothing wakes a poll when a ring completes, or when a stamp never comes.
		timeoutNS = min(timeoutNS, stampPollNS)
	}
	// Each descriptor polled adds to every wake-up. Software stamps have mostly
	// come by now, and only a NIC's come out of order.
	p.polled[polledTimed].Fd = -1
	if p.awaited[p.serial%awaitedStamps].software || p.held.items != nil {
		p.polled[polledTimed].Fd = int32(p.timed)
	}
	for _, q := range p.queues {
		q.Release()
	}
	p.system.poll(p.polled, max(timeoutNS, 0))
	if len(p.polled) > polledQueues && p.polled[polledQueues].Revents != 0 {
		p.queues[0].Expect()
	}
	// An error, such as that of a link going down, is cleared by reading.
	p.readable = p.readable || p.polled[polledFrames].Revents != 0
	p.errQueueReady = p.errQueueReady || p.polled[polledTimed].Revents != 0
	return p.polled[polledWake].Revents != 0
}

// spin watches the first ring for a moment, so that a frame seldom finds the loop elsewhere.
func (p *port) spin() {
	p.looks -= looksPerTurn
	// Without rings, trying to read is cheaper than asking first.
	p.readable = p.readable || len(p.queues) == 0
	p.errQueueReady = p.errQueueReady || p.inFlight != 0
	if p.readable || p.errQueueReady || p.in.next < p.in.used || p.stamps.length() > 0 {
		return
	}
	q, left := p.queues[0], looksPerWait
	for left > 0 && !q.Expect() {
		left--
	}
	p.looks -= looksPerWait - left
}

func (p *port) Info() Info {
	info := Info{Transport: "packet", Mode: p.mode}
	if len(p.queues) > 0 {
		info.Transport = "xdp"
	}
	info.Timestamps, info.Why, info.PTPShape = p.stamper.describe()
	return info
}

func (p *port) Stats() Stats {
	p.statsLock.Lock()
	defer p.statsLock.Unlock()
	if p.limiter != nil {
		p.drops = p.limiter.drops()
	} else if drops, err := p.filter.Drops(); err == nil || p.drops.Limited == nil {
		p.drops = drops
	}
	if socket, err := unix.GetsockoptTpacketStats(p.frames, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		p.overflow += uint64(socket.Drops)
	}
	stats := Stats{
		Unknown: p.drops.Unknown, Malformed: p.drops.Malformed, Overflow: p.overflow,
		SendFailed: p.sendFailed.Load(), Limited: p.drops.Limited, WrongCookie: p.drops.WrongCookie,
	}
	for _, q := range p.queues {
		stats.Overflow += q.Dropped()
	}
	return stats
}

func (p *port) Check() []string {
	name := p.options.Interface
	flags, err := p.system.flags()
	var problems []string
	switch {
	case err != nil:
		return []string{name + ": the interface is gone; restart the node once it is back"}
	case flags&unix.IFF_UP == 0:
		problems = append(problems, name+": the interface is down; bring it up with `ip link set "+name+" up`")
	case flags&unix.IFF_RUNNING == 0:
		problems = append(problems, name+": no carrier; check the cable and the switch port")
	}
	for _, problem := range p.stamper.check(problems == nil) {
		problems = append(problems, name+": "+problem)
	}
	return problems
}

// detach removes the program and the queues.
func (p *port) detach() (err error) {
	for _, q := range p.queues {
		q.Close()
	}
	if p.filter != nil {
		err = p.filter.Close()
	}
	p.queues, p.filter = nil, nil
	return err
}

// Close leaves the NIC's stamping on: another program may have come to rely on it.
func (p *port) Close() error {
	for _, fd := range []*int{&p.frames, &p.timed, &p.timer} {
		if *fd >= 0 {
			_ = unix.Close(*fd) // these have nothing to write back
			*fd = -1
		}
	}
	return p.detach()
}
