package xdp

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// Many NICs can stamp one frame at a time, and send the next unstamped. So a
	// timed frame waits for its forerunner's stamp, but no longer than this.
	txStampTimeoutNS = 1e6
	stampPollNS      = 100e3
	// awaitedStamps is how many frames a stamp may fall behind: over a second's
	// worth in the largest cluster.
	awaitedStamps = 2048
	maxHeld       = 64
	// So soon after a timed frame, only the next one's own destination is cold.
	stillWarmNS = 200e3
)

// sender is the state of a port's way out.
type sender struct {
	out           batch // ordinary frames, where there is no queue to take them
	leaving       batch // a timed frame behind its warm-ups
	errQueue      batch
	errQueueReady bool // the timed socket's error queue may have more

	warmUps  int
	warmedAt int64

	// The kernel returns a stamp with a copy of its frame, and the frame carries a
	// serial number in the field that its receiver overwrites. So no stamp can be
	// paired with another frame, whatever is lost, late or stamped again by a bridge.
	serial  uint32
	awaited [awaitedStamps]awaited
	stamps  fifo[sentStamp]

	inFlight uint32 // the serial number that the NIC is stamping, or 0
	sentAt   int64
	held     fifo[heldFrame]
}

type awaited struct {
	serial, id uint32
	// The kind of stamp still to be delivered, if any.
	software, hardware bool
}

type sentStamp struct {
	id    uint32
	stamp timebase.HostStamp
}

type heldFrame struct {
	id    uint32
	size  int
	bytes [frame.MaxSize]byte
}

// fifo is a queue of fixed capacity.
type fifo[T any] struct {
	items      []T
	head, tail uint
}

func (f *fifo[T]) length() int { return int(f.tail - f.head) }

// push returns the new last item to fill in, or nil if there is no room.
func (f *fifo[T]) push() *T {
	if f.length() == len(f.items) {
		return nil
	}
	f.tail++
	return &f.items[(f.tail-1)%uint(len(f.items))]
}

// pop returns the first item, valid until the next push, or nil.
func (f *fifo[T]) pop() *T {
	if f.length() == 0 {
		return nil
	}
	f.head++
	return &f.items[(f.head-1)%uint(len(f.items))]
}

func (p *port) Send(f []byte, id uint32) {
	switch {
	case len(f) < frame.EthernetSize || len(f) > frame.MaxSize:
		p.sendFailed.Add(1)
	case id == 0 || prefixOf(f) == nil:
		p.queue(f, 0)
	case p.inFlight == 0 && p.held.length() == 0:
		p.sendTimed(f, id)
	default:
		held := p.held.push()
		if held == nil {
			p.sendFailed.Add(1)
			return
		}
		held.id, held.size = id, copy(held.bytes[:], f)
	}
}

// queue takes a frame that waits for Flush.
func (p *port) queue(f []byte, serial uint32) {
	if len(p.queues) == 0 {
		if p.out.full() {
			p.Flush()
		}
		p.out.add(f, p.options.VLAN)
		return
	}
	q := p.queues[0]
	buffer := q.Buffer()
	if buffer == nil {
		p.Flush()
		if buffer = q.Buffer(); buffer == nil {
			p.sendFailed.Add(1)
			return
		}
	}
	q.Queue(tagInto(buffer, f, p.options.VLAN), serial)
}

func (p *port) Flush() {
	var failed int
	if len(p.queues) > 0 {
		failed = p.queues[0].Flush()
		p.collectCompleted()
	} else {
		failed = p.out.send(p.system, p.frames)
	}
	if failed > 0 {
		p.sendFailed.Add(uint64(failed))
	}
}

func (p *port) sendTimed(f []byte, id uint32) {
	if p.serial++; p.serial == 0 {
		p.serial++
	}
	route := p.stamper.sending(f)
	p.awaited[p.serial%awaitedStamps] = awaited{
		serial: p.serial, id: id,
		software: route == byKernel, hardware: route >= byNIC,
	}
	if route >= byNIC {
		p.inFlight, p.sentAt = p.serial, p.now()
	}
	if route == byNICRing {
		p.queue(f, p.serial)
		p.Flush()
		return
	}

	if route < byNIC && p.warmUps > 0 {
		p.warm(f)
	}
	var early timebase.HostStamp
	if route == byUser {
		p.leaving.send(p.system, p.timed)
	}
	binary.NativeEndian.PutUint64(prefixOf(p.leaving.add(f, p.options.VLAN))[frame.OffStamp:], uint64(p.serial))
	if route == byUser {
		early = p.userStamp()
	}
	if p.leaving.send(p.system, p.timed) > 0 {
		p.sendFailed.Add(1)
		p.inFlight = 0
	} else if route == byUser {
		p.deliver(id, early)
	}
	p.errQueueReady = true
}

