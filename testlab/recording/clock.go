package recording

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// fastestPPB is far beyond any oscillator, and short of what a clock can be steered by.
const fastestPPB = 1e6

// Clock is an oscillator's frequency or phase, linear between its rows. Times
// count from the first row.
type Clock struct {
	series
	// gained is the integral of a frequency at each row, in ns. It is nil for a phase.
	gained   []float64
	swingPPB float64
}

// ReadClock reads the column frequency_ppb or phase_ns, and t_s if it is there.
func ReadClock(path string) (*Clock, error) { return load(path, parseClock) }

func parseClock(name, text string) (*Clock, error) {
	t, err := openTable(name, text, "frequency_ppb", "phase_ns")
	c := new(Clock)
	switch {
	case err != nil:
	case t.has("frequency_ppb") && t.has("phase_ns"):
		err = t.errorAt(t.line, errors.New("there is both a frequency_ppb and a phase_ns; remove or rename one"))
	case t.has("phase_ns"):
		err = c.read(t, "phase_ns", c.addPhase)
	default:
		err = c.read(t, "frequency_ppb", c.addFrequency)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Clock) addPhase(row int) error {
	if row == 0 {
		return nil
	}
	step, span := c.values[row]-c.values[row-1], c.times[row]-c.times[row-1]
	if c.swingPPB = max(c.swingPPB, math.Abs(step)/span.Seconds()); c.swingPPB > fastestPPB {
		return fmt.Errorf("phase_ns moves by %.6g in %v, which is over %v ppm; cut the recording at this jump", step, span, fastestPPB/1000)
	}
	return nil
}

func (c *Clock) addFrequency(row int) error {
	if c.swingPPB = max(c.swingPPB, math.Abs(c.values[row])); c.swingPPB > fastestPPB {
		return fmt.Errorf("frequency_ppb is %v, which is over %v ppm; give the distance from the nominal frequency", c.values[row], fastestPPB/1000)
	}
	var gained float64
	if row > 0 {
		gained = c.gained[row-1] + (c.values[row-1]+c.values[row])/2*(c.times[row]-c.times[row-1]).Seconds()
	}
	c.gained = append(c.gained, gained)
	return nil
}

// SwingPPB returns the largest frequency in the recording, of either sign.
func (c *Clock) SwingPPB() float64 { return c.swingPPB }

// Gained returns how many nanoseconds the clock has gained by a time.
func (c *Clock) Gained(at time.Duration) float64 {
	at = max(0, min(at, c.Length()))
	i := min(c.row(at), len(c.times)-2)
	since := at - c.times[i]
	change := (c.values[i+1] - c.values[i]) * float64(since) / float64(c.times[i+1]-c.times[i])
	if c.gained == nil {
		return c.values[i] - c.values[0] + change
	}
	return c.gained[i] + (c.values[i]+change/2)*since.Seconds()
}

// RowAt returns the time of the last row that is not after a time.
func (c *Clock) RowAt(at time.Duration) time.Duration { return c.times[c.row(at)] }

// RowAfter returns the time of the first row after a time, or else of the last.
func (c *Clock) RowAfter(at time.Duration) time.Duration {
	return c.times[min(c.row(at)+1, len(c.times)-1)]
}
