package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/testlab/recording"
	"github.com/pulseapp/pulseapp/testlab/sim"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

func init() { commands = append(commands, newSimCommand) }

func newSimCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sim [SCENARIO]",
		Short: "Run a cluster in virtual time, and judge it",
		Long: `Run the daemon's own protocol code in virtual time, among modelled clocks and
links, and check every promise against the truth. It needs no privileges, and a
seed repeats a run exactly.

SCENARIO is a file, or a name that "pulseapp scenarios" lists. Flags override it.
The exit status is 1 if a promise was broken.`,
		Example: `  pulseapp sim --nodes 7 --attack rushing --start scrambled --runs 20
  pulseapp sim partition --report partition.html`,
		Args: cobra.MaximumNArgs(1),
	}
	t := addTrialFlags(cmd)
	var runs int
	var opts sim.Options
	cmd.Flags().StringVar((*string)(&t.given.Timestamps), "timestamps", string(t.given.Timestamps), "hardware or software")
	cmd.Flags().IntVar(&runs, "runs", 1, "number of runs, with consecutive seeds")
	cmd.Flags().BoolVar(&opts.BeatOnly, "beat-only", false, "judge the beat alone, and do not wait for the clocks")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		s, err := t.scenario(cmd, args)
		if err != nil {
			return err
		}
		if runs < 1 {
			return usagef("--runs is %d; ask for at least 1", runs)
		}
		var done, failed atomic.Int64
		show := t.progress(cmd)
		if opts.Progress = func(at time.Duration) { show(at, s.Duration) }; runs > 1 {
			opts.Progress = func(time.Duration) {
				t.say(cmd, func() string { return fmt.Sprintf("%d of %d runs, %d failed", done.Load(), runs, failed.Load()) })
			}
		}
		var first *verdict.Trace
		var summary *verdict.Summary
		err = sim.Many(cmd.Context(), s, t.seed, runs, opts, func(o *sim.Outcome) {
			if first == nil {
				first, summary = o.Trace, verdict.NewSummary(o.Trace)
			}
			summary.Add(o.Trace, o.Result, o.Replay())
			done.Store(int64(summary.Runs))
			failed.Store(int64(summary.Failed))
		})
		switch interrupted := errors.Is(err, context.Canceled); {
		case errors.Is(err, recording.ErrTooShort):
			return usage(err)
		case interrupted && first == nil:
			return errors.New("interrupted before a run had ended")
		case interrupted:
			// What hours of runs have found is worth having, but it is not the verdict that was asked for.
			if err := t.finish(cmd, first, summary, ""); err != nil && !errors.Is(err, errReported) {
				return err
			}
			return fmt.Errorf("interrupted after %d of %d runs", summary.Runs, runs)
		case err != nil:
			return err
		}
		return t.finish(cmd, first, summary, "")
	}
	return cmd
}
