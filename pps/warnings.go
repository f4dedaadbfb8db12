package pps

import (
	"sync/atomic"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// topic is something that can be wrong. Each has at most one warning.
type topic int

const (
	aboutReading topic = iota
	aboutSteering
	aboutStepping
	aboutDisabling
	aboutOutput
	aboutEdge
	aboutInput
	aboutWatching
	aboutStrayEdges
	aboutFault
	aboutReset
	aboutOtherProgram
	topics
)

// mentionLasts is how long a passing event stays among the warnings.
const mentionLasts = time.Minute

// warnings is written by the clock's goroutine and read by any.
type warnings struct {
	text  [topics]atomic.Pointer[string]
	until [topics]timebase.Local // 0 while the cause lasts
}

// report sets a topic's warning, or clears it if err is nil.
func (w *warnings) report(about topic, err error) {
	if err == nil {
		w.text[about].Store(nil)
		return
	}
	if old := w.text[about].Load(); old == nil || *old != err.Error() {
		w.text[about].Store(new(err.Error()))
	}
}

// mention sets a warning that goes away by itself.
func (w *warnings) mention(about topic, now timebase.Local, text string) {
	w.text[about].Store(&text)
	w.until[about] = now.Add(mentionLasts)
}

func (w *warnings) expire(now timebase.Local) {
	for about, until := range w.until {
		if until != 0 && now > until {
			w.text[about].Store(nil)
			w.until[about] = 0
		}
	}
}

func (w *warnings) list() (lines []string) {
	for about := range w.text {
		if text := w.text[about].Load(); text != nil {
			lines = append(lines, *text)
		}
	}
	return lines
}
