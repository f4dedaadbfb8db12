package sim

import (
	"time"

	"github.com/pulseapp/pulseapp/testlab/recording"
)

// replay is the part of a PHC's rate that comes from a recording.
type replay struct {
	recording *recording.Clock
	from      time.Duration // the time in it at which the run starts
	gain      float64
}

// follow takes the recording's mean rate up to its next row, or for as long as
// from one poll to the next. So the phase is exact at every row.
func (c *clock) follow() {
	r := &c.replay
	at := r.from + c.now
	span := min(r.recording.RowAfter(at)-at, pollInterval)
	if span <= 0 {
		return // the run ends here too
	}
	r.gain = (r.recording.Gained(at+span) - r.recording.Gained(at)) / float64(span)
	if c.turn(0); !c.hardware {
		c.node.cpu = c.node.cpu.turn(c.now, c.gain+r.gain)
	}
	c.queue.push(event{at: c.now + span, kind: followTrace, node: c.node.number})
}
