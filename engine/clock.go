package engine

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
)

// Clock is the clock and its pins. Its calls may block.
type Clock interface {
	Do(device.Command) device.Report
	Poll() device.Report
}

// pollInterval leaves a margin under device.ReportInterval for a late wake-up.
const pollInterval = device.ReportInterval * 4 / 5

// serveClock carries out commands, and reads the clock when there are none.
func (l *Loop) serveClock() {
	l.tell(l.opts.Clock.Poll(), true)
	for due := time.Now().Add(pollInterval); !l.stopping.Load(); l.wakeClock.wait(max(time.Until(due), 0)) {
		for command := (device.Command{}); !l.stopping.Load() && l.commands.pop(&command); {
			l.tell(l.opts.Clock.Do(command), command.Action != device.Steer)
			due = time.Now().Add(pollInterval)
		}
		if !time.Now().Before(due) {
			l.tell(l.opts.Clock.Poll(), false)
			due = time.Now().Add(pollInterval)
		}
	}
}

// tell hands a report to the loop. One that is not urgent waits for the loop's
// next turn, since a wake-up costs more than all the rest.
func (l *Loop) tell(report device.Report, urgent bool) {
	l.reports.push(report)
	if urgent {
		l.wake.signal()
	}
}
