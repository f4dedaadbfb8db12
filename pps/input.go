package pps

import (
	"fmt"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
)

const (
	// pulseTimeout is how long the input may give no pulse before a warning.
	pulseTimeout = 5 * time.Second
	// An edge is stale once it is older than this. The slowest driver hands
	// edges over four times a second.
	staleAfter = 1500 * time.Millisecond
	// An edge may be this much later than the reading that it is judged against.
	freshMargin = 250 * time.Millisecond
	// maxEvents bounds the work of one poll, whatever signal is on the pin.
	maxEvents = 256
)

// input turns the stamps of one pin into reference pulses.
type input struct {
	clock    phc.Clock
	settings device.Reference
	warnings *warnings
	// What can be wrong is worded once, so that polling does not allocate.
	errSilent, errIrregular, errAmbiguous error

	listening bool
	filter    filter
	// Edges count from eraStart on, once hasEra is set.
	hasEra   bool
	eraStart timebase.PHC
	// When the last new edge and the last pulse came, or the wait for them began.
	lastEdge, lastPulse timebase.Local
}

func newInput(clock phc.Clock, settings device.Reference, w *warnings) (*input, error) {
	opened, err := clock.Listen(settings.Pin)
	if err != nil {
		return nil, err
	}
	pins, err := clock.Pins()
	if err != nil {
		return nil, err
	}
	var others []string
	for _, pin := range pins {
		if pin.Index != opened.Pin.Index {
			others = append(others, pin.Name)
		}
	}
	advice := "check the cable and the receiver's fix"
	if len(others) > 0 {
		advice += ", or set the reference pin if the cable is on one of " + strings.Join(others, ", ")
	}
	where := clock.Info().Name + ": pin " + opened.Pin.Name
	return &input{
		clock: clock, settings: settings, warnings: w,
		errSilent:    fmt.Errorf("%s gets no reference pulse; %s", where, advice),
		errIrregular: fmt.Errorf("%s gets edges, but not one pulse a second; set the receiver to 1 Hz, and look at the signal with pulseapp pins watch", where),
		errAmbiguous: fmt.Errorf("%s stamps both edges of a pulse about 500ms wide, and cannot tell which is the leading one; set the receiver's pulse width to 100ms", where),
		listening:    true,
		filter:       filter{risingOnly: opened.RisingOnly},
	}, nil
}

// forget drops what was stamped before the clock moved.
func (in *input) forget() {
	in.hasEra, in.filter.count = false, 0
	for range maxEvents {
		if _, ok := in.clock.Event(); !ok {
			return
		}
	}
}

// poll returns the latest pulse since the last call. The clock reads now.
func (in *input) poll(local timebase.Local, now timebase.PHC) (pulse timebase.PHC, found bool) {
	if !in.listening {
		_, err := in.clock.Listen(in.settings.Pin)
		in.warnings.report(aboutInput, err)
		if in.listening = err == nil; err != nil {
			return 0, false
		}
	}
	if !in.hasEra {
		in.hasEra, in.eraStart, in.lastEdge, in.lastPulse = true, now, local, local
	}
	var problem error
	for range maxEvents {
		at, ok := in.clock.Event()
		if !ok {
			break
		}
		if age := time.Duration(now - at); at < in.eraStart || age > staleAfter || age < -freshMargin {
			continue
		}
		in.lastEdge = local
		switch start, verdict := in.filter.add(at); verdict {
		case leading:
			pulse, found, in.lastPulse = start-timebase.PHC(in.settings.CableDelay), true, local
		case ambiguous:
			problem, in.lastPulse = in.errAmbiguous, local
		}
	}
	switch {
	case found:
		in.warnings.report(aboutInput, nil)
	case problem != nil:
		in.warnings.report(aboutInput, problem)
	case local.Sub(in.lastEdge) > pulseTimeout:
		in.warnings.report(aboutInput, in.errSilent)
	case local.Sub(in.lastPulse) > pulseTimeout && in.lastEdge == local:
		in.warnings.report(aboutInput, in.errIrregular)
	}
	return pulse, found
}
