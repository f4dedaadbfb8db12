// Package hostclock reads the machine's clocks. It never sets one.
package hostclock

import (
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/internal/base/vdso"
)

// Now reads CLOCK_MONOTONIC_RAW.
func Now() timebase.Host { return timebase.Host(vdso.Now(unix.CLOCK_MONOTONIC_RAW)) }
