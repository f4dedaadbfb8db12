package scenario

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/recording"
)

// Model is how one oscillator's frequency moves about its drift.
type Model struct {
	// Oscillator is what the cluster is told of it.
	Oscillator timekeeper.Oscillator
	WanderPPB  float64 // its random walk, per √s
	SlopePPB   float64 // its change per °C
}

// The rubidium's figures are assumed: a tenth of the OCXO's, which makes its
// slope 3e-10 across a range of 60 °C.
var models = [...]Model{
	{Oscillator: timekeeper.Crystal, WanderPPB: 1, SlopePPB: 500},
	{Oscillator: timekeeper.TCXO, WanderPPB: 0.1, SlopePPB: 10},
	{Oscillator: timekeeper.OCXO, WanderPPB: 0.001, SlopePPB: 0.05},
	{Oscillator: timekeeper.Rubidium, WanderPPB: 0.0001, SlopePPB: 0.005},
}

// ModelOf returns the model of a kind of oscillator, with its steepest slope.
func ModelOf(kind timekeeper.Oscillator) Model { return models[min(int(kind), len(models)-1)] }

// Use gives a model to every clock that has none of its own.
func (c *Clocks) Use(m Model) {
	c.Oscillator, c.WanderPPB, c.SlopePPB = m.Oscillator, m.WanderPPB, m.SlopePPB
}

func (c *Clocks) shared() Model {
	return Model{Oscillator: c.Oscillator, WanderPPB: c.WanderPPB, SlopePPB: c.SlopePPB}
}

// spread gives node 0 all of a model's slope, and the last node a fifth.
func (s *Scenario) spread(m Model, node int) Model {
	m.SlopePPB *= 1 - 0.8*float64(node)/float64(max(1, s.Nodes-1))
	return m
}

// Model returns the model of a node's PHC.
func (s *Scenario) Model(node int) Model {
	if i := slices.IndexFunc(s.Clocks.Each, func(c Clock) bool { return c.Node == node && c.Model != nil }); i >= 0 {
		return *s.Clocks.Each[i].Model
	}
	return s.spread(s.Clocks.shared(), node)
}

// CPUModel returns the model of a node's CPU clock, where that is not its PHC. It
// is a crystal: one like the PHC's, if that is a modelled crystal too.
func (s *Scenario) CPUModel(node int) Model {
	if m := s.Model(node); m.Oscillator == timekeeper.Crystal && s.Trace(node) == nil {
		return m
	}
	return s.spread(ModelOf(timekeeper.Crystal), node)
}

// Oscillators returns each node's kind, or nil if all are crystals.
func (s *Scenario) Oscillators() []timekeeper.Oscillator {
	kinds := make([]timekeeper.Oscillator, s.Nodes)
	for node := range kinds {
		kinds[node] = s.Model(node).Oscillator
	}
	if slices.Max(kinds) == timekeeper.Crystal {
		return nil
	}
	return kinds
}

// SwingPPM returns how far temperature and a recording can take a node's PHC from its drift.
func (s *Scenario) SwingPPM(node int) float64 {
	swing := s.Climate(node).SwingPPM(s.Model(node))
	if trace := s.Trace(node); trace != nil {
		swing += trace.SwingPPB() / 1000
	}
	return swing
}

func (m Model) check() error {
	if int(m.Oscillator) >= len(models) {
		return fmt.Errorf("unknown oscillator %d", m.Oscillator)
	}
	return cmp.Or(within("wander_ppb", 0, 1e4, m.WanderPPB), within("slope_ppb", -1e4, 1e4, m.SlopePPB))
}

// modelFile is the keys that [clocks] and [[clock]] share.
type modelFile struct {
	Oscillator *oscillatorName `toml:"oscillator"`
	WanderPPB  *float64        `toml:"wander_ppb"`
	SlopePPB   *float64        `toml:"slope_ppb"`
	Trace      string          `toml:"trace"`
}

type oscillatorName struct{ kind timekeeper.Oscillator }

// UnmarshalText lets a misspelt kind be reported with its line.
func (o *oscillatorName) UnmarshalText(text []byte) (err error) {
	o.kind, err = timekeeper.ParseOscillator(trimmed(text))
	return err
}

// over fills in the keys that are left out from another table.
func (f modelFile) over(base modelFile) modelFile {
	return modelFile{
		Oscillator: cmp.Or(f.Oscillator, base.Oscillator), Trace: cmp.Or(f.Trace, base.Trace),
		WanderPPB: cmp.Or(f.WanderPPB, base.WanderPPB), SlopePPB: cmp.Or(f.SlopePPB, base.SlopePPB),
	}
}

func (f modelFile) model() Model {
	m := ModelOf(valueOr(f.Oscillator, oscillatorName{}).kind)
	if f.Trace != "" {
		m = Model{Oscillator: m.Oscillator} // the recording has the walk and the weather in it
	}
	m.WanderPPB, m.SlopePPB = valueOr(f.WanderPPB, m.WanderPPB), valueOr(f.SlopePPB, m.SlopePPB)
	return m
}

func (f *file) copyClocks(s *Scenario) {
	all := f.Clocks
	s.Clocks = Clocks{Spread: time.Duration(all.Spread), SystemSpread: time.Duration(all.SystemSpread), SystemError: time.Duration(all.SystemError)}
	s.Clocks.Use(all.model())
	s.Clocks.Trace = fetch(&f.traces, all.Trace, recording.ReadClock)
	for _, c := range f.Clock {
		clock := Clock{
			Node: c.Node, DriftPPM: c.DriftPPM, Offset: time.Duration(c.Offset), SystemOffset: s.Clocks.SystemError + time.Duration(c.SystemOffset),
			Trace: fetch(&f.traces, c.Trace, recording.ReadClock),
		}
		if c.modelFile != (modelFile{}) {
			m := c.over(all.modelFile).model()
			if c.SlopePPB == nil {
				m = s.spread(m, c.Node)
			}
			clock.Model = &m
		}
		s.Clocks.Each = append(s.Clocks.Each, clock)
	}
}
