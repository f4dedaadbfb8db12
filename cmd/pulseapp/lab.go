package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

func init() { commands = append(commands, newLabCommand) }

var labTransports = []string{config.Auto, "xdp", "packet"}

// labCommand holds the flags of pulseapp lab.
type labCommand struct {
	*trialFlags
	opts testlab.Options
	demo bool
}

func newLabCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lab [SCENARIO]",
		Short: "Run a cluster of real processes on this machine, and judge it",
		Long: `Run real nodes in network namespaces of their own, each with a software clock
whose true reading is known, and check every promise against that truth. It needs
root, touches neither this machine's clock nor its interfaces, and leaves nothing.

SCENARIO is a file, or a name that "pulseapp scenarios" lists. Flags override it.
The exit status is 1 if a promise was broken.`,
		Example: `  sudo pulseapp lab --demo
  sudo pulseapp lab --nodes 7 --attack rushing --duration 30s
  sudo pulseapp lab partition --report partition.html`,
		Args: cobra.MaximumNArgs(1),
	}
	l := &labCommand{trialFlags: addTrialFlags(cmd)}
	cmd.Flags().StringVar(&l.opts.Transport, "transport", config.Auto, "the nodes' sockets: auto, xdp or packet")
	cmd.Flags().StringVar(&l.opts.LogDir, "logs", "", "keep each node's log in this directory")
	cmd.Flags().BoolVar(&l.demo, "demo", false, "show an edge at every beat, and then the 1 PPS, each under attack")
	for _, other := range []string{"json", "output"} {
		cmd.MarkFlagsMutuallyExclusive("demo", other)
	}
	// This fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("transport", cobra.FixedCompletions(labTransports, cobra.ShellCompDirectiveNoFileComp))
	cmd.RunE = l.run
	cmd.AddCommand(newPuppetCommand(), newWatchdogCommand())
	return cmd
}

func (l *labCommand) run(cmd *cobra.Command, args []string) error {
	s, err := l.scenario(cmd, args)
	switch {
	case err != nil:
		return err
	case s.Nodes > config.MaxNodes:
		return usagef("%d nodes are too many for the lab, where at most %d can run; use pulseapp sim", s.Nodes, config.MaxNodes)
	case !slices.Contains(labTransports, l.opts.Transport):
		return usagef("--transport is %q; choose auto, xdp or packet", l.opts.Transport)
	case l.demo && len(args) > 0:
		return usagef("--demo has scenarios of its own; leave out either it or %s", args[0])
	case l.demo:
		return l.showDemo(cmd, s)
	}
	if err := testlab.CanRun(&s); err != nil {
		return usage(err)
	}
	return l.trial(cmd, s)
}

var demoParts = []struct {
	title    string
	output   timekeeper.Output
	attack   string
	duration time.Duration
}{
	{"Part 1 of 2, the beat. The correct nodes fall into step with no master, and put an edge\n" +
		"on their pins after every beat.", timekeeper.OutputBeat, "two-faced", 14 * time.Second},
	{"Part 2 of 2, the clock. They start again, steer their clocks together, and raise their\n" +
		"pins on each TAI second: a 1 PPS.", timekeeper.OutputPPS, "split-clock", 25 * time.Second},
}

func (l *labCommand) showDemo(cmd *cobra.Command, base scenario.Scenario) error {
	if err := segment.Check(); err != nil {
		return err
	}
	for i, part := range demoParts {
		s := base
		s.Output, s.Attack, s.Duration = part.output, part.attack, cmp.Or(base.Duration, part.duration)
		override(cmd, "attack", &s.Attack, base.Attack)
		if i > 0 {
			fmt.Fprintln(cmd.OutOrStdout())
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s\n\n", part.title)
		if err := l.trial(cmd, s); err != nil {
			return err
		}
	}
	return nil
}

// trial runs one scenario, shows it as it goes, and prints the verdict.
func (l *labCommand) trial(cmd *cobra.Command, s scenario.Scenario) error {
	cluster, err := testlab.Start(s.Resolve(l.seed), l.opts)
	if err != nil {
		return err
	}
	played := l.watch(cmd, cluster, s.Duration)
	closed := cluster.Close()

	trace := cluster.Trace()
	result := verdict.Judge(trace)
	interrupted := cmd.Context().Err() != nil
	if played != nil && !interrupted {
		result.Failures = append(result.Failures, verdict.Failure{Check: "run", At: trace.End, Detail: played.Error(), Count: 1})
	}
	summary := verdict.NewSummary(trace)
	summary.Add(trace, result, fmt.Sprintf("%s --transport %s --seed %d", s.Command("lab"), l.opts.Transport, l.seed))
	err = l.finish(cmd, trace, summary, cluster.Transport())
	if interrupted && (err == nil || errors.Is(err, errReported)) {
		// What was seen is worth having, but it is not the verdict that was asked for.
		err = fmt.Errorf("interrupted after %v", trace.End.Round(time.Second))
	}
	return cmp.Or(closed, err)
}

// watch plays the scenario while it draws the run, or with --json its progress.
func (l *labCommand) watch(cmd *cobra.Command, cluster *testlab.Cluster, length time.Duration) error {
	view := testlab.View{Out: cmd.OutOrStdout()}
	if file, ok := view.Out.(*os.File); ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		view.Terminal, view.Colour = true, os.Getenv("NO_COLOR") == ""
	}
	// Dying of a closed pipe would leave the temporary directory behind.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	draw := func() {
		if err := view.Show(cluster.Trace(), cluster.Transport()); err != nil {
			stop(err)
		}
	}
	if progress := l.progress(cmd); l.json {
		draw = func() { progress(cluster.Now(), length) }
	} else {
		defer view.Close()
	}
	played := make(chan error, 1)
	go func() { played <- cluster.Play(ctx) }()
	for {
		select {
		case err := <-played:
			draw()
			return err
		case <-time.After(250 * time.Millisecond):
			draw()
		}
	}
}
