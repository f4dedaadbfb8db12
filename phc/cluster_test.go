package phc_test

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// cluster is four real keepers and controllers on fake NICs with hardware stamps.
// Node 0 is the one that each test upsets.
type cluster struct {
	t     *testing.T
	now   int64
	nodes [4]*member
	mail  []func()
}

// member joins a keeper to its controller as the daemon does: commands wait their
// turn on a thread of their own, whose time is the NIC's.
type member struct {
	*station
	cluster  *cluster
	number   int
	keeper   *timekeeper.Keeper
	commands []device.Command
	report   *device.Report // on its way back
	states   []timekeeper.State
}

const (
	pathDelay = 700
	// closeEnough is far above the fakes' noise, and far below any of the faults.
	closeEnough = 2 * time.Microsecond
)

func newCluster(t *testing.T, first *nic, references []timekeeper.ReferenceKind) *cluster {
	c := &cluster{t: t, now: first.now}
	for i, n := range []*nic{first, newNIC(igc), newNIC(ice), newNIC(igb)} {
		n.driftPPB = []float64{80e3, -60e3, 15e3, -5e3}[i]
		m := &member{cluster: c, number: i}
		if references != nil && references[i] == timekeeper.PulseReference {
			m.station = start(t, n, noOutput, &device.Reference{})
		} else {
			m.station = start(t, n, onePPS, nil)
		}
		var err error
		if m.keeper, err = timekeeper.New(timekeeper.Config{
			Self: i, Nodes: 4, Faults: 1, MaxDelay: 10 * time.Millisecond, DriftPPM: 100,
			Interval: time.Second / 16, MaxAdjustPPB: m.clock.Info().MaxAdjustPPB, References: references,
		}, m, timebase.Local(c.now)); err != nil {
			t.Fatal(err)
		}
		c.nodes[i] = m
	}
	return c
}

func (m *member) Send(int, []byte)                         {} // only the beat's riders use it
func (m *member) Stepping(time.Duration, string)           {}
func (m *member) Command(c device.Command)                 { m.commands = append(m.commands, c) }
func (m *member) Entered(state timekeeper.State, _ string) { m.states = append(m.states, state) }

func (m *member) SendTimed(to int, body []byte, id uint32) {
	c, peer, sentAt := m.cluster, m.cluster.nodes[to], m.cluster.now
	if m.noCarrier || peer.noCarrier {
		return
	}
	body = slices.Clone(body)
	stamp := func(n *nic, host int64) timebase.Stamp {
		return timebase.Stamp{Source: timebase.Hardware, PHC: timebase.PHC(n.at(host))}
	}
	c.mail = append(c.mail, func() {
		m.keeper.Sent(timebase.Local(c.now), id, stamp(m.nic, sentAt))
		peer.keeper.Timed(timebase.Local(c.now), m.number, 1, body, stamp(peer.nic, sentAt+pathDelay))
	})
}

func (m *member) turn(now int64) {
	if m.report != nil && m.now <= now {
		m.keeper.Report(timebase.Local(now), m.report)
		m.report = nil
	}
	m.keeper.Advance(timebase.Local(now))
	if m.report != nil || len(m.commands) == 0 && now-m.now < int64(device.ReportInterval)*4/5 {
		return
	}
	m.now = max(m.now, now+2*pathDelay)
	if len(m.commands) == 0 {
		m.report = new(m.controller.Poll())
	} else {
		m.report, m.commands = new(m.controller.Do(m.commands[0])), m.commands[1:]
	}
}

func (c *cluster) run(d time.Duration) {
	for end := c.now + int64(d); c.now < end; c.now += int64(time.Millisecond) {
		mail := c.mail
		c.mail = nil
		for _, deliver := range mail {
			deliver()
		}
		for _, m := range c.nodes {
			m.turn(c.now)
		}
	}
}

func (c *cluster) wantStates(node int, want ...timekeeper.State) {
	c.t.Helper()
	if got := c.nodes[node].states; !slices.Equal(got, want) {
		c.t.Errorf("node %d went through %v, want %v; warnings %q", node, got, want, c.nodes[node].controller.Warnings())
	}
}

// wantOnePulse demands that the peers never missed an edge or left lock, and that
// every edge of any node was beside theirs. It returns node 0's edges.
func (c *cluster) wantOnePulse() []edge {
	c.t.Helper()
	truth := c.nodes[1].nic
	for i, m := range c.nodes {
		if m.settle(); i > 0 {
			if c.wantStates(i, timekeeper.Locked); checkTrain(m.edges, time.Second, 0) != nil {
				c.t.Errorf("node %d: %v", i, checkTrain(m.edges, time.Second, 0))
			}
		}
		if err := checkAgainst(truth, m.edges); err != nil {
			c.t.Errorf("node %d: %v", i, err)
		}
	}
	return c.nodes[0].edges
}

