package xsk

import (
	"encoding/binary"
	"math"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// Package xdp tests these sockets against the kernel, but a veth has no
// zero-copy mode. Here the test is the driver.

// ends returns both ends of a ring whose indices are about to wrap.
func ends[T any](size int) (ours, drivers ring[T]) {
	const start = math.MaxUint32 - refillBatch + 1
	ours = ring[T]{producer: new(atomic.Uint32), consumer: new(atomic.Uint32), flags: new(atomic.Uint32), entries: make([]T, size), next: start}
	ours.producer.Store(start)
	ours.consumer.Store(start)
	return ours, ours
}

func TestAStampIsTheDriversOrNothing(t *testing.T) {
	for _, zeroCopy := range []bool{true, false} {
		s := &Socket{chunk: copyChunk, fd: -1, memory: make([]byte, copyChunk), free: []uint64{metadataSize}, ids: make([]uint32, 1), zeroCopy: zeroCopy, metadata: true}
		var tx ring[unix.XDPDesc]
		var completion ring[uint64]
		s.tx, tx = ends[unix.XDPDesc](1)
		s.completion, completion = ends[uint64](1)
		for id := uint32(1); id <= 3*refillBatch; id++ {
			s.Queue(60, id)
			s.Flush()
			d, _ := tx.pop()
			tx.release()
			metadata := s.memory[d.Addr-metadataSize:]
			asked := d.Options == unix.XDP_TX_METADATA && binary.NativeEndian.Uint64(metadata) == unix.XDP_TXMD_FLAGS_TIMESTAMP
			if asked != zeroCopy || s.Buffer() != nil {
				t.Fatalf("zero-copy %v: asked for a stamp: %v", zeroCopy, asked)
			}
			// Every other frame finds no slot, and the driver writes nothing.
			var want int64
			if id%2 == 1 {
				want = 1000 + int64(id)
				binary.NativeEndian.PutUint64(metadata[stampOffset:], uint64(want))
			}
			completion.push(d.Addr)
			completion.submit()
			if got, stamp, ok := s.Completed(); ok != zeroCopy || ok && (got != id || stamp != want) {
				t.Fatalf("zero-copy %v, frame %d: got %d, %d, %v", zeroCopy, id, got, stamp, ok)
			}
		}
	}
}

func TestAFrameIsOursUntilTheNextCall(t *testing.T) {
	const buffers = 2 * refillBatch
	s := &Socket{chunk: copyChunk, memory: make([]byte, buffers*copyChunk)}
	var rx ring[unix.XDPDesc]
	var fill ring[uint64]
	s.rx, rx = ends[unix.XDPDesc](buffers)
	s.fill, fill = ends[uint64](buffers)
	for i := range buffers {
		s.fill.push(uint64(i * copyChunk))
	}
	s.fill.submit()

	var written byte
	flood := func() {
		for at, ok := fill.pop(); ok; at, ok = fill.pop() {
			at += unix.XDP_PACKET_HEADROOM
			s.memory[at] = written
			written++
			rx.push(unix.XDPDesc{Addr: at, Len: 1})
			rx.submit()
		}
	}
	if s.Expect() {
		t.Error("a frame is expected of an empty ring")
	}
	flood()
	for want := range byte(5 * buffers) {
		if guess := *s.fill.at(s.rx.next); !s.Expect() || guess+unix.XDP_PACKET_HEADROOM != s.rx.at(s.rx.next).Addr {
			t.Fatalf("frame %d was not expected where it came", want)
		}
		f := s.Receive()
		if flood(); len(f) != 1 || f[0] != want {
			t.Fatalf("frame %d reads %v", want, f)
		}
	}
}
