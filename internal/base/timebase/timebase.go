// Package timebase gives each of a node's clocks its own type, so that mixing
// them does not compile. It reads no clock.
package timebase

import (
	"math"
	"time"
)

// Host is a reading of CLOCK_MONOTONIC_RAW in nanoseconds. In the lab it is the
// ground truth, so it never enters the core.
type Host int64

// Local is the time that timers run on, in nanoseconds: Host as seen through
// the node's oscillator. It is never stepped or steered, and never negative.
type Local int64

// Free is the time of the PHC's oscillator in nanoseconds, with all steering undone.
type Free int64

// PHC is a reading of the PTP hardware clock in nanoseconds. On a locked node
// it is the agreed time.
type PHC int64

// TAI is a time on the TAI scale, in nanoseconds since the PTP epoch, from a
// source other than the PHC.
type TAI int64

// Never is the deadline of a layer that waits for nothing.
const Never Local = math.MaxInt64

// Add returns t moved by d.
func (t Local) Add(d time.Duration) Local { return t + Local(d) }

// Sub returns the time from u to t.
func (t Local) Sub(u Local) time.Duration { return time.Duration(t - u) }

// Within reports whether t lies in the window that ends at now. It is false for
// a time in the future, and safe for any value of t.
func (t Local) Within(window time.Duration, now Local) bool {
	return t <= now && t >= now-Local(window)
}

// Source says where a frame was stamped. Later values are more precise.
type Source uint8

// The places where a frame can be stamped.
const (
	NoStamp Source = iota
	User
	XDP
	Kernel
	Hardware
)

func (s Source) String() string {
	switch s {
	case User:
		return "user"
	case XDP:
		return "xdp"
	case Kernel:
		return "kernel"
	case Hardware:
		return "hardware"
	default:
		return "none"
	}
}

// Stamp is a frame's timestamp as the core sees it. A Hardware stamp fills PHC;
// every other source fills Local.
type Stamp struct {
	Source Source
	Local  Local
	PHC    PHC
}

// HostStamp is a frame's timestamp as a link gives it. A Hardware stamp fills
// PHC; every other source fills Host.
type HostStamp struct {
	Source Source
	Host   Host
	PHC    PHC
}
