package beat

import (
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/scramble"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// game is one play of a plot against real nodes. Unlike the simulator's liars,
// these own the network, the oscillators and the first state, and read every
// correct node's memory. They are no nodes, and their messages take no time.
type game struct {
	plan    *Plan
	plot    *plot
	levels  []*Level
	now     time.Duration // true time
	players []*player     // nil for a liar
	flying  []letter      // by true time of arrival
	// arrives is each link's last arrival, which keeps it in order.
	arrives []timebase.Local
	sent    uint64
	// slowest is the longest that a correct node's message took.
	slowest time.Duration
}

type player struct {
	game     *game
	self     int
	node     *Node
	rate     float64
	deadline time.Duration
	beats    []time.Duration
}

func allLevels(l *Level) []*Level {
	if l.Faults == 0 {
		return []*Level{l}
	}
	return slices.Concat([]*Level{l}, allLevels(l.Blocks[0].Level), allLevels(l.Blocks[1].Level))
}

func newGame(tb testing.TB, plan *Plan, p *plot) *game {
	n := plan.Top.Nodes
	g := &game{plan: plan, plot: p, levels: allLevels(plan.Top), players: make([]*player, n), arrives: make([]timebase.Local, n*n)}
	for _, self := range p.order[plan.Top.Faults:] {
		seat, drift := &p.seats[self], plan.Params.DriftPPM*1e-6
		c := &player{game: g, self: self, rate: 1 - drift}
		if seat.fast {
			c.rate = 1 + drift
		}
		var err error
		if c.node, err = New(plan, self, c, nil, nil, 0); err == nil && seat.garbage != 0 {
			err = scramble.Garbage{Rand: rand.New(rand.NewPCG(seat.garbage, 0)), Span: plan.Bound}.Fill(c.node)
		}
		if err != nil {
			tb.Fatal(err)
		}
		seat.wind(c.node)
		g.players[self] = c
	}
	return g
}

func (c *player) local() timebase.Local { return timebase.Local(float64(c.game.now) * c.rate) }

func (c *player) advance() {
	deadline := time.Duration(math.Ceil(float64(c.node.Advance(c.local())) / c.rate))
	c.deadline = max(deadline, c.game.now+1)
}

func (c *player) Beat(timebase.Local) { c.beats = append(c.beats, c.game.now) }

func (c *player) Send(to int, message []byte) {
	g := c.game
	if g.players[to] == nil {
		g.overhear(c.self, to, message)
		return
	}
	last := &g.arrives[c.self*len(g.players)+to]
	*last = max(*last, timebase.Local(g.now+g.delay(c.self, to)))
	g.slowest = max(g.slowest, time.Duration(*last)-g.now)
	g.post(time.Duration(*last), c.self, to, message)
}

func (g *game) post(at time.Duration, from, to int, message []byte) {
	place := sort.Search(len(g.flying), func(i int) bool { return g.flying[i].at > timebase.Local(at) })
	g.flying = slices.Insert(g.flying, place, letter{timebase.Local(at), from, to, slices.Clone(message)})
}

// establishing beats in a row are a cluster in step. Garbage can make one or two.
const establishing = 3

// play returns when the cluster found step, or the time of giving up, which is
// past the bound. It ends at the first steady beats, unless it is to see whether they last.
func (g *game) play(toTheEnd bool) time.Duration {
	end := g.plan.Bound + (establishing+1)*g.plan.PeriodMax
	for next := time.Duration(0); next < end; next += lookEvery {
		g.runTo(next)
		if since, beats := g.inStep(); beats >= establishing && (!toTheEnd || next+lookEvery >= end) {
			return since
		}
		g.look()
	}
	return end
}

func (g *game) runTo(end time.Duration) {
	for {
		at, next := end, (*player)(nil)
		for _, c := range g.players {
			if c != nil && c.deadline < at {
				at, next = c.deadline, c
			}
		}
		if len(g.flying) > 0 && time.Duration(g.flying[0].at) < at {
			l := g.flying[0]
			g.flying, g.now, next = g.flying[1:], time.Duration(l.at), g.players[l.to]
			next.node.Receive(next.local(), l.from, l.message)
		} else if g.now = at; next == nil {
			return
		}
		next.advance()
	}
}

// inStep counts the latest beats that kept the plan's promises, and says when
// the first of them was complete. A beat that may still be under way is left out.
func (g *game) inStep() (since time.Duration, beats int) {
	for before := g.now - g.plan.Skew; ; beats++ {
		first, last := time.Duration(math.MaxInt64), time.Duration(-1)
		for _, c := range g.players {
			if c == nil {
				continue
			}
			i, _ := slices.BinarySearch(c.beats, before)
			if i == 0 {
				return since, beats
			}
			at := c.beats[i-1]
			if beats == 0 && before-at > g.plan.PeriodMax ||
				beats > 0 && (c.beats[i]-at < g.plan.PeriodMin || c.beats[i]-at > g.plan.PeriodMax) {
				return since, beats
			}
			first, last = min(first, at), max(last, at)
		}
		switch {
		case last-first <= g.plan.Skew:
			since, before = last, first
		case beats == 0 && last >= g.now-2*g.plan.Skew:
			before, beats = g.now-2*g.plan.Skew, -1
		default:
			return since, beats
		}
	}
}
