package scenario

import (
	"cmp"
	"math"
	"math/rand/v2"
	"path/filepath"
	"time"

	"github.com/pulseapp/pulseapp/testlab/recording"
)

// traceCache reads the recordings that a scenario's file names, each once.
type traceCache struct {
	folder string // the scenario's
	read   []cachedTrace
	err    error // the first
}

type cachedTrace struct {
	path      string
	recording any
}

// fetch returns nil if no file is named, or if there is an error.
func fetch[T any](c *traceCache, name string, read func(path string) (*T, error)) *T {
	if name == "" || c.err != nil {
		return nil
	}
	path := name
	if !filepath.IsAbs(path) {
		path = filepath.Join(c.folder, path)
	}
	for _, known := range c.read {
		if same, ok := known.recording.(*T); ok && known.path == path {
			return same
		}
	}
	fresh, err := read(path)
	c.read, c.err = append(c.read, cachedTrace{path, fresh}), err
	return fresh
}

// Trace returns the recording that a node's PHC follows, or nil.
func (s *Scenario) Trace(node int) *recording.Clock {
	for _, c := range s.Clocks.Each {
		if c.Node == node && c.Trace != nil {
			return c.Trace
		}
	}
	return s.Clocks.Trace
}

// leastRun is the run's duration, or else the time that its timeline takes.
func (s *Scenario) leastRun() time.Duration {
	end := s.Chaos.Until
	for _, e := range s.Timeline {
		end = max(end, e.At+e.For+e.Over)
	}
	return cmp.Or(s.Duration, end)
}

// placeTraces starts each node that shares the recording of Clocks at a row of
// its own, as far from the others' as the recording allows.
func (s *Scenario) placeTraces(random *rand.Rand) {
	trace := s.Clocks.Trace
	if trace == nil {
		return
	}
	spare := trace.Length() - s.leastRun()
	if s.Duration == 0 {
		spare /= 4 // the rest is for the wait until the verdict is in
	}
	shift := random.Float64()
	for node, place := range random.Perm(s.Nodes) {
		if c := &s.Clocks.Each[node]; c.Trace == nil {
			c.TraceFrom = trace.RowAt(time.Duration((float64(place) + shift) / float64(s.Nodes) * float64(spare)))
		}
	}
}

// Recorded returns the time of the run at which the first of its recordings of
// clocks and pulses ends, and an error if that is before end.
func (s *Scenario) Recorded(end time.Duration) (until time.Duration, err error) {
	until = math.MaxInt64
	from := make([]time.Duration, s.Nodes)
	for _, c := range s.Clocks.Each {
		from[c.Node] = c.TraceFrom
	}
	for node := range s.Nodes {
		if trace := s.Trace(node); trace != nil {
			until, err = min(until, trace.Length()-from[node]), cmp.Or(err, trace.Covers(from[node]+end))
		}
	}
	for _, r := range s.References.Holders {
		if r.Trace != nil {
			until, err = min(until, r.Trace.Length()), cmp.Or(err, r.Trace.Covers(end))
		}
	}
	return until, err
}
