package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
	"github.com/pulseapp/pulseapp/testlab/recording"
)

const fileVersion = 1

type duration = textfile.Duration

// file is a scenario as people write it. A pointer tells a key that is left out
// from a zero, where its default depends on other keys.
type file struct {
	Version     int    `toml:"version"`
	Description string `toml:"description"`

	Nodes        int      `toml:"nodes"`
	Faults       *int     `toml:"faults"`
	MaxDelay     duration `toml:"max_delay"`
	DriftPPM     float64  `toml:"drift_ppm"`
	Consensus    string   `toml:"consensus"`
	BeatPeriod   duration `toml:"beat_period"`
	QuickStart   bool     `toml:"quick_start"`
	ExchangeRate int      `toml:"exchange_rate"`
	Output       string   `toml:"output"`
	ErrorLimit   duration `toml:"error_limit"`
	MaxAsymmetry duration `toml:"max_asymmetry"`
	MaxHoldover  duration `toml:"max_holdover"`
	Timestamps   string   `toml:"timestamps"`

	Byzantine *int     `toml:"byzantine"`
	Liars     []int    `toml:"liars"`
	Attack    string   `toml:"attack"`
	Start     string   `toml:"start"`
	Duration  duration `toml:"duration"`

	Clocks struct {
		Spread       duration `toml:"spread"`
		SystemSpread duration `toml:"system_spread"`
		SystemError  duration `toml:"system_error"`
		modelFile
	} `toml:"clocks"`
	Clock []struct {
		Node         int      `toml:"node"`
		DriftPPM     float64  `toml:"drift_ppm"`
		Offset       duration `toml:"offset"`
		SystemOffset duration `toml:"system_offset"`
		modelFile
	} `toml:"clock"`
	Temperature struct {
		Amplitude float64   `toml:"amplitude"`
		Period    *duration `toml:"period"`
	} `toml:"temperature"`

	Ports queueFile `toml:"ports"`
	Port  []struct {
		Node int `toml:"node"`
		queueFile
	} `toml:"port"`

	Link linkFile   `toml:"link"`
	Path []linkFile `toml:"path"`

	ReferenceFaults *int `toml:"reference_faults"`
	StepToReference bool `toml:"step_to_reference"`
	Reference       []struct {
		Node    int      `toml:"node"`
		Kind    string   `toml:"kind"`
		From    duration `toml:"from"`
		Offset  duration `toml:"offset"`
		RampPPB float64  `toml:"ramp_ppb"`
		Trace   string   `toml:"trace"`
	} `toml:"reference"`

	Event []struct {
		At     *duration `toml:"at"`
		Do     Action    `toml:"do"`
		Nodes  []int     `toml:"nodes"`
		For    duration  `toml:"for"`
		By     duration  `toml:"by"`
		Attack string    `toml:"attack"`

		Degrees    float64  `toml:"degrees"`
		Over       duration `toml:"over"`
		Load       *float64 `toml:"load"`
		Peers      []int    `toml:"peers"`
		Direction  string   `toml:"direction"`
		ResetClock bool     `toml:"reset_clock"`
	} `toml:"event"`
	Chaos *struct {
		From    *duration `toml:"from"`
		Until   duration  `toml:"until"`
		Longest *duration `toml:"longest"`
		Rest    *duration `toml:"rest"`
		Do      []string  `toml:"do"`
		Attacks []string  `toml:"attacks"`
	} `toml:"chaos"`

	Expect    string      `toml:"expect"`
	Limits    limitsFile  `toml:"limits"`
	LabLimits *limitsFile `toml:"lab_limits"`

	traces traceCache
}

type linkFile struct {
	Between   []int    `toml:"between"`
	Delay     duration `toml:"delay"`
	Jitter    duration `toml:"jitter"`
	Asymmetry duration `toml:"asymmetry"`
	Loss      float64  `toml:"loss"`
	Trace     string   `toml:"trace"`
	TraceBack string   `toml:"trace_back"`
}

type limitsFile struct {
	Recovery        duration `toml:"recovery"`
	FirstEdge       duration `toml:"first_edge"`
	SkewRMS         duration `toml:"skew_rms"`
	SkewP99         duration `toml:"skew_p99"`
	SkewMax         duration `toml:"skew_max"`
	ReferenceOffset duration `toml:"reference_offset"`
}