// warm readies the path for a timed frame: cold, it is ten times slower and
// noisier. The warm-ups use the same socket, so that they warm the stamping too,
// and the last is left to go in the frame's own call.
func (p *port) warm(timed []byte) {
	warmUp := warmUpFor(timed, prefixOf(timed))
	early, now := p.warmUps-1, p.now()
	if now-p.warmedAt < stillWarmNS {
		early = min(early, 1)
	}
	p.warmedAt = now
	for range early {
		p.leaving.add(warmUp[:], p.options.VLAN)
	}
	p.leaving.send(p.system, p.timed)
	// Each stamp holds a buffer of the kernel's until it is read. Once given back,
	// those serve the timed frame, which would otherwise wait for cold ones.
	for p.readErrQueue() {
	}
	p.leaving.add(warmUp[:], p.options.VLAN)
}

func (p *port) Sent() (uint32, timebase.HostStamp, bool) {
	if p.stamps.length() == 0 && (p.errQueueReady || p.inFlight != 0 || p.held.length() > 0) {
		p.collect()
	}
	if s := p.stamps.pop(); s != nil {
		return s.id, s.stamp, true
	}
	return 0, timebase.HostStamp{}, false
}

func (p *port) deliver(id uint32, stamp timebase.HostStamp) {
	if s := p.stamps.push(); s != nil {
		*s = sentStamp{id, stamp}
	}
}

// collect gathers the stamps that have come, and lets held frames go.
func (p *port) collect() {
	for p.errQueueReady && p.stamps.length() == 0 {
		p.errQueueReady = p.readErrQueue()
	}
	if len(p.queues) > 0 {
		p.collectCompleted()
	}
	if p.inFlight != 0 && p.now()-p.sentAt > txStampTimeoutNS {
		p.inFlight = 0
	}
	for p.inFlight == 0 && p.held.length() > 0 {
		held := p.held.pop()
		p.sendTimed(held.bytes[:held.size], held.id)
	}
}

// readErrQueue takes one batch of stamps, and reports whether there may be more.
func (p *port) readErrQueue() (more bool) {
	more = p.errQueue.fill(p.system, p.timed, unix.MSG_ERRQUEUE)
	for f, slots := p.errQueue.take(); f != nil; f, slots = p.errQueue.take() {
		if prefix := prefixOf(f); prefix != nil {
			p.stamped(uint32(binary.NativeEndian.Uint64(prefix[frame.OffStamp:])), slots)
		}
	}
	return more
}

func (p *port) collectCompleted() {
	for {
		serial, stamp, ok := p.queues[0].Completed()
		if !ok {
			return
		}
		p.stamped(serial, stamps{hardware: stamp})
	}
}

// stamped pairs stamps with their frame. The first of a kind is ours: a bridge
// inside the machine stamps the frame again.
func (p *port) stamped(serial uint32, slots stamps) {
	// Even a warm-up's stamp shows that the NIC works, and it may have taken the only slot.
	if slots.hardware != 0 {
		p.stamper.tx.stamped.Add(1)
	}
	a := &p.awaited[serial%awaitedStamps]
	if serial == 0 || a.serial != serial {
		return
	}
	if slots.hardware != 0 {
		if serial == p.inFlight {
			p.inFlight = 0
		}
		if a.hardware {
			a.hardware = false
			p.deliver(a.id, timebase.HostStamp{Source: timebase.Hardware, PHC: timebase.PHC(slots.hardware)})
		}
	}
	if slots.software != 0 && a.software {
		a.software = false
		if host, ok := p.realtime.convert(slots.software); ok {
			p.deliver(a.id, timebase.HostStamp{Source: timebase.Kernel, Host: host})
		}
	}
}
