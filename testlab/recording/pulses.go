package recording

import (
	"fmt"
	"math"
	"time"
)

// furthestPulse keeps each pulse with its own second.
const furthestPulse = 100 * time.Millisecond

// Pulses is the errors of a receiver's pulses, less their mean: that is its cable's.
type Pulses struct {
	series
	mean float64 // from the first row's value
}

// ReadPulses reads the column phase_ns, and t_s if it is there.
func ReadPulses(path string) (*Pulses, error) { return load(path, parsePulses) }

func parsePulses(name, text string) (*Pulses, error) {
	t, err := openTable(name, text, "phase_ns")
	if err != nil {
		return nil, err
	}
	p := new(Pulses)
	err = p.read(t, "phase_ns", func(row int) error {
		away := p.values[row] - p.values[0]
		if math.Abs(away) > float64(furthestPulse) {
			return fmt.Errorf("phase_ns is %v, over %v from the first row; cut the recording at this jump", p.values[row], furthestPulse)
		}
		p.mean += (away - p.mean) / float64(row+1)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return p, nil
}

// Late returns how late the pulse is that is due at a time, counted from the first row.
func (p *Pulses) Late(at time.Duration) time.Duration {
	return time.Duration(math.Round(p.values[p.row(at)] - p.values[0] - p.mean))
}
