package beat

import (
	"math/rand/v2"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/scramble"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const d = 10 * time.Millisecond

func mustSolve(tb testing.TB, p Params) *Plan {
	tb.Helper()
	p.MaxDelay, p.DriftPPM = d, 100
	plan, err := Solve(p)
	if err != nil {
		tb.Fatal(err)
	}
	return plan
}

// cluster runs bare nodes on one perfect clock. Drift, links and liars are the
// simulator's to add; this is small enough to follow a single transition in.
type cluster struct {
	tb      testing.TB
	plan    *Plan
	random  *rand.Rand
	now     timebase.Local
	members []*member
	flying  []letter // by time of arrival
	// delay is the same for every ordered message, which keeps them in order.
	delay   time.Duration
	longest int
	// stepped, if set, is called whenever a node may have moved.
	stepped func(node int)
}

type letter struct {
	at       timebase.Local
	from, to int
	message  []byte
}

type member struct {
	cluster  *cluster
	self     int
	node     *Node // nil while it is down
	deadline timebase.Local
	beats    []timebase.Local
	// sentToNext counts the bytes on one link.
	sentToNext int
}

func newCluster(tb testing.TB, p Params, seed uint64) *cluster {
	c := &cluster{tb: tb, plan: mustSolve(tb, p), random: rand.New(rand.NewPCG(seed, 0)), delay: d / 2}
	for self := range p.Nodes {
		c.members = append(c.members, &member{cluster: c, self: self})
		c.boot(self, nil)
	}
	return c
}

func (c *cluster) boot(self int, passenger Passenger) {
	m := c.members[self]
	var err error
	if m.node, err = New(c.plan, self, m, passenger, c.random, c.now); err != nil {
		c.tb.Fatal(err)
	}
	m.deadline, m.beats = c.now, nil
}

func (c *cluster) scramble(self int) {
	garbage := scramble.Garbage{Rand: c.random, Now: c.now, Span: c.plan.Bound}
	if err := garbage.Fill(c.members[self].node); err != nil {
		c.tb.Fatal(err)
	}
	c.members[self].deadline = c.now
}

func (m *member) Beat(now timebase.Local) { m.beats = append(m.beats, now) }

func (m *member) Send(to int, message []byte) {
	c := m.cluster
	c.longest = max(c.longest, len(message))
	if to == m.self+1 {
		m.sentToNext += len(message)
	}
	if len(message) <= frame.MaxOrdered {
		c.post(c.delay, m.self, to, message)
		return
	}
	for range 2 {
		c.post(time.Duration(c.random.Int64N(int64(d))), m.self, to, message)
	}
}

func (c *cluster) post(delay time.Duration, from, to int, message []byte) {
	at := c.now.Add(delay)
	place := sort.Search(len(c.flying), func(i int) bool { return c.flying[i].at > at })
	c.flying = slices.Insert(c.flying, place, letter{at, from, to, slices.Clone(message)})
}

func (c *cluster) run(length time.Duration) {
	for end := c.now.Add(length); ; {
		at, next := end, (*member)(nil)
		for _, m := range c.members {
			if m.node != nil && m.deadline < at {
				at, next = m.deadline, m
			}
		}
		if len(c.flying) > 0 && c.flying[0].at < at {
			l := c.flying[0]
			c.flying, c.now, next = c.flying[1:], l.at, c.members[l.to]
			if next.node != nil && !next.node.Receive(c.now, l.from, l.message) {
				c.tb.Fatalf("node %d refused % x from node %d", l.to, l.message, l.from)
			}
		} else if c.now = at; next == nil {
			return
		}
		c.advance(next)
	}
}

func (c *cluster) advance(m *member) {
	if m.node == nil {
		return
	}
	if m.deadline = m.node.Advance(c.now); m.deadline <= c.now || m.deadline > c.now.Add(auditEvery*d) {
		c.tb.Fatalf("node %d wants to be called in %v", m.self, m.deadline.Sub(c.now))
	}
	if c.stepped != nil {
		c.stepped(m.self)
	}
}

// together reports whether every live node says that it is in step, and their
// latest three beats bear that out.
func (c *cluster) together() bool {
	var first []timebase.Local
	for _, m := range c.members {
		if m.node == nil {
			continue
		}
		if len(m.beats) < 3 || !m.node.InStep(c.now) {
			return false
		}
		last := m.beats[len(m.beats)-3:]
		if first == nil {
			first = last
		}
		for i, at := range last {
			if at.Sub(first[i]).Abs() > c.plan.Skew {
				return false
			}
			if i > 0 && (at.Sub(last[i-1]) < c.plan.PeriodMin || at.Sub(last[i-1]) > c.plan.PeriodMax) {
				return false
			}
		}
	}
	return true
}

// settles runs until the nodes are together, for as long as the plan allows.
func (c *cluster) settles() bool {
	for end := c.now.Add(c.plan.Bound + 4*c.plan.PeriodMax); c.now < end; {
		if c.run(c.plan.PeriodMin); c.together() {
			return true
		}
	}
	return false
}
