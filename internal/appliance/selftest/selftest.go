// Package selftest tries on this machine what a node will do, and then puts
// everything back. It reads no key, sends frames only to its own address and to
// a partner that was named, and never sets the system clock.
package selftest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/check"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/xdp"
)

const (
	interrupted = "the test was interrupted; run it again"
	reportIt    = "report this, with the output of --json"
)

// Plan is a self-test that has looked at the machine, and touched nothing yet.
type Plan struct {
	cfg     config.Node
	partner frame.MAC
	offer   xdp.Offer
	report  Report
	// Refusal is why it will not run, or nil.
	Refusal error
}

// Prepare looks at the machine. The partner is the address of a port that runs Answer, or zero.
func Prepare(cfg config.Node, partner frame.MAC) *Plan {
	cfg.Cluster, cfg.Key, cfg.StateFile = "", "", ""
	cfg.Socket, cfg.Metrics, cfg.Downstream.IntervalFile = config.Off, config.Off, config.Off
	if o := &cfg.Output; cfg.Clock == "software" && o.Mode == "pps" && o.Period >= shortestPeriod && cfg.Reference.Pin == "" {
		o.Watch.Pin = cmp.Or(o.Watch.Pin, "IN") // its jumper is always on
	}
	p := &Plan{cfg: cfg, partner: partner, report: Report{Disturbs: []string{}}}

	// Pins that cannot work fail their own test, and leave the others to run.
	bare := cfg
	bare.Output, bare.Reference = config.DefaultNode().Output, config.DefaultNode().Reference
	bare.Output.Mode = "none"
	found := check.Run(bare)
	p.report.Machine, p.report.Misconfigured = found.Machine, found.Misconfigured
	cfg.Cluster, cfg.Key = "unused", "unused"
	if p.Refusal = cfg.Validate(); p.Refusal != nil {
		p.report.Misconfigured = true
	} else if p.Refusal = found.Refusal(); p.Refusal == nil {
		p.offer, p.Refusal = xdp.Probe(cfg.Interface)
	}
	if p.Refusal == nil {
		p.Refusal = p.inUse(found.InUse)
	}
	if p.Refusal == nil {
		p.report.Disturbs = p.disturbs()
	}
	return p
}

func (p *Plan) inUse(foundBusy bool) error {
	iface, clock := p.cfg.Interface, p.report.Machine.Clock
	switch holders := check.HoldersOf(clock); {
	case p.offer.XDPAttached:
		return fmt.Errorf("%s is in use: an XDP program is attached to it; stop the node, or whatever else owns the program", iface)
	case hasNodeSockets(iface):
		return fmt.Errorf("%s is in use: a node or another self-test has its sockets open; stop it first", iface)
	case len(holders) > 0:
		return fmt.Errorf("%s is in use by %s, which a step would upset; stop that first", clock, strings.Join(holders, ", "))
	case foundBusy:
		return fmt.Errorf("%s is in use: another program is steering it; stop that first", clock)
	}
	return nil
}

// Disturbs says what Run will do to the machine, a line for each thing.
func (p *Plan) Disturbs() []string { return p.report.Disturbs }

func (p *Plan) disturbs() []string {
	iface, clock, o := p.cfg.Interface, p.report.Machine.Clock, p.cfg.Output
	port := "attach to " + iface + " as a node does"
	if choice := xdp.Choose(xdp.Options{Interface: iface, Transport: p.cfg.Transport}, p.offer); choice.Resets {
		port += ", which takes its link down twice, for some seconds each"
	} else if choice.Transport == "xdp" && p.offer.Driver != "veth" {
		port += ", which may interrupt its traffic"
	}
	lines := []string{port, "send test frames to " + iface + "'s own address"}
	if p.partner != (frame.MAC{}) {
		lines[1] += ", and a few thousand to the partner"
	}
	if p.cfg.Clock == "software" {
		return lines
	}
	lines = append(lines, fmt.Sprintf("step %s by %v and back, and steer it by up to ±%d ppm", clock, stepSize, steerPPB/1000),
		"stop any signal on the pins of "+clock+", which cannot be started again as it was")
	if o.Mode == "pps" && o.Watch.Pin != "" {
		lines = append(lines, "put a few pulses that are NOT on time on "+cmp.Or(o.Pin, "the output pin")+": unplug any equipment that trusts it")
	}
	return lines
}

// Run carries the test out. When ctx ends it stops, and still puts everything back.
func (p *Plan) Run(ctx context.Context) Report {
	var r results
	var clock phc.Clock
	err := p.Refusal
	if err == nil {
		clock, err = phc.Open(phc.Options{Clock: p.cfg.Clock, Interface: p.cfg.Interface, File: p.cfg.ClockFile, Borrowed: true})
	}
	if err != nil {
		r.add("machine", Fail, "%s", strings.ReplaceAll(err.Error(), "\n", ". "))
	} else {
		m := p.report.Machine
		r.add("machine", Pass, "%s (%s) and clock %s (%s) are free, on Linux %s", m.Interface, m.Driver, m.Clock, clock.Info().Driver, m.Kernel)
		r.tests = append(r.tests, Try(ctx, p.cfg, Rig{Clock: clock, Sleep: sleep, Port: newPort(p, clock)})...)
	}
	report := p.report
	report.Tests = r.tests
	report.OK = ctx.Err() == nil && !slices.ContainsFunc(r.tests, func(t Test) bool { return t.Result == Fail })
	return report
}

// Rig is the devices under test. The drivers' models stand in here.
type Rig struct {
	Clock phc.Clock
	Sleep func(context.Context, time.Duration)
	Port  Port
}

// Port is the network interface's part.
type Port interface {
	// Try attaches, which may reset the clock, and tests the link.
	Try(context.Context) []Test
	// Close detaches, which may reset it again.
	Close() error
}

// Try tests the devices in the order in which a node uses them, and closes them.
func Try(ctx context.Context, cfg config.Node, rig Rig) []Test {
	t := &trial{Rig: rig, cfg: cfg}
	if !t.noteClock(ctx) {
		if err := rig.Clock.Close(); err != nil {
			t.add("restore", Fail, "%v", err)
		}
		return t.tests
	}
	usable := t.tryOutput()
	t.tests = append(t.tests, rig.Port.Try(ctx)...)
	t.tryStep(ctx)
	t.trySteering(ctx)
	t.tryEdges(ctx, usable)

	err := errors.Join(rig.Clock.Silence(), rig.Port.Close())
	left, restoreErr := t.restoreClock()
	if err = errors.Join(err, restoreErr, rig.Clock.Close()); err != nil {
		t.add("restore", Fail, "%s", strings.ReplaceAll(err.Error(), "\n", ". "))
	} else {
		t.add("restore", Pass, "the port, the pins' routing and the clock's frequency are as they were, and its time is to within %v", left)
	}
	return t.tests
}

// trial is the state of the clock's and the pins' tests.
type trial struct {
	Rig
	results
	cfg   config.Node
	found course
	// moved is how far the tests have put the clock ahead.
	moved time.Duration
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
