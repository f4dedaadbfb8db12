// Package sim runs whole clusters in virtual time: the real core, frames and
// keys, among modelled oscillators, links and clock devices. A scenario and a
// seed fix a run completely. It reads no clock and opens no socket.
package sim

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// Options are the settings that a scenario has no words for.
type Options struct {
	// Plan replaces the plan that follows from the scenario, for negative controls.
	Plan *beat.Plan
	// NoStateFile makes every restart a first start, for negative controls.
	NoStateFile bool
	// BeatOnly judges the beat alone, and ends the run without waiting for the clocks.
	BeatOnly bool
	// Beats, if set, ends a run once that many beats were in step, at least three.
	Beats int
	// Progress is told the virtual time now and then. Many calls it from several goroutines.
	Progress func(at time.Duration)
}

// Outcome is one finished run.
type Outcome struct {
	Trace  *verdict.Trace
	Result *verdict.Result
	Stats  Stats

	replay string
}

// Replay returns the command that repeats the run.
func (o *Outcome) Replay() string { return o.replay }

// Stats counts what the nodes sent while correct, from the start to Trace.End.
type Stats struct {
	Frames, FrameBytes uint64
	// ProtocolBytes is the messages of the beat and the time layer, without
	// framing, repeats or timed exchanges. BusiestLink is the most of them that
	// one node sent one peer.
	ProtocolBytes, BusiestLink uint64
}

// Run simulates one run. An error means that it could not be judged.
func Run(ctx context.Context, s scenario.Scenario, seed uint64, opts Options) (*Outcome, error) {
	t, err := newTrial(s, opts)
	if err != nil {
		return nil, err
	}
	return t.run(ctx, seed)
}

// Many simulates runs with consecutive seeds on every core. It hands them to
// each in the order of their seeds, on the caller's goroutine.
func Many(ctx context.Context, s scenario.Scenario, firstSeed uint64, runs int, opts Options, each func(*Outcome)) error {
	t, err := newTrial(s, opts)
	if err != nil {
		return err
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	type ending struct {
		outcome *Outcome
		err     error
	}
	// Finished runs wait for their turn, so that one long run does not idle the other cores.
	cores := runtime.GOMAXPROCS(0)
	turns, busy := make(chan chan ending, 16*cores), make(chan struct{}, cores)
	workers.Go(func() {
		defer close(turns)
		for i := range runs {
			turn := make(chan ending, 1)
			select {
			case turns <- turn:
			case <-ctx.Done():
				return
			}
			busy <- struct{}{}
			workers.Go(func() {
				outcome, err := t.run(ctx, firstSeed+uint64(i))
				turn <- ending{outcome, err}
				<-busy
			})
		}
	})
	for turn := range turns {
		end := <-turn
		if end.err != nil {
			return end.err
		}
		each(end.outcome)
	}
	return ctx.Err()
}

// trial is what all runs of a scenario share.
type trial struct {
	scenario scenario.Scenario
	opts     Options
	plan     *beat.Plan
	members  *members
	command  string
}

func newTrial(s scenario.Scenario, opts Options) (*trial, error) {
	err := s.Validate()
	if err != nil {
		return nil, err
	}
	t := &trial{scenario: s, opts: opts, plan: opts.Plan, command: s.Command("sim")}
	if t.plan == nil {
		if t.plan, err = beat.Solve(s.Params()); err != nil {
			return nil, err
		}
	}
	if opts.BeatOnly {
		t.command += " --beat-only"
	}
	t.members, err = membersOf(s.Nodes)
	return t, err
}

func (t *trial) run(ctx context.Context, seed uint64) (outcome *Outcome, err error) {
	replay := fmt.Sprintf("%s --seed %d", t.command, seed)
	if t.opts.Plan != nil || t.opts.NoStateFile || !t.scenario.Repeatable() {
		replay += "  # and what the test sets in code"
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a node crashed: %v\nreplay it with: %s\n%s", cause, replay, debug.Stack())
		}
	}()
	w := newWorld(t, t.scenario.Resolve(seed))
	result, err := w.run(ctx)
	if err != nil {
		return nil, err
	}
	return &Outcome{Trace: w.trace, Result: result, Stats: w.totals(), replay: replay}, nil
}
