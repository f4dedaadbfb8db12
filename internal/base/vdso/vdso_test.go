package vdso

import (
	"io"
	"runtime"
	"runtime/pprof"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func bySystemCall(clock int32) int64 {
	var ts unix.Timespec
	_ = unix.ClockGettime(clock, &ts)
	return ts.Nano()
}

func TestAgreesWithTheSystemCall(t *testing.T) {
	for _, clock := range []int32{unix.CLOCK_MONOTONIC_RAW, unix.CLOCK_MONOTONIC, unix.CLOCK_REALTIME} {
		if before, now, after := bySystemCall(clock), Now(clock), bySystemCall(clock); now < before || now > after {
			t.Errorf("clock %d read %d, between %d and %d", clock, now, before, after)
		}
	}
	if runtime.GOARCH == "amd64" && !read(unix.CLOCK_MONOTONIC_RAW, new(unix.Timespec)) {
		t.Error("the kernel's library was not found")
	}
}

func TestSurvivesSignalsAndSmallStacks(t *testing.T) {
	if pprof.StartCPUProfile(io.Discard) == nil {
		defer pprof.StopCPUProfile()
	}
	for start := time.Now(); time.Since(start) < 300*time.Millisecond; {
		var readers sync.WaitGroup
		for range 4 {
			readers.Go(func() {
				for i, last := 0, int64(0); i < 20000; i++ {
					now := Now(unix.CLOCK_MONOTONIC_RAW)
					if now < last {
						t.Errorf("the clock went from %d to %d", last, now)
					}
					last = now
				}
			})
		}
		runtime.GC()
		readers.Wait()
	}
}

func BenchmarkNow(b *testing.B) {
	for b.Loop() {
		Now(unix.CLOCK_MONOTONIC_RAW)
	}
}

func BenchmarkSystemCall(b *testing.B) {
	for b.Loop() {
		bySystemCall(unix.CLOCK_MONOTONIC_RAW)
	}
}
