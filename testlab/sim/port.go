package sim

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// burstShape is that of Pareto's law: most bursts are short, and a few very long.
const burstShape = 1.5

// port is the switch's queue towards one node.
type port struct {
	scenario.Queue
	// The bursts have a source of their own, so that a seed gives the same ones
	// whatever the nodes send.
	random, weather *rand.Rand
	changes         []scenario.Event // of the load; the last that has not ended holds
	// The burst that is under way, or else the next.
	burstFrom, burstUntil time.Duration
}

func (w *world) openPorts() {
	w.ports = make([]port, len(w.nodes))
	for i := range w.ports {
		w.ports[i] = port{
			Queue: w.scenario.Port(i), random: w.random, weather: rand.New(rand.NewPCG(w.scenario.Seed, 0xb0057+uint64(i))),
			burstFrom: w.now, burstUntil: w.now,
		}
	}
}

// wait draws the time that a frame spends behind others.
func (p *port) wait(now time.Duration) time.Duration {
	load := p.load(now)
	if load == 0 {
		return 0
	}
	var bytes float64
	for p.random.Float64() < load {
		size := p.FrameBytes[0]
		if len(p.FrameBytes) > 1 {
			size = p.FrameBytes[p.random.IntN(len(p.FrameBytes))]
		}
		bytes += p.random.Float64() * float64(size)
	}
	return time.Duration(bytes * 8000 / p.SpeedMbps)
}

// load must be asked in the order of time.
func (p *port) load(now time.Duration) float64 {
	load := p.Load
	for last := len(p.changes) - 1; last >= 0; last-- {
		if e := &p.changes[last]; e.For == 0 || now < e.At+e.For {
			load = e.Load
			break
		}
		p.changes = p.changes[:last]
	}
	if p.Bursts.Load > 0 && p.bursting(now) {
		return max(load, p.Bursts.Load)
	}
	return load
}

func (p *port) bursting(now time.Duration) bool {
	for b := &p.Bursts; now >= p.burstUntil; {
		p.burstFrom = p.burstUntil + time.Duration(p.weather.ExpFloat64()*float64(b.Gap))
		length := float64(b.Shortest) * math.Pow(1-p.weather.Float64(), -1/burstShape)
		p.burstUntil = p.burstFrom + time.Duration(min(length, float64(b.Longest)))
	}
	return now >= p.burstFrom
}
