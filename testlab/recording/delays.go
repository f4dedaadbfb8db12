package recording

import (
	"fmt"
	"math"
	"time"
)

// Delays is the one-way delays of successive frames. There is at least one.
type Delays struct{ rows []time.Duration }

// ReadDelays reads the column delay_ns.
func ReadDelays(path string) (*Delays, error) { return load(path, parseDelays) }

func parseDelays(name, text string) (*Delays, error) {
	t, err := openTable(name, text, "delay_ns")
	if err != nil {
		return nil, err
	}
	if len(t.header) == 1 {
		t.numbers.usual = '.' // 16,140 is likelier to be 16 µs than 16 ns
	}
	d := new(Delays)
	err = t.each([]string{"delay_ns"}, func(values []float64) error {
		if values[0] < 0 || values[0] > float64(time.Hour) {
			return fmt.Errorf("delay_ns is %v; a delay cannot be negative, or over an hour", values[0])
		}
		d.rows = append(d.rows, time.Duration(math.Round(values[0])))
		return nil
	})
	if err != nil {
		return nil, err
	}
	return d, nil
}

// Len returns the number of rows.
func (d *Delays) Len() int { return len(d.rows) }

// Row returns a delay. The rows loop.
func (d *Delays) Row(i int) time.Duration { return d.rows[i%len(d.rows)] }
