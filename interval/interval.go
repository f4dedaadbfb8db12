// Package interval tells an application the time of the pulseapp node on its
// machine, as an earliest and a latest between which the cluster's agreed time
// lies. A reading comes from shared memory: it does not wait for the node, and
// allocates nothing.
package interval

import (
	"errors"
	"math"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/shm"
	"github.com/pulseapp/pulseapp/internal/base/vdso"
)

// DefaultPath is where a node with the default configuration publishes its time.
const DefaultPath = "/run/pulseapp/node.interval"

// The reasons for which there is no time. Both pass when their cause does, with
// no need to call Open again.
var (
	ErrStopped  = errors.New("the pulseapp node has stopped publishing its time")
	ErrUnlocked = errors.New("the pulseapp node has no time to give: it is acquiring, or its error bound is over the limit")
)

// Interval holds the agreed time of an instant during the call that returned it.
type Interval struct {
	// Earliest and Latest are nanoseconds of TAI since the PTP epoch.
	Earliest, Latest int64

	leastOffset, mostOffset int64
}

// UTC returns the interval on the scale of the system clock. Within a few
// seconds of a leap second it is one second wider.
func (i Interval) UTC() (earliest, latest time.Time) {
	return time.Unix(0, i.Earliest-i.mostOffset).UTC(), time.Unix(0, i.Latest-i.leastOffset).UTC()
}

// Clock reads one node's time. It is safe for concurrent use.
type Clock struct {
	path     string
	reader   atomic.Pointer[shm.Reader] // nil once closed
	reopenAt atomic.Int64
}

// Open opens the interval file of a running node.
func Open(path string) (*Clock, error) {
	reader, err := shm.Open(path)
	if err != nil {
		return nil, err
	}
	c := &Clock{path: path}
	c.reader.Store(reader)
	return c, nil
}

// Now returns the current interval. It fails with ErrUnlocked, or with
// ErrStopped: at once if the node exits, and within two seconds if it dies or hangs.
func (c *Clock) Now() (Interval, error) {
	reader := c.reader.Load()
	if reader == nil {
		return Interval{}, os.ErrClosed
	}
	var record shm.Record
	if !reader.Load(&record) {
		awaitWriter(reader, &record)
	}
	now := rawNow()
	switch {
	case now >= record.VoidAt:
		if c.reopen(reader, now) {
			return c.Now()
		}
		return Interval{}, ErrStopped
	case record.Bound < 0:
		return Interval{}, ErrUnlocked
	}
	elapsed := now - record.Host
	middle := record.Time + elapsed + int64(float64(elapsed)*record.Rate)
	const rounding = 2 // each of the two products is cut to whole nanoseconds
	bound := record.Bound + int64(math.Abs(float64(elapsed))*record.Growth) + rounding
	return Interval{middle - bound, middle + bound, record.LeastOffset, record.MostOffset}, nil
}

// rawNow is not Go's own monotonic clock, which an NTP daemon may slew by a tenth
// at any moment: no tight bound could rest on that.
func rawNow() int64 { return vdso.Now(unix.CLOCK_MONOTONIC_RAW) }

// awaitWriter waits out a writer that is in the middle of the record, and leaves
// a void one if the writer has died there.
func awaitWriter(reader *shm.Reader, record *shm.Record) {
	const timeout = 50 * time.Millisecond
	for start := time.Now(); !reader.Load(record); runtime.Gosched() {
		if time.Since(start) > timeout {
			*record = shm.Record{}
			return
		}
	}
}

// reopen looks, now and then, for the file of a node that has started again.
func (c *Clock) reopen(old *shm.Reader, now int64) bool {
	const pause = 100 * time.Millisecond
	due := c.reopenAt.Load()
	if now < due || !c.reopenAt.CompareAndSwap(due, math.MaxInt64) {
		return false
	}
	reader, err := shm.Open(c.path)
	swapped := err == nil && c.reader.CompareAndSwap(old, reader)
	c.reopenAt.Store(rawNow() + int64(pause))
	return swapped
}

// Close lets go of the shared memory. Now then fails with os.ErrClosed.
func (c *Clock) Close() error {
	c.reader.Store(nil)
	return nil
}
