package engine

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/device"
)

// peerEventInterval limits the events that a peer can cause at will, which
// would otherwise crowd the others out of the ring. Status counts them all.
const peerEventInterval = time.Second

// output is the Loop as its machine sees it.
type output Loop

func (o *output) Frame(_ int, frame []byte, id uint32) { o.opts.Link.Send(frame, id) }

// Command drops a command if the clock is stuck. The core repeats what it still wants.
func (o *output) Command(command device.Command) {
	o.commands.push(command)
	o.commanded = true
}

func (o *output) Event(event core.Event) {
	if event.Kind == core.DelayBroken || event.Kind == core.Mismatch || event.Kind == core.OlderBeat {
		last := &o.peerEventAt[event.Peer][0]
		if event.Kind != core.DelayBroken {
			last = &o.peerEventAt[event.Peer][1]
		}
		if *last != 0 && last.Within(peerEventInterval, event.At) {
			return
		}
		*last = event.At
	}
	if !o.events.push(event) {
		o.lostEvents++
	}
	o.happened = true
}
