// Package testlab is the lab: it runs real pulseapp processes on a segment of
// its own, gives each a software clock whose true reading it knows, plays a
// scenario against them, and writes down what really happened. The nodes see
// their configuration files and nothing else of it.
package testlab

import (
	"cmp"
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// Options says how to run the nodes.
type Options struct {
	// Binary is the pulseapp program. Empty is the one that is running.
	Binary string
	// Transport is auto, xdp or packet. Empty is auto.
	Transport string
	// LogDir, if set, gets each node's log as NAME.log.
	LogDir string
	// Prepare may change a node's Settings, or anything else, before its first start.
	Prepare func(*Node) error
	// Command may change a node's command before each start.
	Command func(*Node, *exec.Cmd)
}

// Cluster is a running lab. Its methods and its nodes' may be called from any goroutine.
type Cluster struct {
	Segment *segment.Segment
	Nodes   []*Node

	scenario *scenario.Scenario
	opts     Options
	promise  verdict.Promise
	// The run starts at the host time start, which is epoch in true TAI.
	start timebase.Host
	epoch timebase.TAI

	// life ends at Close, or with the first thing that goes wrong in the lab itself.
	life    context.Context
	end     context.CancelCauseFunc
	workers sync.WaitGroup
	closing sync.Once

	conditions conditions
	record     record
}

// CanRun refuses a scenario that needs the simulator's models.
func CanRun(s *scenario.Scenario) error {
	if needs := s.SimulatorOnly(); len(needs) > 0 {
		return fmt.Errorf("the lab cannot carry out %s; run the scenario with pulseapp sim", strings.Join(needs, ", "))
	}
	return nil
}

// Start builds the cluster of a resolved scenario, and returns when every node
// answers. The timeline waits for Play.
func Start(s *scenario.Scenario, opts Options) (_ *Cluster, err error) {
	if err := CanRun(s); err != nil {
		return nil, err
	}
	plan, err := beat.Solve(s.Params())
	if err != nil {
		return nil, err
	}
	if opts.Binary == "" {
		if opts.Binary, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	c := &Cluster{scenario: s, opts: opts, promise: verdict.PromiseOf(plan)}
	if c.Segment, err = segment.New(); err != nil {
		return nil, err
	}
	c.Segment.Lateness = c.wireWasLate
	c.life, c.end = context.WithCancelCause(context.Background())
	defer func() {
		if err != nil {
			_ = c.Close()
		}
	}()
	if err := c.build(); err != nil {
		return nil, err
	}
	if err := c.startWatchdog(); err != nil {
		return nil, err
	}
	failures := make([]error, len(c.Nodes))
	var starting sync.WaitGroup
	for i, n := range c.Nodes {
		var first order
		if slices.Contains(s.Liars, i) {
			first = c.attack(s.Attack, s.Liars)
		}
		first.Scramble, first.Seed = s.Start == scenario.Scrambled, s.Seed
		starting.Go(func() { failures[i] = n.launch(first) })
	}
	starting.Wait()
	if err := cmp.Or(failures...); err != nil {
		return nil, err
	}
	// The bound counts from when the nodes run. With f = 0 it is so short that a
	// busy machine can spend it on starting them.
	if up := c.Now(); up > c.promise.Bound/4 {
		c.stalled(0, up)
	}
	c.workers.Go(c.sampleForEver)
	return c, nil
}

// build makes the hosts, clocks and files, and starts the run's time.
func (c *Cluster) build() error {
	s := c.scenario
	members, keys := make([]config.Member, s.Nodes), make([]*ecdh.PrivateKey, s.Nodes)
	c.record.nodes = make([]verdict.Node, s.Nodes)
	for i := range members {
		n, err := c.addNode(i)
		if err != nil {
			return err
		}
		if keys[i], err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
			return err
		}
		members[i] = config.Member{Name: n.Name, MAC: n.Host.MAC(), PublicKey: [32]byte(keys[i].PublicKey().Bytes())}
		c.record.nodes[i].Name = n.Name
	}
	file := clusterFile(s, members)
	if err := file.Validate(); err != nil {
		return err
	}
	for i, n := range c.Nodes {
		if err := errors.Join(config.WriteCluster(n.Settings.Cluster, file), config.WriteKey(n.Settings.Key, keys[i])); err != nil {
			return err
		}
		if c.opts.Prepare != nil {
			if err := c.opts.Prepare(n); err != nil {
				return err
			}
		}
	}
	if err := errors.Join(c.change(func(*conditions) {}), c.loadPorts()); err != nil {
		return err
	}
	c.start, c.epoch = hostclock.Now(), timebase.TAI(time.Now().Add(taiLessUTC).UnixNano())
	return errors.Join(c.writeLeapTable(), c.driveClocks())
}

func clusterFile(s *scenario.Scenario, members []config.Member) *config.Cluster {
	for _, r := range s.References.Holders {
		members[r.Node].Reference = "gnss"
		if r.Kind == timekeeper.SystemReference {
			members[r.Node].Reference = "system"
		}
	}
	for node, kind := range s.Oscillators() {
		members[node].Oscillator = kind
	}
	file := config.NewCluster(members)
	file.Faults, file.MaxDelay, file.DriftPPM = s.Faults, s.MaxDelay, s.DriftPPM
	file.Consensus, file.BeatPeriod, file.QuickStart = string(s.Consensus), s.Period, !s.NoQuickStart
	file.ExchangeRate, file.MaxAsymmetry, file.MaxHoldover = s.ExchangeRate, s.MaxAsymmetry, s.MaxHoldover
	file.ReferenceFaults, file.StepToReference = s.References.Faults, s.References.Step
	return file
}

func (c *Cluster) leapFile() string { return filepath.Join(c.Segment.Dir(), "leap-seconds.list") }

// Now is the true time since the run's start.
func (c *Cluster) Now() time.Duration { return c.since(hostclock.Now()) }

func (c *Cluster) since(h timebase.Host) time.Duration { return time.Duration(h - c.start) }

// TrueTime is the true TAI at a host time. The agreed time keeps to it only
// while the cluster follows a reference; otherwise it is what Node.Clock reads.
func (c *Cluster) TrueTime(h timebase.Host) timebase.TAI { return c.epoch + timebase.TAI(c.since(h)) }

// Await returns once done does, or says why it never will.
func (c *Cluster) Await(ctx context.Context, done func() bool) error {
	for !done() {
		if err := c.sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// AwaitLock returns once every running correct node is locked, with its pins on
// if it has a periodic output.
func (c *Cluster) AwaitLock(ctx context.Context) error {
	var late string
	err := c.Await(ctx, func() bool {
		for _, n := range c.Nodes {
			if process, attack := n.running(); process == nil || attack != "" {
				continue
			}
			st, _ := n.latest()
			if st.State != timekeeper.Locked.String() || !st.Pins && c.scenario.Output == timekeeper.OutputPPS {
				late = fmt.Sprintf("%s is %s", n.Name, cmp.Or(st.State, "not answering"))
				return false
			}
		}
		return true
	})
	if err != nil {
		return fmt.Errorf("waiting for lock, while %s: %w", late, err)
	}
	return nil
}

func (c *Cluster) sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return context.Cause(c.life)
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-c.life.Done():
		return context.Cause(c.life)
	}
}

// check ends the run if the lab itself has failed.
func (c *Cluster) check(err error) {
	if err != nil {
		c.end(err)
	}
}

var errClosed = errors.New("the lab is closed")

// Close kills the nodes and removes everything. Trace still works afterwards.
func (c *Cluster) Close() (err error) {
	c.closing.Do(func() {
		c.end(errClosed)
		err = c.Segment.Close()
		c.workers.Wait()
		for _, n := range c.Nodes {
			err = errors.Join(err, n.Clock.Close(), n.log.close())
		}
	})
	return err
}
