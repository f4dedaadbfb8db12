// Package shm is the shared memory through which a node tells applications the
// time: one record under a sequence lock, with one writer and any number of
// readers. docs/manual/downstream.md gives the layout.
package shm

import (
	"encoding/binary"
	"math"
	"sync/atomic"
	"unsafe"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
)

const (
	magic   = "PLSTIME\x00"
	version = 1
	size    = int(unsafe.Sizeof(page{}))
)

// Record is a promise about the agreed time. All of it is in nanoseconds.
type Record struct {
	// VoidAt is when, on CLOCK_MONOTONIC_RAW, the promise ends. A dead node
	// cannot renew it.
	VoidAt int64
	// When CLOCK_MONOTONIC_RAW read Host, the agreed time was Time, give or take
	// Bound. A negative Bound says that the node is alive and has no time to give.
	Host, Time, Bound int64
	// The agreed time gains Rate on that clock, give or take Growth, both as fractions.
	Rate, Growth float64
	// TAI−UTC lies between these until VoidAt. They differ only at a leap second.
	LeastOffset, MostOffset int64
}

// page is the file. Later releases may add to its end without a new version.
type page struct {
	magic    [8]byte
	version  uint64
	epoch    uint64
	sequence atomic.Uint64 // odd while the rest is being written

	voidAt, host, time, bound atomic.Int64
	rate, growth              atomic.Uint64
	leastOffset, mostOffset   atomic.Int64
}

func pageOf(memory []byte) *page { return (*page)(unsafe.Pointer(&memory[0])) }

func header() []byte {
	data := binary.NativeEndian.AppendUint64([]byte(magic), version)
	data = binary.NativeEndian.AppendUint64(data, hostclock.Epoch())
	return append(data, make([]byte, size-len(data))...)
}

func (p *page) store(r *Record) {
	p.sequence.Add(1)
	p.voidAt.Store(r.VoidAt)
	p.host.Store(r.Host)
	p.time.Store(r.Time)
	p.bound.Store(r.Bound)
	p.rate.Store(math.Float64bits(r.Rate))
	p.growth.Store(math.Float64bits(r.Growth))
	p.leastOffset.Store(r.LeastOffset)
	p.mostOffset.Store(r.MostOffset)
	p.sequence.Add(1)
}

func (p *page) load(r *Record) bool {
	before := p.sequence.Load()
	r.VoidAt, r.Host, r.Time, r.Bound = p.voidAt.Load(), p.host.Load(), p.time.Load(), p.bound.Load()
	r.Rate, r.Growth = math.Float64frombits(p.rate.Load()), math.Float64frombits(p.growth.Load())
	r.LeastOffset, r.MostOffset = p.leastOffset.Load(), p.mostOffset.Load()
	return before&1 == 0 && p.sequence.Load() == before
}
