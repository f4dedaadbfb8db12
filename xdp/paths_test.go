//go:build bench

package xdp

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// TestPaths measures one-way delay, from stamp to stamp across the bridge, on
// each path that a link could take. It is the evidence for pathFor.
func TestPaths(t *testing.T) {
	const rounds, spacing = 200, 10 * time.Millisecond
	variants := []variant{
		{name: "xdp native, XDP stamp", transport: "xdp", way: path{native: true, softwareRx: timebase.XDP, warmUps: 3}},
		{name: "xdp native, kernel stamp", transport: "xdp", way: path{native: true, softwareRx: timebase.Kernel, warmUps: 3}},
		{name: "xdp generic, 0 warm-ups", transport: "xdp", way: path{generic: true}},
		{name: "xdp generic, 2 warm-ups", transport: "xdp", way: path{generic: true, warmUps: 2}},
		{name: "xdp generic, 3 warm-ups", transport: "xdp", way: path{generic: true, warmUps: 3}},
		{name: "xdp generic, 5 warm-ups", transport: "xdp", way: path{generic: true, warmUps: 5}},
		{name: "packet, 3 warm-ups", transport: "packet", way: path{warmUps: 3}},
	}
	for _, v := range variants {
		t.Run(v.name, func(t *testing.T) {
			hosts := newHosts(t, 2, 1)
			links := []*port{openOn(t, hosts[0], optionsOf(0, 2), v), openOn(t, hosts[1], optionsOf(1, 2), v)}
			var delays []float64
			for i := range rounds {
				time.Sleep(spacing)
				from, to := i%2, 1-i%2
				links[from].Send(frameOf(from, to, frame.Timed, false, 0), 1)
				_, left := sent(t, links[from])
				_, came := receive(t, links[to])
				delays = append(delays, float64(came.Host-left.Host))
			}
			slices.Sort(delays)
			at := func(q float64) float64 { return delays[int(math.Round(q*(rounds-1)))] }
			t.Logf("delay in ns: least %.0f, quartiles %.0f %.0f %.0f, p90 %.0f, p99 %.0f", at(0), at(0.25), at(0.5), at(0.75), at(0.9), at(0.99))
		})
	}
}
