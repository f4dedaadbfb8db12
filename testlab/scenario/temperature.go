package scenario

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"
)

const (
	// cycleLag is how far each node's cooling cycle follows the last node's, in radians.
	cycleLag = 0.5
	hottest  = 100 // °C from the start, either way
)

// Temperature is the cooling cycle that all nodes share. The zero value is a steady room.
type Temperature struct {
	Amplitude float64 // °C either way
	Period    time.Duration
}

// Climate is one node's temperature through a run.
type Climate struct {
	cycle Temperature
	lag   float64
	steps []Event
}

// Climate returns what the cooling cycle and the Heat events do to a node.
func (s *Scenario) Climate(node int) Climate {
	c := Climate{cycle: s.Temperature, lag: cycleLag * float64(node)}
	for _, e := range s.Timeline {
		if e.Action == Heat && (len(e.Nodes) == 0 || slices.Contains(e.Nodes, node)) {
			c.steps = append(c.steps, e)
		}
	}
	return c
}

// At returns the temperature at a time of the run, in °C above that at which the
// oscillator has its stated drift.
func (c Climate) At(at time.Duration) float64 {
	degrees := c.stepped(at)
	if c.cycle.Amplitude != 0 {
		degrees += c.cycle.Amplitude * math.Sin(2*math.Pi*float64(at)/float64(c.cycle.Period)-c.lag)
	}
	return degrees
}

func (c Climate) stepped(at time.Duration) (degrees float64) {
	for i := range c.steps {
		if e := &c.steps[i]; at > e.At {
			degrees += e.Degrees * min(1, float64(at-e.At)/float64(e.Over))
		}
	}
	return degrees
}

// SwingPPM returns how far the climate can take an oscillator from its drift.
func (c Climate) SwingPPM(m Model) float64 { return math.Abs(m.SlopePPB) * c.furthest() / 1000 }

// furthest bounds At, either way.
func (c Climate) furthest() (degrees float64) {
	for _, e := range c.steps {
		degrees = max(degrees, math.Abs(c.stepped(e.At)), math.Abs(c.stepped(e.At+e.Over)))
	}
	return degrees + c.cycle.Amplitude
}

// checkTemperature needs a valid timeline.
func (s *Scenario) checkTemperature() error {
	const mostSteps = 500 // each is looked at on every poll
	t := s.Temperature
	err := within("the temperature's amplitude", 0, hottest, t.Amplitude)
	if t.Amplitude != 0 {
		err = cmp.Or(err, within("the temperature's period", time.Second, longestRun, t.Period))
	}
	for node := 0; node < s.Nodes && err == nil; node++ {
		if c := s.Climate(node); len(c.steps) > mostSteps {
			err = fmt.Errorf("node %d has over %d heat events; use [temperature] for a cycle", node, mostSteps)
		} else if c.furthest() > hottest {
			err = fmt.Errorf("node %d's temperature moves by %.4g °C; keep it within %d", node, c.furthest(), hottest)
		}
	}
	return err
}
