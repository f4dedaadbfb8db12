// Package pins is the bench work of wiring a clock: a test signal, and a
// printout of input edges. It never steps or steers the clock.
package pins

import (
	"context"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
)

const (
	pollInterval = 50 * time.Millisecond
	// edgesPerPoll keeps a fast signal from starving the check for the end.
	edgesPerPoll = 128
)

// Test says what to do with the pins.
type Test struct {
	Output   *phc.Output // nil drives nothing
	InputPin *string     // nil watches nothing; empty picks a pin
}

// List prints a clock's pins for people.
func List(w io.Writer, s phc.Survey) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if len(s.Pins) == 0 {
		fmt.Fprintf(table, "%s (%s) has no pins.\n", s.Name, s.Driver)
		return table.Flush()
	}
	fmt.Fprintf(table, "%s (%s) makes %s.\n\nPIN\tNAME\tFUNCTION\tCHANNEL\n", s.Name, s.Driver, s.Signals)
	for _, pin := range s.Pins {
		fmt.Fprintf(table, "%d\t%s\t%s\t%d\n", pin.Index, pin.Name, pin.Function, pin.Channel)
	}
	return table.Flush()
}

// Run carries a test out until ctx ends, and leaves no output running. It is an
// error if a watched pin had no edge.
func Run(ctx context.Context, w io.Writer, clock phc.Clock, test Test) (err error) {
	var input phc.Input
	if test.InputPin != nil {
		// The input comes first, so that the output cannot pick its pin.
		if input, err = clock.Listen(*test.InputPin); err != nil {
			return err
		}
	}
	if test.Output != nil {
		defer func() { err = errors.Join(err, clock.Silence()) }()
		if err := drive(w, clock, *test.Output); err != nil {
			return err
		}
	}
	if test.InputPin == nil {
		<-ctx.Done()
		return nil
	}
	return watch(ctx, w, clock, input)
}

func drive(w io.Writer, clock phc.Clock, signal phc.Output) error {
	if err := clock.Silence(); err != nil {
		return err
	}
	pin, err := clock.SetOutput(signal)
	if err != nil {
		return err
	}
	first, err := clock.Arm()
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "Driving pin %s of %s with a period of %v, from %s on its own clock. This is not the agreed time.\n",
		pin.Name, clock.Info().Name, signal.Period, seconds(first))
	return err
}

func watch(ctx context.Context, w io.Writer, clock phc.Clock, input phc.Input) error {
	kind := "edges, which may be rising or falling,"
	if input.RisingOnly {
		kind = "rising edges"
	}
	const row = "%-20s  %15s  %15s\n"
	fmt.Fprintf(w, "Watching %s on pin %s of %s.\n"+row, kind, input.Pin.Name, clock.Info().Name, "CLOCK", "OFF THE SECOND", "SINCE THE LAST")
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	var last timebase.PHC
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
		for range edgesPerPoll {
			at, ok := clock.Event()
			if !ok {
				break
			}
			gap := ""
			if last != 0 {
				gap = time.Duration(at - last).String()
			}
			last = at
			if _, err := fmt.Fprintf(w, row, seconds(at), time.Duration(at)-time.Duration(at).Round(time.Second), gap); err != nil {
				return err
			}
		}
	}
	if last == 0 {
		return fmt.Errorf("%s: no edge came on pin %s; check the cable, or try another pin from pulseapp pins list", clock.Info().Name, input.Pin.Name)
	}
	return nil
}

func seconds(t timebase.PHC) string { return fmt.Sprintf("%d.%09d", t/1e9, t%1e9) }