// UnmarshalText lets a misspelt action be reported with its line.
func (a *Action) UnmarshalText(text []byte) error {
	*a = Action(trimmed(text))
	return oneOf("action", *a, actions)
}

func trimmed(text []byte) string { return strings.TrimSpace(string(text)) }

// parse reads text that textfile has cleaned. Errors call it name, and
// recordings are looked for beside it.
func parse(name, text string) (Scenario, error) {
	defaults := New(4)
	f := file{
		Nodes: defaults.Nodes, MaxDelay: duration(defaults.MaxDelay), DriftPPM: defaults.DriftPPM,
		Consensus: string(defaults.Consensus), QuickStart: true, ExchangeRate: defaults.ExchangeRate,
		Output: "pps", Timestamps: string(defaults.Timestamps), Start: string(defaults.Start), Expect: "held",
	}
	f.Clocks.Spread, f.Clocks.SystemSpread = duration(defaults.Clocks.Spread), duration(defaults.Clocks.SystemSpread)
	if err := textfile.DecodeTOML(name, text, &f); err != nil {
		return Scenario{}, err
	}
	f.traces.folder = filepath.Dir(name)
	s, err := f.scenario()
	if err = cmp.Or(err, f.traces.err); err == nil {
		err = s.Validate()
	}
	if err != nil {
		return Scenario{}, fmt.Errorf("%s: %w", name, err)
	}
	return s, nil
}

func (f *file) scenario() (s Scenario, err error) {
	switch {
	case f.Version == 0:
		return s, fmt.Errorf("no version; begin the file with version = %d", fileVersion)
	case f.Version != fileVersion:
		return s, fmt.Errorf("version %d is not known to this pulseapp, which reads version %d; upgrade it", f.Version, fileVersion)
	}
	s = New(f.Nodes)
	s.Description, s.Faults = f.Description, valueOr(f.Faults, s.Faults)
	s.MaxDelay, s.DriftPPM, s.Consensus = time.Duration(f.MaxDelay), f.DriftPPM, consensus.Kind(f.Consensus)
	s.Period, s.NoQuickStart, s.ExchangeRate = time.Duration(f.BeatPeriod), !f.QuickStart, f.ExchangeRate
	s.ErrorLimit, s.Timestamps = time.Duration(f.ErrorLimit), Timestamps(f.Timestamps)
	s.MaxAsymmetry, s.MaxHoldover = time.Duration(f.MaxAsymmetry), time.Duration(f.MaxHoldover)
	s.Start, s.Duration = Start(f.Start), time.Duration(f.Duration)
	if s.Output, err = ParseOutput(f.Output); err != nil {
		return s, err
	}
	s.Liars, s.Attack = f.Liars, cmp.Or(f.Attack, s.Attack)
	if s.Byzantine = len(f.Liars); f.Attack != "" && f.Liars == nil {
		s.Byzantine = s.Faults
	}
	s.Byzantine = valueOr(f.Byzantine, s.Byzantine)

	if t := f.Temperature; t.Amplitude != 0 {
		s.Temperature = Temperature{Amplitude: t.Amplitude, Period: time.Duration(valueOr(t.Period, duration(10*time.Minute)))}
	}
	f.copyClocks(&s)
	f.copyPorts(&s)
	return s, cmp.Or(f.copyTimeline(&s), f.copyLinks(&s), f.copyReferences(&s), f.copyLimits(&s))
}

func valueOr[T any](given *T, otherwise T) T {
	if given != nil {
		return *given
	}
	return otherwise
}

var outputNames = []string{timekeeper.OutputPPS: "pps", timekeeper.OutputBeat: "beat", timekeeper.OutputNone: "none"}

// ParseOutput reads the name of an output mode.
func ParseOutput(name string) (timekeeper.Output, error) {
	return timekeeper.Output(max(0, slices.Index(outputNames, name))), oneOf("output", name, outputNames)
}

