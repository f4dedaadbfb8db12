package timekeeper

import (
	"container/heap"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	testDelay = 10 * time.Millisecond
	testEpoch = 1_800_000_000 * time.Second
	year      = 365 * 24 * time.Hour
)

// cluster runs keepers alone, with no link layer and no beat, so that a test can
// reach into one and bend its device or its frames. Whole nodes under every
// adversary are the simulator's job.
type cluster struct {
	t        testing.TB
	now      time.Duration
	agenda   agenda
	random   *rand.Rand
	members  []*member
	hardware bool

	// delay gives a frame's time on the wire, or a negative one to lose it.
	delay func(from, to int) time.Duration
	// forge may change what the liar says, or drop it by returning false.
	liar  int
	forge func(to int, b *Body) bool
}

type task struct {
	at time.Duration
	do func()
}

type agenda []task

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].at < a[j].at }
func (a agenda) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)        { *a = append(*a, x.(task)) }
func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

// member is a keeper's host and device.
type member struct {
	*cluster
	cfg   Config
	k     *Keeper
	boot  uint64
	alarm timebase.Local
	heard []time.Duration // the last delivery from each peer, to keep the order

	cpuPPB, oscillatorPPB float64
	// The PHC was ahead of the true time by ahead + fraction at turned.
	turned, ahead time.Duration
	fraction      float64
	state         device.Report
	busyUntil     time.Duration
	systemError   time.Duration

	latency, stepMiss time.Duration
	refuses           bool
	// Each of these hooks may be nil.
	loses     func(device.Command) bool
	reporting func(*device.Report)
	stamping  func(s *timebase.Stamp) (lateness time.Duration)

	states   []State
	steps    []time.Duration
	commands []device.Command
	nextEdge timebase.PHC
	edges    []time.Duration
}

// newCluster boots n members, after prepare has had its way with each.
func newCluster(t testing.TB, n int, hardware bool, prepare func(*member)) *cluster {
	c := &cluster{t: t, random: rand.New(rand.NewPCG(1, 2)), hardware: hardware, liar: -1}
	c.delay = func(int, int) time.Duration {
		if hardware {
			return time.Microsecond
		}
		return time.Microsecond + time.Duration(500*c.random.ExpFloat64())
	}
	for i := range n {
		m := &member{
			cluster: c, heard: make([]time.Duration, n), latency: 50 * time.Microsecond,
			oscillatorPPB: 90e3 * math.Cos(float64(2*i)), ahead: time.Duration(i+1) * time.Minute,
			cfg: Config{
				Self: i, Nodes: n, Faults: (n - 1) / 3, MaxDelay: testDelay, DriftPPM: 100,
				Interval: time.Second / 16, MaxAdjustPPB: 6e7,
			},
		}
		if m.cpuPPB = m.oscillatorPPB; hardware {
			m.cpuPPB = 70e3 * math.Sin(float64(i))
		}
		if prepare != nil {
			prepare(m)
		}
		c.members = append(c.members, m)
		m.restart()
		c.every(200*time.Millisecond, m.report)
	}
	return c
}

// lockedCluster has settled, and its members' records are empty.
func lockedCluster(t testing.TB, n int, hardware bool, prepare func(*member)) *cluster {
	c := newCluster(t, n, hardware, prepare)
	c.run(20 * time.Second)
	c.wantLocked()
	for _, m := range c.members {
		m.states, m.steps, m.commands = nil, nil, nil
	}
	return c
}

func (c *cluster) after(wait time.Duration, do func()) { heap.Push(&c.agenda, task{c.now + wait, do}) }

func (c *cluster) every(period time.Duration, do func()) {
	c.after(period, func() { do(); c.every(period, do) })
}

// run also checks the bounds, whatever the test is about.
func (c *cluster) run(span time.Duration) {
	c.t.Helper()
	c.runUnchecked(span, func() {
		if a, b, ok := c.dishonest(); ok {
			c.t.Fatalf("at %v nodes %d and %d are %v apart, with bounds of %v and %v",
				c.now, a.cfg.Self, b.cfg.Self, a.offset()-b.offset(), a.status().Bound, b.status().Bound)
		}
	})
}

