package phc_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/pps"
)

const taiOffset = 37 * time.Second

var (
	auto     = phc.Options{Clock: "auto", Interface: "eth0"}
	onePPS   = device.Output{Mode: "pps", Period: time.Second}
	noOutput = device.Output{Mode: "none"}
)

// station is a controller on a hardware clock on a fake kernel.
type station struct {
	*nic
	t          *testing.T
	clock      phc.Clock
	controller *pps.Controller
	last       device.Report
	pulses     []int64
}

func tryStart(t *testing.T, n *nic, output device.Output, reference *device.Reference) (*station, error) {
	clock, err := phc.OpenOn(n, auto)
	if err != nil {
		return nil, err
	}
	cfg := pps.Config{
		Output: output, Reference: reference,
		TAIOffset: func(time.Time) (time.Duration, bool) { return taiOffset, false },
	}
	if err := pps.Rehearse(clock, cfg); err != nil {
		return nil, err
	}
	controller, err := pps.New(clock, cfg)
	if err != nil {
		t.Errorf("the rehearsal missed this, so it would have cost an attachment: %v", err)
	}
	if err != nil {
		return nil, err
	}
	return &station{nic: n, t: t, clock: clock, controller: controller, last: controller.Poll()}, nil
}

func start(t *testing.T, n *nic, output device.Output, reference *device.Reference) *station {
	t.Helper()
	s, err := tryStart(t, n, output, reference)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *station) do(c device.Command) device.Report {
	if s.last = s.controller.Do(c); s.last.HasPulse {
		s.pulses = append(s.pulses, int64(s.last.Pulse))
	}
	return s.last
}

func (s *station) arm() {
	s.t.Helper()
	if r := s.do(device.Command{Action: device.PinsOn}); !r.Pins || r.Failing {
		s.t.Fatalf("not armed: %+v, %q", r, s.controller.Warnings())
	}
}

// run polls as the daemon does.
func (s *station) run(d time.Duration) {
	for end := s.now + int64(d); s.now < end; {
		s.now += int64(device.ReportInterval)
		s.do(device.Command{})
	}
}

// takeEdges returns the edges since the last call.
func (n *nic) takeEdges() []edge {
	n.settle()
	edges := n.edges
	n.edges = nil
	return edges
}

// checkTrain demands a run of edges, each in its place, with none missing.
func checkTrain(edges []edge, period, phase time.Duration) error {
	if len(edges) < 2 {
		return fmt.Errorf("only %d edges", len(edges))
	}
	for i, e := range edges {
		if off := (e.phc - int64(phase)) % int64(period); off != 0 {
			return fmt.Errorf("edge %d is %d ns off", i, off)
		}
		if i > 0 && e.phc-edges[i-1].phc != int64(period) {
			return fmt.Errorf("edge %d comes %d ns after the one before", i, e.phc-edges[i-1].phc)
		}
	}
	return nil
}

func (s *station) wantTrain(period, phase time.Duration) {
	s.t.Helper()
	if err := checkTrain(s.takeEdges(), period, phase); err != nil {
		s.t.Error(err)
	}
}

func (s *station) wantSilence() {
	s.t.Helper()
	if edges := s.takeEdges(); len(edges) > 0 {
		s.t.Errorf("stray edges %v", edges)
	}
}

// wantPulses demands that many pulses since the last call, each a rising edge of the receiver.
func (s *station) wantPulses(least int) {
	s.t.Helper()
	if len(s.pulses) < least {
		s.t.Errorf("%d pulses, want %d; warnings %q", len(s.pulses), least, s.controller.Warnings())
	}
	for _, pulse := range s.pulses {
		if host := s.now - (s.phc() - pulse); host%second != 0 {
			s.t.Errorf("a pulse %d ns after the receiver's rising edge", host%second)
		}
	}
	s.pulses = nil
}

func (s *station) wantWarning(parts ...string) {
	s.t.Helper()
	wantText(s.t, strings.Join(s.controller.Warnings(), "\n"), parts...)
}

func (s *station) wantNoWarning() {
	s.t.Helper()
	if warnings := s.controller.Warnings(); len(warnings) > 0 {
		s.t.Errorf("warnings %q", warnings)
	}
}

func wantText(t *testing.T, got any, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(fmt.Sprint(got), part) {
			t.Errorf("%q lacks %q", fmt.Sprint(got), part)
		}
	}
}

func eachDriver(t *testing.T, test func(*testing.T, *nic)) {
	for name, d := range steerable {
		t.Run(name, func(t *testing.T) { test(t, newNIC(d)) })
	}
}
