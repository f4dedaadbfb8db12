package recording

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

const (
	closestRows = time.Millisecond
	longest     = 10 * 365 * 24 * time.Hour
)

// ErrTooShort is in the error for a recording that ends before its run does.
var ErrTooShort = errors.New("the recording is too short")

// series is one column through time. It has at least two rows, the first at 0.
type series struct {
	name   string
	last   int // the line of the last row
	times  []time.Duration
	values []float64
}

// read takes one row a second, or the times in t_s. check sees each row as it is added.
func (s *series) read(t *table, column string, check func(row int) error) error {
	columns := []string{column}
	if t.has("t_s") {
		columns = append(columns, "t_s")
	}
	var first, previous float64
	err := t.each(columns, func(values []float64) error {
		row := len(s.times)
		seconds := float64(row)
		if len(values) > 1 {
			seconds = values[1]
		}
		switch {
		case row == 0:
			first = seconds
		case seconds-previous < 0.99*closestRows.Seconds():
			return fmt.Errorf("t_s is %v after %v; it must increase from row to row, by at least %v", seconds, previous, closestRows)
		case seconds-first > longest.Seconds():
			return fmt.Errorf("t_s is %v, over ten years after the first row; give it in seconds", seconds)
		}
		previous = seconds
		s.times, s.values = append(s.times, time.Duration(math.Round((seconds-first)*1e9))), append(s.values, values[0])
		return check(row)
	})
	if s.name, s.last = t.name, t.line; err == nil && len(s.times) < 2 {
		return t.errorAt(t.line, fmt.Errorf("%w: it has only one row", ErrTooShort))
	}
	return err
}

// Length returns the time from the first row to the last.
func (s *series) Length() time.Duration { return s.times[len(s.times)-1] }

// Covers refuses a run that would go on to a time after the last row.
func (s *series) Covers(end time.Duration) error {
	if end <= s.Length() {
		return nil
	}
	return fmt.Errorf("%s:%d: %w: its %d rows cover %v, and the run needs %v; give the run a shorter duration, or use a longer recording",
		s.name, s.last, ErrTooShort, len(s.times), s.Length(), end)
}

// row returns the last row that is not after a time, or else the first.
func (s *series) row(at time.Duration) int {
	after, _ := slices.BinarySearch(s.times, at+1)
	return max(0, after-1)
}