func (c *cluster) runUnchecked(span time.Duration, look func()) {
	for end := c.now + span; c.now < end; {
		until := min(end, c.now+97*time.Millisecond)
		for len(c.agenda) > 0 && c.agenda[0].at <= until {
			next := heap.Pop(&c.agenda).(task)
			c.now = next.at
			next.do()
		}
		if c.now = until; look != nil {
			look()
		}
	}
}

func (c *cluster) dishonest() (a, b *member, found bool) {
	correct := c.correct()
	for i, a := range correct {
		for _, b := range correct[:i] {
			sa, sb := a.status(), b.status()
			if sa.State != Acquiring && sb.State != Acquiring && (a.offset()-b.offset()).Abs() > max(sa.Bound, sb.Bound) {
				return a, b, true
			}
		}
	}
	return nil, nil, false
}

func (c *cluster) correct() []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(m *member) bool { return m.cfg.Self == c.liar })
}

func (c *cluster) skew() time.Duration {
	var offsets []time.Duration
	for _, m := range c.correct() {
		offsets = append(offsets, m.offset())
	}
	return slices.Max(offsets) - slices.Min(offsets)
}

func (c *cluster) wantSkew(limit time.Duration) {
	c.t.Helper()
	if skew := c.skew(); skew > limit {
		c.t.Fatalf("at %v the skew is %v, want at most %v", c.now, skew, limit)
	}
}

func (c *cluster) wantLocked() {
	c.t.Helper()
	for _, m := range c.correct() {
		if s := m.status(); s.State != Locked || s.Pins != (m.cfg.Output == OutputPPS) {
			c.t.Fatalf("at %v node %d is not locked with its pins on: %+v", c.now, m.cfg.Self, s)
		}
	}
}

func (c *cluster) wantUndisturbed(members ...*member) {
	c.t.Helper()
	for _, m := range members {
		if slices.Contains(m.states, Acquiring) || len(m.steps) > 0 || !m.state.Pins {
			c.t.Fatalf("node %d went through %v, stepped by %v, and has pins %v", m.cfg.Self, m.states, m.steps, m.state.Pins)
		}
	}
}

// cutOff loses every frame to or from a node, until the function returned is called.
func (c *cluster) cutOff(node int) (heal func()) {
	usual := c.delay
	c.delay = func(from, to int) time.Duration {
		if from == node || to == node {
			return -1
		}
		return usual(from, to)
	}
	return func() { c.delay = usual }
}

func (m *member) restart() {
	k, err := New(m.cfg, m, m.local())
	if err != nil {
		m.t.Fatal(err)
	}
	m.k, m.boot = k, m.random.Uint64()
	m.after(0, m.advance)
}

func (m *member) local() timebase.Local {
	return timebase.Local(time.Hour + m.now + time.Duration(m.cpuPPB*m.now.Seconds()))
}

func (m *member) gained() float64 {
	return m.fraction + compound(m.oscillatorPPB, m.state.FrequencyPPB)*(m.now-m.turned).Seconds()
}

// offset is the PHC less the true time.
func (m *member) offset() time.Duration { return m.ahead + duration(m.gained()) }
func (m *member) phc() timebase.PHC     { return timebase.PHC(testEpoch + m.now + m.offset()) }
func (m *member) status() Status        { return m.k.Status(m.local()) }

func (m *member) turn() {
	if late := time.Duration(m.phc() - m.nextEdge); m.nextEdge != 0 && late >= 0 {
		m.edges, m.nextEdge = append(m.edges, m.now-late), 0
	}
	gained := m.gained()
	m.turned, m.ahead, m.fraction = m.now, m.ahead+duration(gained), gained-float64(duration(gained))
	m.state.Since = m.phc()
}

