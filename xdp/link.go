// Package xdp carries a node's frames: through AF_XDP, or through AF_PACKET
// behind the same interface. It moves and stamps frames and limits each
// sender's rate; it never authenticates or interprets them.
package xdp

import (
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Link is one node's attachment to the segment. The methods above Info belong
// to one thread: they never block, lock or allocate.
type Link interface {
	// Send copies an untagged Ethernet frame and queues it. With a non-zero id
	// the frame leaves at once, and its transmit stamp comes from Sent. A frame
	// that cannot be sent is counted and dropped.
	Send(frame []byte, id uint32)
	// Flush sends what is queued.
	Flush()
	// Receive returns the next frame, untagged, valid until the next Receive or
	// Wait. Only a frame of the timed lane has a stamp.
	Receive() (frame []byte, stamp timebase.HostStamp, ok bool)
	// Sent returns the next transmit stamp.
	Sent() (id uint32, stamp timebase.HostStamp, ok bool)
	// Wait sleeps until Receive or Sent may have something, Options.Wake is
	// readable, or timeoutNS has passed; a signal ends it early. It reports
	// whether Wake is readable. Call it whenever Receive has run dry.
	// With a timeout of 0 it is the cheapest poll that keeps a spinning loop going,
	// and takes at most about a microsecond.
	Wait(timeoutNS int64) (woken bool)

	// Info, Stats and Check may be called from any goroutine.
	Info() Info
	Stats() Stats
	// Check looks at the interface again, repairs what it may, and returns what
	// is wrong: no carrier, stamping narrowed by another program. It also falls
	// back from stamps that do not come, so call it about once a second.
	Check() []string
	// Close detaches everything. Nothing else may be running.
	Close() error
}

// Peer is a sender whose frames are let in.
type Peer struct {
	MAC    frame.MAC
	Cookie frame.Cookie // the one that its frames to us carry; zero for the node itself
}

// Options says what to open.
type Options struct {
	Interface  string
	Transport  string // auto, xdp or packet
	Timestamps string // auto, hardware or software
	// PHCIndex is the /dev/ptpN that the node steers, or -1. Hardware stamps are
	// used only if they come from that clock.
	PHCIndex int
	VLAN     int    // 0 for untagged
	Peers    []Peer // by node
	// Each sender may send FramesPerSecond, and Burst at once.
	FramesPerSecond, Burst int
	Spin                   bool // the loop will spin, not sleep
	Wake                   int  // a descriptor that ends Wait, or -1
}

// Info says what a link uses, and why.
type Info struct {
	Transport  string // xdp or packet
	Mode       string // for people: native or generic, zero-copy or copy, queues
	Timestamps timebase.Source
	Why        string // why those stamps and no better
	PTPShape   bool   // the NIC stamps only PTP-shaped frames
}

// Stats counts the frames that a link dropped.
type Stats struct {
	Unknown    uint64 // no known cookie
	Malformed  uint64
	Overflow   uint64 // a receive ring or buffer was full
	SendFailed uint64
	// By node: frames over its allowance, and frames from its address with an unknown cookie.
	Limited, WrongCookie []uint64
}
