//go:build !amd64

package vdso

import "golang.org/x/sys/unix"

// Elsewhere Go keeps the running goroutine in a register that the kernel's code
// may borrow, so a signal would crash the process.
func read(int32, *unix.Timespec) bool { return false }
