package record

import (
	"errors"
	"fmt"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// Ports says how each node's card is set, and how its node must then attach: by itself, and when told to use XDP.
var Ports = [Clocks]struct {
	Queues, MTU int
	Auto, XDP   string
}{
	{1, 1500, "xdp: native, copy, 1 queue", "xdp: native, copy, 1 queue"},
	{4, 1500, "xdp: native, copy, 4 queues", "xdp: native, copy, 4 queues"},
	{2, 3046, "xdp: native, copy, 2 queues", "xdp: native, copy, 2 queues"}, // the largest MTU with which the driver takes a program
	{1, 3047, "packet: ", "xdp: generic, copy, 1 queue"},
}

// Cards is what a guest with emulated cards saw.
type Cards struct {
	// Flows holds the hosts' own TCP transfers, by the stage that they ran beside.
	Flows map[string][]Flow
	// Drops counts how often the first card lost its link, by stage.
	Drops map[string]int

	// Measuring is by node, while they were too few to steer. The cards' clocks then
	// were Ahead of the guest's by so much.
	Measuring []status.Node
	Ahead     [Clocks]int64
	// SteeringJump is how far a change of frequency moved a card's clock at once. On a real card it is nothing.
	SteeringJump time.Duration

	// Pulsing is a run with the cards for links, and the test module's clocks for pins.
	Pulsing Trial
}

// Flow is one transfer over TCP.
type Flow struct {
	Offered, Intact int // bytes
	SegmentSize     int
	LongestPause    time.Duration
}

// headers is what IP and TCP, with its usual options, take of a frame.
const headers = 52

// JudgeFlows checks that each host's full-size frames all came through, with no longer pause than given.
func JudgeFlows(flows []Flow, pause time.Duration) error {
	if len(flows) != Clocks {
		return fmt.Errorf("%d flows, not %d", len(flows), Clocks)
	}
	var faults []error
	for from, f := range flows {
		fullSegment := min(Ports[from].MTU, Ports[(from+1)%Clocks].MTU) - headers
		if f.Offered == 0 || f.Intact != f.Offered || f.SegmentSize != fullSegment || f.LongestPause > pause {
			faults = append(faults, fmt.Errorf("the flow from host %d suffered: %+v", from, f))
		}
	}
	return errors.Join(faults...)
}

// JudgeOffsets holds what each node measured of the others against their clocks, and returns the worst miss.
func (c *Cards) JudgeOffsets() (worst time.Duration, err error) {
	if len(c.Measuring) != Clocks {
		return 0, fmt.Errorf("%d statuses, not %d", len(c.Measuring), Clocks)
	}
	for node, s := range c.Measuring {
		for i, peer := range s.Peers[:Clocks-1] {
			if i >= node {
				i++ // a node is not among its peers
			}
			miss := time.Duration(peer.OffsetNS - (c.Ahead[i] - c.Ahead[node])).Abs()
			if !peer.Measured || miss > min(time.Duration(peer.ErrorNS), tolerance) {
				err = errors.Join(err, fmt.Errorf("node %s misses %s's clock by %v: %+v", s.Node, peer.Name, miss, peer))
			}
			worst = max(worst, miss)
		}
	}
	return worst, err
}
