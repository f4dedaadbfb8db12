// Package xsk is an AF_XDP socket on one queue: its buffers and its four rings.
// It knows nothing of what the frames mean. Once bound it never blocks or
// allocates, and all but Dropped belongs to one thread.
package xsk

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// metadataSize is that of struct xsk_tx_metadata, which precedes a frame: 8
	// bytes of flags, then the request, over which the driver writes the stamp.
	metadataSize = 24
	stampOffset  = 8
	refillBatch  = 16
	copyBatch    = 16 // the fewest frames that any kernel sends in one call
)

// Socket is an AF_XDP socket.
type Socket struct {
	config           Config
	fd               int
	chunk            uint64 // the size of a buffer
	memory           []byte
	rx, tx           ring[unix.XDPDesc]
	fill, completion ring[uint64]

	unreleased bool     // received buffers are waiting to go back to the kernel
	free       []uint64 // send buffers
	ids        []uint32 // by a send buffer's start, in units of copyChunk: whose stamp is awaited

	// Frames were queued since the last Flush, or left over by it.
	unsent, backlog    bool
	zeroCopy, metadata bool
}

// FD is the descriptor to poll, and to put in the program's map. Polling it also
// wakes a driver that ran out of receive buffers.
func (s *Socket) FD() int { return s.fd }

// ZeroCopy reports whether the driver works in our buffers.
func (s *Socket) ZeroCopy() bool { return s.zeroCopy }

// CanStamp reports whether a transmit stamp would come from the NIC. In copy
// mode the kernel fills the same field with the time when it freed the buffer.
func (s *Socket) CanStamp() bool { return s.zeroCopy && s.metadata }

// Release gives the kernel back what Receive has taken. Call it before a poll,
// which until then finds the socket readable.
func (s *Socket) Release() {
	if s.unreleased {
		s.rx.release()
		s.fill.submit()
		s.unreleased = false
	}
}

// Expect reports whether Receive has a frame. The ring's index, the descriptor and the
// frame all come from another CPU's cache, and Receive alone would wait for each in
// turn, so Expect fetches them together. It guesses the buffer, since in copy mode
// they return in the order given.
func (s *Socket) Expect() bool {
	const cacheLine = 64
	likely := s.memory[*s.fill.at(s.rx.next)+unix.XDP_PACKET_HEADROOM:]
	// The compiler drops no atomic load.
	atomic.LoadUint32(&s.rx.at(s.rx.next).Len)
	atomic.LoadUint32((*uint32)(unsafe.Pointer(&likely[0])))
	atomic.LoadUint32((*uint32)(unsafe.Pointer(&likely[cacheLine])))
	return !s.rx.empty()
}

// Receive returns the next frame, valid until the next call or Release, or nil.
func (s *Socket) Receive() []byte {
	if s.fill.next%refillBatch == 0 {
		s.Release()
	}
	d, ok := s.rx.pop()
	if !ok {
		return nil
	}
	// The kernel does not see this until a later call submits it.
	if buffer := d.Addr &^ (s.chunk - 1); *s.fill.at(s.fill.next) == buffer {
		s.fill.next++ // writing it again would take the line from the kernel's CPU
	} else {
		s.fill.push(buffer)
	}
	s.unreleased = true
	return s.memory[d.Addr : d.Addr+uint64(d.Len)]
}

// Buffer returns the space for the next frame to send, or nil if all of it is
// with the kernel: Completed takes it back.
func (s *Socket) Buffer() []byte {
	if len(s.free) == 0 {
		return nil
	}
	at := s.free[len(s.free)-1]
	return s.memory[at : at+s.chunk-metadataSize]
}

// Queue hands over the first size bytes of Buffer. A non-zero id asks for a stamp.
func (s *Socket) Queue(size int, id uint32) {
	last := len(s.free) - 1
	d := unix.XDPDesc{Addr: s.free[last], Len: uint32(size)}
	s.free = s.free[:last]
	if id != 0 && s.CanStamp() {
		// A driver with no free slot leaves the stamp as it finds it.
		metadata := s.memory[d.Addr-metadataSize : d.Addr]
		clear(metadata)
		binary.NativeEndian.PutUint64(metadata, unix.XDP_TXMD_FLAGS_TIMESTAMP)
		d.Options = unix.XDP_TX_METADATA
		s.ids[(d.Addr-metadataSize)/copyChunk] = id
	}
	s.tx.push(d)
	s.unsent = true
}

// Flush has the kernel send what is queued, and returns how many frames it dropped.
func (s *Socket) Flush() (dropped int) {
	if s.unsent {
		s.tx.submit()
		s.completion.release()
	} else if !s.backlog {
		return 0
	}
	dropped = s.kick()
	s.unsent, s.backlog = false, s.tx.unread() > 0
	return dropped
}

// kick repeats its call, since copy mode sends one batch at a time (EAGAIN) and
// stops at a frame that it drops (EBUSY).
// A busy device also gives EAGAIN, so the calls are bounded.
func (s *Socket) kick() (dropped int) {
	queued := s.tx.unread()
	for batches := queued/copyBatch + 1; batches > 0 && dropped < queued && s.tx.unread() > 0; {
		if s.zeroCopy && !s.tx.needsWakeup() {
			break
		}
		_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
		switch {
		case s.zeroCopy:
			return 0
		case errno == unix.EBUSY:
			dropped++
		case errno == unix.EAGAIN:
			batches--
		default:
			return dropped
		}
	}
	return dropped
}

// Completed takes back sent buffers, up to the next one that was queued with an
// id. Its stamp is in the PHC's nanoseconds, or 0 if the NIC made none.
func (s *Socket) Completed() (id uint32, stamp int64, ok bool) {
	for {
		at, ok := s.completion.pop()
		if !ok {
			return 0, 0, false
		}
		start := at &^ (s.chunk - 1)
		s.free = append(s.free, start+metadataSize)
		if id := s.ids[start/copyChunk]; id != 0 {
			s.ids[start/copyChunk] = 0
			return id, int64(binary.NativeEndian.Uint64(s.memory[start+stampOffset:])), true
		}
	}
}

// Dropped counts the frames that found no room on their way in.
func (s *Socket) Dropped() uint64 {
	var stats unix.XDPStatistics
	if getOption(s.fd, unix.XDP_STATISTICS, &stats) != nil {
		return 0
	}
	return stats.Rx_dropped + stats.Rx_ring_full
}

// Close releases the socket and its memory.
func (s *Socket) Close() {
	for _, memory := range [][]byte{s.rx.memory, s.tx.memory, s.fill.memory, s.completion.memory, s.memory} {
		if memory != nil {
			_ = unix.Munmap(memory) // fails only for memory that is not mapped
		}
	}
	if s.fd >= 0 {
		_ = unix.Close(s.fd)
	}
	*s = Socket{fd: -1}
}
