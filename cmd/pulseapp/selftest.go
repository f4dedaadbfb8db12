package main

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/selftest"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

func init() { commands = append(commands, newSelftestCommand) }

// timeToRead lets a person at a terminal stop the test before it disturbs anything.
const timeToRead = 5 * time.Second

type selftestOptions struct {
	settings               func() (config.Node, error)
	pin, watch, partner    string
	asJSON, dryRun, answer bool
}

func newSelftestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "selftest",
		Short: "Try on this machine what a node will do, and put everything back",
		Long: `Attach to the interface, send frames and have them stamped, step and steer the clock, and
say of each: pass, fail or skipped, with the cause and the next step. It first says what it
will disturb, and refuses a clock or port that is in use. It never sets the system clock.

Receiving takes a partner: run it with --answer on another machine, and give that one's
address with --partner. The edges take a jumper from the output to the input that --watch
names. Without one, no pin is driven.

The exit status is 0 if no test failed, 1 if one did or it was refused, and 2 if the
configuration is wrong.`,
		Example: `  pulseapp selftest --interface enp1s0
  pulseapp selftest --interface enp1s0 --answer
  pulseapp selftest --interface enp1s0 --partner 02:00:00:00:00:02 --watch SDP2 --json`,
		Args: cobra.NoArgs,
	}
	o := &selftestOptions{settings: addNodeFlags(cmd)}
	flags := cmd.Flags()
	// A command line of run's is taken whole, but these settings have no part here.
	for _, name := range []string{"cluster", "key", "socket", "metrics", "state-file", "log-level", "log-format"} {
		flags.Lookup(name).Hidden = true
	}
	flags.StringVar(&o.pin, "pin", "", "`name` or number of the output pin (default: the one that run would use)")
	flags.StringVar(&o.watch, "watch", "", "`name` or number of the input that a jumper brings the output to")
	flags.StringVar(&o.partner, "partner", "", "the MAC `address` of a port on which this command runs with --answer")
	flags.BoolVar(&o.answer, "answer", false, "be another machine's partner until interrupted, and test nothing")
	flags.BoolVar(&o.dryRun, "dry-run", false, "only say what would be disturbed")
	flags.BoolVar(&o.asJSON, "json", false, "print one JSON object, to send with a bug report")
	cmd.MarkFlagsMutuallyExclusive("answer", "dry-run", "json")
	cmd.MarkFlagsMutuallyExclusive("answer", "partner")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return o.run(cmd) }
	return cmd
}

func (o *selftestOptions) load() (cfg config.Node, partner frame.MAC, err error) {
	if cfg, err = o.settings(); err != nil {
		return cfg, partner, usage(err)
	}
	if cfg.Interface == "" {
		return cfg, partner, usagef("no interface was named; give --interface, or --config")
	}
	if o.pin != "" {
		cfg.Output.Pin = o.pin
	}
	if o.watch != "" {
		cfg.Output.Watch.Pin = o.watch
	}
	if o.partner == "" {
		return cfg, partner, nil
	}
	address, err := net.ParseMAC(o.partner)
	if err != nil || len(address) != len(partner) || address[0]&1 != 0 || frame.MAC(address) == partner {
		return cfg, partner, usagef("--partner is %q; give the address of one port, as --answer prints it", o.partner)
	}
	return cfg, frame.MAC(address), nil
}

func (o *selftestOptions) run(cmd *cobra.Command) error {
	cfg, partner, err := o.load()
	if err != nil {
		return err
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	if o.answer {
		return selftest.Answer(ctx, cfg.Interface, out)
	}
	// Dying of a closed pipe would leave the clock as the tests had it.
	signal.Ignore(syscall.SIGPIPE)
	plan := selftest.Prepare(cfg, partner)
	if notice := cmd.ErrOrStderr(); plan.Refusal == nil {
		if o.dryRun {
			announce(out, plan)
			return nil
		}
		if announce(notice, plan); isTerminal(notice) {
			fmt.Fprintf(notice, "It begins in %v. Ctrl-C stops it, now or later.\n\n", timeToRead)
			select {
			case <-ctx.Done():
			case <-time.After(timeToRead):
			}
		}
	}
	report := plan.Run(ctx)
	if o.asJSON {
		err = printJSON(out, report)
	} else {
		err = report.Print(out)
	}
	return cmp.Or(err, reported(report.OK, report.Misconfigured))
}

func announce(w io.Writer, plan *selftest.Plan) {
	fmt.Fprintln(w, "The self-test will:")
	for _, line := range plan.Disturbs() {
		fmt.Fprintln(w, "  -", line)
	}
	fmt.Fprintln(w)
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}
