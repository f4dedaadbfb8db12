package xsk

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is one of the four queues shared with the kernel. Each has one producer
// and one consumer, and indices that wrap. The atomic loads and stores order the
// entries with the indices.
type ring[T any] struct {
	producer, consumer, flags *atomic.Uint32
	entries                   []T
	memory                    []byte
	// next is our own index. Sharing it costs a fence and a cache line, so that
	// is a step of its own, done once for many entries.
	next uint32
}

// mapRing maps a ring of size entries, a power of two.
func mapRing[T any](fd int, page int64, at unix.XDPRingOffset, size int) (ring[T], error) {
	var entry T
	memory, err := unix.Mmap(fd, page, int(at.Desc)+size*int(unsafe.Sizeof(entry)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return ring[T]{}, err
	}
	return ring[T]{
		producer: (*atomic.Uint32)(unsafe.Pointer(&memory[at.Producer])),
		consumer: (*atomic.Uint32)(unsafe.Pointer(&memory[at.Consumer])),
		flags:    (*atomic.Uint32)(unsafe.Pointer(&memory[at.Flags])),
		entries:  unsafe.Slice((*T)(unsafe.Pointer(&memory[at.Desc])), size),
		memory:   memory,
	}, nil
}

func (r *ring[T]) at(index uint32) *T { return &r.entries[index&uint32(len(r.entries)-1)] }

// push never finds the ring full, since each has room for all of its buffers.
func (r *ring[T]) push(entry T) {
	*r.at(r.next) = entry
	r.next++
}

// submit shows the kernel what was pushed.
func (r *ring[T]) submit() { r.producer.Store(r.next) }

// unread is how many of the entries that we pushed the kernel has yet to take.
func (r *ring[T]) unread() int { return int(r.next - r.consumer.Load()) }

func (r *ring[T]) empty() bool { return r.next == r.producer.Load() }

func (r *ring[T]) pop() (entry T, ok bool) {
	if r.empty() {
		return entry, false
	}
	entry = *r.at(r.next)
	r.next++
	return entry, true
}

// release gives the kernel back the places of what was popped.
func (r *ring[T]) release() { r.consumer.Store(r.next) }

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }
