// Package vdso reads any of the machine's clocks without entering the kernel,
// as the C library does. Go does that only for the two clocks that it uses
// itself, and a system call is both slower and less even.
package vdso

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Now reads a clock, such as unix.CLOCK_MONOTONIC_RAW, in nanoseconds.
func Now(clock int32) int64 {
	var ts unix.Timespec
	if !read(clock, &ts) {
		// The raw call keeps Go's scheduler out of the way; it cannot block.
		_, _ = unix.RawSyscallNoError(unix.SYS_CLOCK_GETTIME, uintptr(clock), uintptr(unsafe.Pointer(&ts)), 0)
	}
	return ts.Nano()
}
