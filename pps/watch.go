package pps

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
)

const (
	// The kernel's queue holds both edges of 64 periods. After half as many with
	// no look at it, a stamp that is missing says nothing about the pin.
	neglectedPeriods = 32
	// A stopped pin may settle, and its last stamps come in, for this long.
	settling = time.Second
)

// watch checks the output on the input that a jumper brings it back to. Its
// verdict on a wrong edge is final, since each new try would put out another.
type watch struct {
	clock    phc.Watcher
	settings device.Watch
	warnings *warnings
	where    string
	stray    string // worded once, so that polling does not allocate

	listening, running, failed bool
	onlyMissing                bool // it failed with no edge out of place
	train                      train
	// When the stamps were last read, and when the output was last stopped.
	polled, stopped timebase.Local
	edges           atomic.Uint64
}

func newWatch(clock phc.Clock, o device.Output, warnings *warnings) (*watch, error) {
	watcher, ok := clock.(phc.Watcher)
	if !ok {
		return nil, fmt.Errorf("%s: a watch pin is %w; leave it out", clock.Info().Name, phc.ErrUnsupported)
	}
	input, err := watcher.Watch(o.Watch.Pin)
	if err != nil {
		return nil, err
	}
	where := clock.Info().Name + ": watch pin " + input.Pin.Name
	return &watch{
		clock: watcher, settings: o.Watch, warnings: warnings, where: where, listening: true,
		stray: where + " gets edges while the output is stopped; unplug the equipment, and look with pulseapp selftest",
		train: train{period: Signal(o).Period, limit: o.Watch.Tolerance(), risingOnly: input.RisingOnly},
	}, nil
}

// ready reports whether the output may start, and drops the stamps from before.
func (w *watch) ready() bool {
	if w.failed || !w.listen() {
		return false
	}
	w.drain()
	return true
}

// listen starts the input again after a reset.
func (w *watch) listen() bool {
	if !w.listening {
		_, err := w.clock.Watch(w.settings.Pin)
		w.warnings.report(aboutWatching, err)
		w.listening = err == nil
	}
	return w.listening
}

func (w *watch) drain() (found bool) {
	for range maxEvents {
		if _, ok := w.clock.Returned(); !ok {
			break
		}
		found = true
	}
	return found
}

// expect is told of the first rising edge of an output that was just armed.
func (w *watch) expect(now timebase.Local, first timebase.PHC) {
	w.running, w.polled = true, now
	w.train.begin(first + timebase.PHC(w.settings.Delay))
}

// reset is told that the clock was reset, which stops its inputs, and explains
// edges that went missing before that could be seen.
func (w *watch) reset() {
	if w.listening = false; w.onlyMissing {
		w.failed, w.onlyMissing = false, false
		w.warnings.report(aboutFault, nil)
	}
}

// rest is told that the output was stopped.
func (w *watch) rest(now timebase.Local) { w.running, w.stopped = false, now }

// poll reads the stamps, and reports whether the output must stop. The clock reads now.
func (w *watch) poll(local timebase.Local, now timebase.PHC) (stop bool) {
	previous := w.polled
	w.polled = local
	if !w.running {
		if w.listen() && w.drain() && w.stopped != 0 && previous.Sub(w.stopped) > settling {
			w.warnings.mention(aboutStrayEdges, local, w.stray)
		}
		return false
	}
	neglected := local.Sub(previous) > neglectedPeriods*w.train.period
	if neglected {
		w.drain()
		w.train.resume(now)
	}
	var fault string
	for range maxEvents {
		at, ok := w.clock.Returned()
		if !ok {
			break
		}
		before := w.train.last
		if fault = w.train.add(at); fault != "" {
			break
		}
		if w.train.last != before {
			w.edges.Add(1)
		}
	}
	if fault == "" {
		fault = w.train.missing(now)
		w.onlyMissing = fault != ""
	}
	if w.failed = fault != ""; w.failed {
		w.warnings.report(aboutFault, fmt.Errorf("%s: %s, so the output is stopped until a restart; stop the node, and look with pulseapp selftest", w.where, fault))
	}
	return w.failed
}
