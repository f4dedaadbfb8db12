package core

import (
	"bytes"
	"crypto/ecdh"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	d     = 10 * time.Millisecond
	boot  = timebase.Local(time.Hour)
	epoch = 1_800_000_000 * timebase.PHC(time.Second)
)

// configs returns a function that gives each node's configuration, the same each time.
func configs(t testing.TB, nodes int, kind consensus.Kind) func(self int) Config {
	plan, err := beat.Solve(beat.Params{Nodes: nodes, Faults: (nodes - 1) / 3, MaxDelay: d, DriftPPM: 100, Consensus: kind})
	if err != nil {
		t.Fatal(err)
	}
	keys, peers := make([]*ecdh.PrivateKey, nodes), make([][]wire.Peer, nodes)
	for i := range keys {
		if keys[i], err = ecdh.X25519().NewPrivateKey(bytes.Repeat([]byte{byte(i + 1)}, 32)); err != nil {
			t.Fatal(err)
		}
	}
	for self := range keys {
		for i, key := range keys {
			peer, err := wire.NewPeer(keys[self], [32]byte(key.PublicKey().Bytes()), frame.MAC{2, 0, 0, 0, 0, byte(i)})
			if err != nil {
				t.Fatal(err)
			}
			peers[self] = append(peers[self], peer)
		}
	}
	return func(self int) Config {
		return Config{
			Self: self, Plan: plan, Peers: peers[self], Random: rand.NewPCG(uint64(self), 1),
			Time: timekeeper.Config{Interval: time.Second / 16, MaxAdjustPPB: 1e6},
		}
	}
}

// input is one call into a node. With nothing set, it is a deadline.
type input struct {
	at     timebase.Local
	frame  []byte
	sent   uint32
	report *device.Report
}

func (in *input) applyTo(n *Node) timebase.Local {
	stamp := timebase.Stamp{Source: timebase.Kernel, Local: in.at}
	switch {
	case in.frame != nil:
		n.Receive(in.at, in.frame, stamp)
	case in.sent != 0:
		n.Sent(in.at, in.sent, stamp)
	case in.report != nil:
		n.Report(in.at, in.report)
	}
	return n.Advance(in.at)
}

// member is a node with a perfect oscillator on a perfect wire, which is all that
// these tests need; the simulator supplies the imperfect ones.
type member struct {
	*Node
	cluster  *cluster
	deadline timebase.Local
	queue    []input // by time
	history  []input
	events   []Event
	clock    device.Report
	gained   float64 // by steering, in nanoseconds not yet shown
}

type cluster struct {
	members []*member
	now     timebase.Local
}

func newCluster(t testing.TB, config func(int) Config) *cluster {
	c := &cluster{now: boot}
	for self := range config(0).Plan.Params.Nodes {
		m := &member{cluster: c, deadline: boot, clock: device.Report{Valid: true, Local: boot, PHC: epoch, Since: epoch}}
		var err error
		if m.Node, err = New(config(self), m, boot); err != nil {
			t.Fatal(err)
		}
		c.members = append(c.members, m)
	}
	return c
}

func (c *cluster) run(length time.Duration) {
	for stop := c.now.Add(length); c.now < stop; {
		next := stop
		for _, m := range c.members {
			if c.now.Sub(m.clock.Local) >= device.ReportInterval/4 {
				m.Command(device.Command{ID: m.clock.Done})
			}
			m.step()
		}
		for _, m := range c.members {
			if next = min(next, m.deadline); len(m.queue) > 0 {
				next = min(next, m.queue[0].at)
			}
		}
		c.now = next
	}
}

func (m *member) step() {
	in := input{at: m.cluster.now}
	if len(m.queue) > 0 && m.queue[0].at <= in.at {
		in, m.queue = m.queue[0], m.queue[1:]
	} else if m.deadline > in.at {
		return
	}
	m.history = append(m.history, in)
	m.deadline = in.applyTo(m.Node)
}

func (m *member) enqueue(in input) {
	i := len(m.queue)
	for m.queue = append(m.queue, in); i > 0 && m.queue[i-1].at > in.at; i-- {
		m.queue[i-1], m.queue[i] = in, m.queue[i-1]
	}
}

func (m *member) Frame(to int, frame []byte, id uint32) {
	m.cluster.members[to].enqueue(input{at: m.cluster.now.Add(5 * time.Microsecond), frame: bytes.Clone(frame)})
	if id != 0 {
		m.enqueue(input{at: m.cluster.now, sent: id})
	}
}

func (m *member) Command(command device.Command) {
	clock, elapsed := &m.clock, m.cluster.now.Sub(m.clock.Local)
	m.gained += float64(elapsed) * clock.FrequencyPPB / 1e9
	clock.Local, clock.PHC = m.cluster.now, clock.PHC+timebase.PHC(elapsed)+timebase.PHC(m.gained)
	m.gained -= float64(int64(m.gained))
	clock.System, clock.Done = timebase.TAI(epoch)+timebase.TAI(clock.Local-boot), command.ID
	switch command.Action {
	case device.Steer:
		clock.FrequencyPPB, clock.Since = command.FrequencyPPB, clock.PHC
	case device.Step:
		clock.PHC += timebase.PHC(command.Delta)
		clock.Era, clock.Since, clock.Pins = clock.Era+1, clock.PHC, false
	case device.PinsOn, device.PinsOff:
		clock.Pins = command.Action == device.PinsOn
	}
	report := *clock
	m.enqueue(input{at: clock.Local, report: &report})
}

func (m *member) Event(e Event) { m.events = append(m.events, e) }

func (m *member) status() *Status {
	status := NewStatus(len(m.cluster.members))
	m.Status(m.cluster.now, status)
	return status
}

// discard is an output that costs nothing, and counts the beats.
type discard struct{ beats int }

func (*discard) Frame(int, []byte, uint32) {}

func (*discard) Command(device.Command) {}

func (o *discard) Event(e Event) {
	if e.Kind == Beat {
		o.beats++
	}
}
