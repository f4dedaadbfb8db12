// Package daemon is `pulseapp run`: it opens a node's files and devices in a
// safe order, runs the loop, and serves its log, status and consumers from
// goroutines that the loop never waits for.
package daemon

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/appliance/check"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/downstream"
	"github.com/pulseapp/pulseapp/internal/appliance/member"
	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
	"github.com/pulseapp/pulseapp/internal/appliance/state"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/internal/base/version"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/pps"
	"github.com/pulseapp/pulseapp/xdp"
)

// Hooks let the lab run something other than a correct node in the same daemon.
type Hooks struct {
	// Build makes the machine that the loop drives. Nil makes a core.Node.
	Build func(core.Config, core.Output, timebase.Local) (core.Machine, error)
}

// ConfigError is a failure that trying again will not mend: the configuration
// is wrong, or asks for what the hardware cannot do.
type ConfigError struct{ error }

func (e ConfigError) Unwrap() error { return e.error }

// node is a running daemon's parts.
type node struct {
	cfg config.Node
	*member.Member
	log     *slog.Logger
	logged  *logWriter
	started time.Time

	leaps *leap.File
	// table is the leap table as last read, so that the clock's thread never waits for a disk.
	table      atomic.Pointer[leap.Table]
	clock      phc.Clock
	link       xdp.Link
	controller *pps.Controller
	loop       *engine.Loop

	// saved is what the state file holds, and look asks whether that is still good.
	saved state.State
	look  chan struct{}

	// standing holds the warnings that last the whole run; warnings, all of them.
	standing []string
	warnings atomic.Pointer[[]string]
}

// Run runs a node until ctx ends. However it returns, the pins are off and
// nothing stays attached.
func Run(ctx context.Context, cfg config.Node, hooks Hooks, logTo io.Writer) (err error) {
	n := &node{cfg: cfg, started: time.Now(), look: make(chan struct{}, 1)}
	var report check.Report
	if n.Member, report = check.Preflight(cfg); report.Misconfigured {
		return ConfigError{report.Refusal()}
	} else if err := report.Refusal(); err != nil {
		return err
	}
	n.logged = newLogWriter(logTo)
	defer n.logged.close()
	n.log = newLogger(n.logged, cfg).With("node", n.Self().Name)
	n.leaps = leap.Open(cfg.LeapFile)
	n.table.Store(n.leaps.Table())
	if n.loop, err = engine.New(len(n.Cluster.Members)); err != nil {
		return err
	}
	defer n.loop.Close()

	tries := newAttempts(os.Getenv("RUNTIME_DIRECTORY"), cfg.Interface)
	defer func() {
		// Neither a stop nor a wrong configuration is followed by a restart.
		if err == nil || errors.As(err, new(ConfigError)) {
			tries.forget()
		}
	}()
	if !tries.begin(ctx, n.log) {
		return nil
	}
	defer time.AfterFunc(provenAfter, tries.forget).Stop()

	closeDevices, err := n.openDevices()
	defer func() { err = errors.Join(err, closeDevices()) }()
	if errors.Is(err, phc.ErrUnsupported) {
		return ConfigError{err}
	} else if err != nil {
		return err
	}
	machine, err := n.build(hooks)
	if err != nil {
		return ConfigError{err}
	}
	return n.serve(ctx, machine)
}

// openDevices follows the safe order. Attaching resets some NICs, clock and pins
// included, so the clock is only tried before it, and set up after it.
func (n *node) openDevices() (closeAll func() error, err error) {
	var opened []io.Closer
	closeAll = func() (err error) {
		for i := len(opened) - 1; i >= 0; i-- {
			err = errors.Join(err, opened[i].Close())
		}
		return err
	}
	cfg := n.cfg
	if n.clock, err = phc.Open(phc.Options{Clock: cfg.Clock, Interface: cfg.Interface, File: cfg.ClockFile}); err != nil {
		return closeAll, err
	}
	opened = append(opened, n.clock)
	pins := pps.Config{Output: cfg.Output, TAIOffset: func(utc time.Time) (time.Duration, bool) {
		table := n.table.Load()
		return table.Offset(utc), table.Near(utc)
	}}
	if n.Self().Reference == "gnss" {
		pins.Reference = &cfg.Reference
	}
	if err := pps.Rehearse(n.clock, pins); err != nil {
		return closeAll, err
	}

	opts := n.LinkOptions(cfg)
	opts.PHCIndex, opts.Wake = n.clock.Info().Index, n.loop.Wake()
	if n.link, err = xdp.Open(opts); err != nil {
		return closeAll, err
	}
	opened = append(opened, n.link)

	if n.controller, err = pps.New(n.clock, pins); err != nil {
		return closeAll, err
	}
	opened = append(opened, n.controller)
	return closeAll, nil
}

func (n *node) build(hooks Hooks) (core.Machine, error) {
	cfg := n.Core
	cfg.PTPShape = n.link.Info().PTPShape
	cfg.Time.MaxAdjustPPB = n.clock.Info().MaxAdjustPPB
	n.saved, cfg.Time.HasFrequency = n.loadState()
	cfg.Time.FrequencyPPB, cfg.Time.Checkpoint = n.saved.FrequencyPPB, n.saved.Checkpoint
	now := n.clock.Oscillator().Local(hostclock.Now())
	if hooks.Build != nil {
		return hooks.Build(cfg, n.loop.Output(), now)
	}
	return core.New(cfg, n.loop.Output(), now)
}

// serve runs the loop and everything around it.
func (n *node) serve(ctx context.Context, machine core.Machine) error {
	watchers, err := monitor.Start(n.cfg, n.status, n.log)
	if err != nil {
		return err
	}
	defer watchers.Close()
	consumers, err := downstream.Start(n.cfg, n.leaps, n.uncounted, n.log)
	if err != nil {
		return err
	}
	defer consumers.Close()

	n.standing = schedule(n.cfg.Loop)
	if n.Cluster.Faults == 0 {
		n.standing = append(n.standing, "f = 0: this cluster tolerates no fault; that takes at least 4 nodes")
	}
	link := n.link.Info()
	n.log.Info("started", "version", version.String(), "nodes", len(n.Cluster.Members), "faults", n.Cluster.Faults,
		"max_delay", n.Cluster.MaxDelay.String(), "interface", n.cfg.Interface, "transport", link.Transport, "mode", link.Mode,
		"timestamps", link.Timestamps.String(), "clock", n.clock.Info().Name, "output", n.cfg.Output.Mode, "cpu", n.CPU)

	ctx, stop := context.WithCancel(ctx)
	var helpers sync.WaitGroup
	helpers.Go(func() { n.loop.Events(n.logEvent) })
	helpers.Go(func() { n.watch(ctx, consumers.Warnings) })
	helpers.Go(func() { n.keepState(ctx) })
	err = n.loop.Run(ctx, machine, engine.Options{
		Link: n.link, Clock: n.controller, Local: n.clock.Oscillator().Local, CPU: n.CPU, Spin: n.cfg.Loop.Spin,
	})
	// Nothing steers now, so the pins must not wait for a slow disk or consumer.
	n.controller.Do(device.Command{Action: device.PinsOff})
	stop()
	helpers.Wait()
	n.log.Info("stopped")
	return err
}