func (f *file) copyTimeline(s *Scenario) error {
	for i, e := range f.Event {
		if e.At == nil || e.Do == "" {
			return fmt.Errorf(`event %d needs a time and an action, as in at = "10s" and do = "kill"`, i+1)
		}
		if e.Do == SetLoad && e.Load == nil {
			return fmt.Errorf("event %d needs the new load, as in load = 0.8", i+1)
		}
		s.Timeline = append(s.Timeline, Event{
			At: time.Duration(*e.At), Action: e.Do, Nodes: e.Nodes, For: time.Duration(e.For), By: time.Duration(e.By), Attack: e.Attack,
			Degrees: e.Degrees, Over: time.Duration(e.Over), Load: valueOr(e.Load, 0),
			Peers: e.Peers, Direction: Direction(e.Direction), ResetClock: e.ResetClock,
		})
	}
	c := f.Chaos
	if c == nil {
		return nil
	}
	const second = duration(time.Second)
	s.Chaos = Chaos{
		From: time.Duration(valueOr(c.From, 20*second)), Until: cmp.Or(time.Duration(c.Until), s.Duration),
		Longest: time.Duration(valueOr(c.Longest, 10*second)), Rest: time.Duration(valueOr(c.Rest, 20*second)), Attacks: c.Attacks,
	}
	for _, action := range c.Do {
		s.Chaos.Actions = append(s.Chaos.Actions, Action(action))
	}
	if s.Chaos.Until == 0 {
		return errors.New(`the chaos has no end; give the run a duration, or add until = "5m"`)
	}
	return nil
}

func (f *file) link(l linkFile) Link {
	return Link{
		Delay: time.Duration(l.Delay), Jitter: time.Duration(l.Jitter), Asymmetry: time.Duration(l.Asymmetry), Loss: l.Loss,
		Trace: fetch(&f.traces, l.Trace, recording.ReadDelays),
	}
}

func (f *file) copyLinks(s *Scenario) error {
	if s.Link = f.link(f.Link); f.Link.Between != nil {
		return fmt.Errorf("[link] describes every link; use [[path]] for the one between %v", f.Link.Between)
	}
	if f.Link.TraceBack != "" {
		return errors.New("[link] has no way back; put trace_back in a [[path]]")
	}
	for i, p := range f.Path {
		if len(p.Between) != 2 {
			return fmt.Errorf("path %d needs its two ends, as in between = [0, 1]", i+1)
		}
		s.Paths = append(s.Paths, Path{A: p.Between[0], B: p.Between[1], Link: f.link(p), TraceBack: fetch(&f.traces, p.TraceBack, recording.ReadDelays)})
	}
	return nil
}

func (f *file) copyReferences(s *Scenario) error {
	s.References = References{Faults: valueOr(f.ReferenceFaults, max(0, len(f.Reference)-1)/2), Step: f.StepToReference}
	for _, r := range f.Reference {
		if err := oneOf("reference kind", cmp.Or(r.Kind, "gnss"), []string{"gnss", "system"}); err != nil {
			return err
		}
		holder := Reference{Node: r.Node, Kind: timekeeper.PulseReference, From: time.Duration(r.From), Offset: time.Duration(r.Offset), RampPPB: r.RampPPB}
		holder.Trace = fetch(&f.traces, r.Trace, recording.ReadPulses)
		if r.Kind == "system" {
			holder.Kind = timekeeper.SystemReference
		}
		s.References.Holders = append(s.References.Holders, holder)
	}
	return nil
}

func (l limitsFile) limits() Limits {
	return Limits{
		Recovery: time.Duration(l.Recovery), FirstEdge: time.Duration(l.FirstEdge), ReferenceOffset: time.Duration(l.ReferenceOffset),
		SkewRMS: time.Duration(l.SkewRMS), SkewP99: time.Duration(l.SkewP99), SkewMax: time.Duration(l.SkewMax),
	}
}

func (f *file) copyLimits(s *Scenario) error {
	s.Limits = f.Limits.limits()
	s.Limits.Broken = f.Expect == "broken"
	if f.LabLimits != nil {
		lab := f.LabLimits.limits()
		s.Limits.Lab = &lab
	}
	return oneOf("expect", f.Expect, []string{"held", "broken"})
}