func checkAgainst(truth *nic, edges []edge) error {
	for _, e := range edges {
		if off := time.Duration(truth.at(e.host) - e.phc); off.Abs() > closeEnough || e.phc%second != 0 {
			return fmt.Errorf("the edge at %d is %v from the others'", e.phc, off)
		}
	}
	return nil
}

func (c *cluster) wantPulsing(edges []edge) {
	c.t.Helper()
	if len(edges) == 0 || c.now-edges[len(edges)-1].host > 2*second {
		c.t.Errorf("node 0 is not pulsing: %d edges, states %v", len(edges), c.nodes[0].states)
	}
}

func TestEveryDriverPulsesWithTheOthersWithinTenSeconds(t *testing.T) {
	eachDriver(t, func(t *testing.T, n *nic) {
		c := newCluster(t, n, nil)
		began := c.now
		c.run(15 * time.Second)
		c.wantPulsing(c.wantOnePulse())
		for i, m := range c.nodes {
			if len(m.edges) == 0 || m.edges[0].host-began > 10*second {
				t.Errorf("node %d's edges: %v", i, m.edges)
			}
		}
		// The negative control.
		if checkAgainst(c.nodes[1].nic, []edge{{host: c.nodes[2].edges[0].host + 5000, phc: c.nodes[2].edges[0].phc}}) == nil {
			t.Error("an edge 5 µs late passed")
		}
	})
}

func TestLostCarrierMeansHoldoverAndNoStalePulseIsUsed(t *testing.T) {
	n := withReceiver(bcm, 0, time.Millisecond)
	c := newCluster(t, n, []timekeeper.ReferenceKind{timekeeper.PulseReference, 0, 0, 0})
	c.run(20 * time.Second)
	m := c.nodes[0]
	if status := m.keeper.Status(timebase.Local(c.now)); !status.Following {
		t.Fatalf("not following the receiver: %+v", status)
	}
	stale := unix.PtpExttsEvent{T: clockTime(n.at(wholeSecond(c.now - second)))}
	n.noCarrier, n.pulseWidth = true, 0
	ppb := n.ppb
	for range 16 {
		n.queue = append(n.queue, stale)
		if c.run(250 * time.Millisecond); math.Abs(n.ppb-ppb) > 100 {
			t.Fatalf("the frequency went from %g to %g ppb", ppb, n.ppb)
		}
	}
	c.wantStates(0, timekeeper.Locked, timekeeper.Holdover)
	n.noCarrier, n.pulseWidth = false, 1e6
	c.run(10 * time.Second)
	c.wantOnePulse()
	c.wantStates(0, timekeeper.Locked, timekeeper.Holdover, timekeeper.Locked)
}

func TestNodeStaysLockedThroughTimeoutsAndSlowCalls(t *testing.T) {
	for seed := range uint64(4) {
		c := newCluster(t, newNIC(bcm), nil)
		flaky(c.nodes[0].nic, seed)
		c.run(time.Minute)
		edges := c.wantOnePulse()
		c.wantPulsing(edges)
		c.wantStates(0, timekeeper.Locked)
		if err := checkTrain(edges, time.Second, 0); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}

func TestStepThatMissesIsMeasuredAgainBeforeLock(t *testing.T) {
	n := newNIC(bcm)
	n.stepMiss = 4_800_000
	c := newCluster(t, n, nil)
	for c.now < 120*second {
		c.run(time.Millisecond)
		if off := time.Duration(n.at(c.now) - c.nodes[1].at(c.now)); len(c.nodes[0].states) > 0 && len(c.nodes[1].states) > 0 && off.Abs() > closeEnough {
			t.Fatalf("locked while %v off", off)
		}
	}
	if c.wantPulsing(c.wantOnePulse()); n.stepMiss != 0 {
		t.Error("the clock was never stepped")
	}
}

func TestClockThatIsAlwaysBusyNeverLocks(t *testing.T) {
	c := newCluster(t, newNIC(igc), nil)
	m := c.nodes[0]
	m.virtualClocks = true
	c.run(30 * time.Second)
	c.wantStates(0)
	m.wantWarning("virtual clocks")
	if edges := c.wantOnePulse(); len(edges) > 0 {
		t.Errorf("edges %v", edges)
	}
}

func TestNodeRejoinsAfterALinkReset(t *testing.T) {
	n := newNIC(igb)
	c := newCluster(t, n, nil)
	c.run(15 * time.Second)
	ppb := n.ppb
	n.now = max(n.now, c.now)
	n.resetLink()
	if off := time.Duration(c.nodes[1].at(n.now) - n.phc()).Round(time.Second); off != taiOffset {
		t.Fatalf("the reset left the clock %v off", off)
	}
	n.noCarrier = true
	c.run(3 * time.Second)
	n.noCarrier = false
	c.run(10 * time.Second)
	c.wantStates(0, timekeeper.Locked, timekeeper.Acquiring, timekeeper.Locked)
	if c.wantPulsing(c.wantOnePulse()); math.Abs(n.ppb-ppb) > 500 {
		t.Errorf("the frequency was %g ppb, and is %g", ppb, n.ppb)
	}
}