func (m *member) advance() {
	deadline := m.k.Advance(m.local())
	if deadline <= m.local() {
		m.t.Fatalf("the deadline %d is not after %d", deadline, m.local())
	}
	if deadline != m.alarm {
		m.alarm = deadline
		m.after(deadline.Sub(m.local())*10002/10000+1, m.advance)
	}
}

func (m *member) stamp() timebase.Stamp {
	if m.hardware {
		return timebase.Stamp{Source: timebase.Hardware, PHC: m.phc() + timebase.PHC(20*m.random.NormFloat64())}
	}
	return timebase.Stamp{Source: timebase.Kernel, Local: m.local()}
}

func (m *member) SendTimed(to int, body []byte, id uint32) {
	sent, lateness := m.stamp(), 20*time.Microsecond
	if m.stamping != nil {
		lateness += m.stamping(&sent)
	}
	m.after(lateness, func() { m.k.Sent(m.local(), id, sent) })

	var b Body
	if !b.Decode(body) {
		m.t.Fatalf("node %d sent a malformed body: %+v", m.cfg.Self, b)
	}
	from, peer, boot := m.cfg.Self, m.members[to], m.boot
	delay := m.delay(from, to)
	if delay < 0 || from == m.liar && !m.forge(to, &b) {
		return
	}
	peer.heard[from] = max(peer.heard[from]+1, m.now+delay)
	m.after(peer.heard[from]-m.now, func() {
		received := peer.stamp()
		if peer.stamping != nil {
			peer.stamping(&received)
		}
		peer.k.Timed(peer.local(), from, boot, b.Append(nil), received)
		peer.advance()
	})
}

func (m *member) Send(to int, message []byte) {
	if peer := m.members[to]; m.cfg.Self != m.liar && !peer.k.Message(peer.local(), m.cfg.Self, message) {
		m.t.Fatalf("node %d sent the malformed message %x", m.cfg.Self, message)
	}
}

func (m *member) Entered(state State, _ string)          { m.states = append(m.states, state) }
func (m *member) Stepping(delta time.Duration, _ string) { m.steps = append(m.steps, delta) }

func (m *member) Command(c device.Command) {
	if m.commands = append(m.commands, c); m.loses != nil && m.loses(c) {
		return
	}
	m.busyUntil = max(m.busyUntil, m.now) + m.latency
	m.after(m.busyUntil-m.now, func() {
		m.state.Done, m.state.Failing = c.ID, m.refuses
		switch {
		case c.Action == device.PinsOff:
			m.state.Pins = false
		case m.refuses:
		case c.Action == device.Steer:
			m.turn()
			m.state.FrequencyPPB = c.FrequencyPPB
		case c.Action == device.Step:
			m.jump(c.Delta + m.stepMiss)
		case c.Action == device.PinsOn:
			m.state.Pins = true
		case c.Action == device.Edge:
			m.turn()
			m.nextEdge = c.At
		}
		m.report()
	})
}

// jump moves the PHC, in a way that the device notices.
func (m *member) jump(by time.Duration) {
	m.turn()
	m.ahead += by
	m.state.Era++
	m.state.Pins, m.state.Since, m.nextEdge = false, m.phc(), 0
}

func (m *member) report() {
	r := m.state
	r.Valid, r.Local, r.PHC = true, m.local(), m.phc()
	r.System = timebase.TAI(testEpoch + m.now + m.systemError)
	if m.hardware {
		r.Uncertainty = 500
		r.Local -= timebase.Local(m.random.IntN(500))
	}
	if m.reporting != nil {
		m.reporting(&r)
	}
	m.k.Report(m.local(), &r)
	m.advance()
}

// eachStamp runs a test with hardware stamps on a real PHC, and with software
// stamps on a software clock. It is given the skew to expect.
func eachStamp(t *testing.T, test func(t *testing.T, hardware bool, tight time.Duration)) {
	t.Run("hardware", func(t *testing.T) { test(t, true, 50*time.Nanosecond) })
	t.Run("software", func(t *testing.T) { test(t, false, 300*time.Nanosecond) })
}
