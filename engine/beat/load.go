package beat

import (
	"fmt"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// What a node is assumed to have.
const (
	linkBitsPerSecond = 1e9
	maxBufferBytes    = 64 << 20
)

// signalsPerBurst is more than a level's machines send one peer at one instant.
const signalsPerBurst = 8

// load is the most that a level and those below it ask of one node.
type load struct {
	burst   int     // bytes to one peer at one instant
	fanOut  int     // bytes to all peers at one instant
	buffers int     // bytes of memory
	perD    float64 // bytes to one peer in each d, on average
}

func (v *solution) load(s *solver) load {
	l := v.level
	if l.Faults == 0 {
		const leadAndAnswer = 2 * signalSize
		perD := leadAndAnswer * float64(s.params.MaxDelay) / float64(l.X)
		return load{burst: leadAndAnswer, fanOut: leadAndAnswer * l.Nodes, perD: perD}
	}
	burst, buffers := signalsPerBurst*signalSize, 0
	perRun := (l.Rounds + 1 + signalsPerBurst) * signalSize
	for _, routine := range v.routines {
		headers := encodedSize(routine.MaxMessage) - routine.MaxMessage
		burst += routine.MaxMessage + headers
		buffers += 2 * l.Nodes * routine.MaxMessage
		// Only full fragments can add headers beyond one a round.
		perRun += routine.BytesPerRun + routine.Rounds*roundHeader
		if routine.MaxMessage > maxWhole {
			perRun += (routine.Rounds + routine.BytesPerRun/fragmentSize) * fragmentHeader
		}
	}
	a, b := v.blocks[0].load(s), v.blocks[1].load(s)
	return load{
		burst:   burst + max(a.burst, b.burst),
		fanOut:  burst*(l.Nodes-1) + max(a.fanOut, b.fanOut),
		buffers: buffers + max(a.buffers, b.buffers),
		perD:    float64(perRun)/v.periodMin + max(a.perD, b.perD),
	}
}

// fits refuses a cluster whose long messages cannot be held, or sent in time.
// The link sends them twice, and half of d is left for everything else.
func (l load) fits(p Params) error {
	if l.buffers > maxBufferBytes {
		return fmt.Errorf("%s with %d nodes needs %d MB of buffers on each, and the limit is %d MB; use phase-king, or fewer nodes",
			p.Consensus, p.Nodes, l.buffers>>20, maxBufferBytes>>20)
	}
	needed := time.Duration(2 * 2 * 8 * float64(l.fanOut) / linkBitsPerSecond * float64(time.Second))
	if l.burst > frame.MaxMessage && needed > p.MaxDelay {
		return fmt.Errorf("%s with %d nodes sends %d kB from each in one round, which at 1 Gbit/s needs a max delay of %v, not %v; "+
			"raise it, or use phase-king", p.Consensus, p.Nodes, l.fanOut/1000, (needed + time.Microsecond).Truncate(time.Microsecond), p.MaxDelay)
	}
	return nil
}
