package interval

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/shm"
)

const (
	second   = int64(time.Second)
	epoch    = 1_800_000_000 * second
	sequence = 24 // its offset in the file
)

// promise is of a clock that read epoch ten seconds ago, and runs 100 ppm fast.
func promise() shm.Record {
	now := int64(hostclock.Now())
	return shm.Record{
		VoidAt: now + 3600*second, Host: now - 10*second, Time: epoch, Bound: 50,
		Rate: 100e-6, Growth: 1e-6, LeastOffset: 37 * second, MostOffset: 37 * second,
	}
}

func publish(t testing.TB, path string, record shm.Record) *shm.Writer {
	t.Helper()
	writer, err := shm.Create(path)
	if err == nil {
		err = writer.Store(record)
	}
	if err != nil {
		t.Fatal(err)
	}
	return writer
}

func open(t testing.TB, record shm.Record) (*Clock, *shm.Writer) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "interval")
	writer := publish(t, path, record)
	clock, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	return clock, writer
}

func overwrite(t *testing.T, path string, offset int64, value uint64) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err == nil {
		_, err = file.WriteAt(binary.NativeEndian.AppendUint64(nil, value), offset)
	}
	if err := errors.Join(err, file.Close()); err != nil {
		t.Fatal(err)
	}
}

func TestTheIntervalFollowsTheRateAndGrows(t *testing.T) {
	record := promise()
	clock, _ := open(t, record)
	elapsed := func() int64 { return int64(hostclock.Now()) - record.Host }
	before := elapsed()
	now, err := clock.Now()
	after := elapsed()
	if err != nil {
		t.Fatal(err)
	}
	middle, half := now.Earliest+(now.Latest-now.Earliest)/2-epoch, (now.Latest-now.Earliest)/2
	if middle < before+before/10_000-1 || middle > after+after/10_000+1 {
		t.Errorf("%d ns after the reading, the middle is %d ns after it", before, middle)
	}
	if half < 50+before/1e6 || half > 53+after/1e6 {
		t.Errorf("%d ns after the reading, the bound is %d ns", before, half)
	}
	if earliest, latest := now.UTC(); earliest.UnixNano() != now.Earliest-37*second || latest.UnixNano() != now.Latest-37*second {
		t.Error(earliest, latest)
	}
	if allocations := testing.AllocsPerRun(100, func() { _, _ = clock.Now() }); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestNoTimeWithoutALivingLockedNode(t *testing.T) {
	clock, writer := open(t, promise())
	expect := func(what string, want error) {
		t.Helper()
		clock.reopenAt.Store(0)
		if _, err := clock.Now(); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", what, err, want)
		}
	}
	store := func(change func(*shm.Record)) {
		record := promise()
		if change(&record); writer.Store(record) != nil {
			t.Fatal("cannot store")
		}
	}
	store(func(r *shm.Record) { r.Bound = -1 })
	expect("acquiring", ErrUnlocked)
	store(func(r *shm.Record) { r.VoidAt = int64(hostclock.Now()) })
	expect("not renewed", ErrStopped)
	store(func(*shm.Record) {})
	expect("renewed", nil)
	if err := writer.Close(); err != nil {
		t.Fatal(err)
	}
	expect("exited", ErrStopped)
	publish(t, clock.path, promise())
	expect("started again", nil)
	overwrite(t, clock.path, sequence, 3)
	expect("dead in the middle of a write", ErrStopped)
	_ = clock.Close()
	expect("closed", os.ErrClosed)
}

func TestFilesThatAreNotOurs(t *testing.T) {
	for offset, want := range map[int64]string{0: "not a pulseapp interval file", 8: "of format 2", 16: "before this boot"} {
		clock, _ := open(t, promise())
		overwrite(t, clock.path, offset, 2)
		if _, err := Open(clock.path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAWriterReplacesOnlyADeadOnesFile(t *testing.T) {
	clock, writer := open(t, promise())
	if _, err := shm.Create(clock.path); err == nil || !strings.Contains(err.Error(), "another node") {
		t.Errorf("beside a living writer: %v", err)
	}
	data, _ := os.ReadFile(clock.path)
	left, foreign := clock.path+".left", clock.path+".foreign"
	if err := errors.Join(os.WriteFile(left, data, 0o644), os.WriteFile(foreign, []byte("precious"), 0o644)); err != nil {
		t.Fatal(err)
	}
	publish(t, left, promise())
	if _, err := shm.Create(foreign); err == nil {
		t.Error("somebody else's file was replaced")
	}
	if err := os.Truncate(clock.path, 0); err != nil || writer.Store(promise()) == nil {
		t.Errorf("a truncated file was written without an error: %v", err)
	}
}

// The two records say the same of the present, so any mixture of them is far off.
func TestReadersNeverMixTwoRecords(t *testing.T) {
	one := promise()
	one.Rate, one.Growth = 0, 0
	other := one
	other.Host, other.Time = one.Host+5*second, one.Time+5*second
	clock, writer := open(t, one)

	var readers sync.WaitGroup
	for end := time.Now().Add(300 * time.Millisecond); time.Now().Before(end); {
		readers.Go(func() {
			for range 2000 {
				before := int64(hostclock.Now()) - one.Host + epoch
				now, err := clock.Now()
				if after := int64(hostclock.Now()) - one.Host + epoch; err == nil && (now.Latest < before || now.Earliest > after) {
					t.Errorf("%+v is outside %d to %d", now, before, after)
					return
				}
			}
		})
		for range 5000 {
			_, _ = writer.Store(one), writer.Store(other)
		}
	}
	readers.Wait()
}

// BenchmarkNow reports the cost of a reading as a multiple of the vDSO's
// clock_gettime. time.Since makes exactly one such call, by the runtime's own means.
func BenchmarkNow(b *testing.B) {
	clock, _ := open(b, promise())
	const batch = 1000
	var ours, theirs time.Duration
	for b.Loop() {
		start := time.Now()
		for range batch {
			if _, err := clock.Now(); err != nil {
				b.Fatal(err)
			}
		}
		middle := time.Now()
		var took time.Duration
		for range batch {
			took = time.Since(middle)
		}
		ours, theirs = ours+middle.Sub(start), theirs+took
	}
	b.ReportMetric(float64(ours)/float64(b.N*batch), "ns/op")
	b.ReportMetric(float64(theirs)/float64(b.N*batch), "ns/clock_gettime")
	b.ReportMetric(float64(ours)/float64(theirs), "clock_gettimes/op")
}
