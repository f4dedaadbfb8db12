package main

import (
	"context"
	"errors"
	"fmt"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/pins"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
	"github.com/pulseapp/pulseapp/phc"
)

func init() { commands = append(commands, newPinsCommand) }

// pinsOptions names the clock for every pins command.
type pinsOptions struct {
	config, iface, clock string
	duration             textfile.Duration
}

func newPinsCommand() *cobra.Command {
	o := &pinsOptions{duration: textfile.Duration(10 * time.Second)}
	cmd := o.listCommand()
	cmd.Use, cmd.Short = "pins", "List a clock's pins, drive a test signal, or print input edges"
	cmd.Long = `Work on the pins of a PTP clock while wiring a machine. With no subcommand, list them.
Listing is safe beside a running node; drive, watch and --off refuse a clock that a node holds.`
	cmd.Example = `  pulseapp pins --interface enp1s0
  pulseapp pins watch --interface enp1s0 --pin SDP1
  pulseapp pins drive --clock software --watch IN --duration 3s`
	off, list := cmd.Flags().Bool("off", false, "stop every output, such as one that a killed node left running"), cmd.RunE
	cmd.MarkFlagsMutuallyExclusive("off", "json")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *off {
			return o.silence(cmd)
		}
		return list(cmd, args)
	}
	flags := cmd.PersistentFlags()
	flags.StringVar(&o.config, "config", "", "take the interface, clock and pins from this node `file`")
	flags.StringVar(&o.iface, "interface", "", "the network `interface` whose clock to use")
	flags.StringVar(&o.clock, "clock", config.Auto, "auto, software or /dev/ptpN")
	cmd.AddCommand(o.listCommand(), o.driveCommand(), o.watchCommand())
	return cmd
}

func (o *pinsOptions) node(cmd *cobra.Command) (cfg config.Node, clock phc.Options, err error) {
	if cfg = config.DefaultNode(); o.config != "" {
		if cfg, err = config.LoadNode(o.config); err != nil {
			return cfg, clock, usage(err)
		}
	}
	clock = phc.Options{Clock: cfg.Clock, Interface: cfg.Interface, File: cfg.ClockFile, Loopback: true}
	if cmd.Flags().Changed("interface") {
		clock.Interface = o.iface
	}
	if cmd.Flags().Changed("clock") {
		clock.Clock = o.clock
	}
	if clock.Clock == config.Auto && clock.Interface == "" {
		err = usagef("no clock was named; give --interface, or --clock with software or /dev/ptpN")
	}
	return cfg, clock, err
}

func (o *pinsOptions) silence(cmd *cobra.Command) error {
	_, options, err := o.node(cmd)
	if err != nil {
		return err
	}
	clock, err := phc.Open(options)
	if err != nil {
		return err
	}
	if err := errors.Join(clock.Silence(), clock.Close()); err != nil {
		return err
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: every output is off.\n", clock.Info().Name)
	return err
}

func (o *pinsOptions) listCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the pins, and what each is routed to", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		_, clock, err := o.node(cmd)
		if err != nil {
			return err
		}
		survey, err := phc.Inspect(clock, phc.Question{})
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]any{"clock": survey.Name, "driver": survey.Driver, "pins": survey.Pins})
		}
		return pins.List(cmd.OutOrStdout(), survey)
	}
	return cmd
}

func (o *pinsOptions) driveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "drive", Short: "Put a test signal on a pin", Args: cobra.NoArgs,
		Long: `Put a test signal on a pin, and turn it off again. Its edges follow the clock as it is,
not the agreed time, so first unplug any equipment that trusts the pin.

With a cable from that pin to another, --watch prints the edges as they come back.
The software clock's OUT is wired to its IN.`,
	}
	flags := cmd.Flags()
	period, width := textfile.Duration(time.Second), textfile.Duration(0)
	pin := flags.String("pin", "", "`name` or number of the pin (default: the one that run would use)")
	back := flags.String("watch", "", "also print the edges on the pin of this `name` or number")
	flags.Var(&period, "period", "time from one rising edge to the next")
	flags.Var(&width, "width", "how long the pin stays high (default: the driver's own)")
	o.addDuration(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, clock, err := o.node(cmd)
		if err != nil {
			return err
		}
		if period <= 0 {
			return usagef("--period is %v; it must be positive, as in 1s", time.Duration(period))
		}
		if *pin == "" {
			pin = &cfg.Output.Pin
		}
		test := pins.Test{Output: &phc.Output{Pin: *pin, Period: time.Duration(period), Width: time.Duration(width)}}
		if *back != "" {
			test.InputPin = back
		}
		if cfg.Reference.Pin != "" && (*pin == "" || strings.EqualFold(*pin, cfg.Reference.Pin)) {
			return usagef("%s has a receiver on pin %s; give another pin with --pin, so that the two signals cannot meet", o.config, cfg.Reference.Pin)
		}
		if cfg.Reference.Pin != "" {
			// Two names can be one wire.
			if survey, err := phc.Inspect(clock, phc.Question{Output: test.Output, InputPin: &cfg.Reference.Pin}); err == nil && survey.OutputErr != nil {
				return usage(survey.OutputErr)
			}
		}
		return o.run(cmd, clock, test)
	}
	return cmd
}

func (o *pinsOptions) watchCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "watch", Short: "Print the edges that arrive on a pin", Args: cobra.NoArgs}
	pin := cmd.Flags().String("pin", "", "`name` or number of the pin (default: the one that run would use)")
	o.addDuration(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, clock, err := o.node(cmd)
		if err != nil {
			return err
		}
		if *pin == "" {
			pin = &cfg.Reference.Pin
		}
		return o.run(cmd, clock, pins.Test{InputPin: pin})
	}
	return cmd
}

func (o *pinsOptions) addDuration(cmd *cobra.Command) {
	cmd.Flags().Var(&o.duration, "duration", "how long to go on; 0s is until interrupted")
}

func (o *pinsOptions) run(cmd *cobra.Command, options phc.Options, test pins.Test) error {
	ctx, duration := cmd.Context(), time.Duration(o.duration)
	if duration < 0 {
		return usagef("--duration is %v; it cannot be negative", duration)
	}
	if duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, duration)
		defer cancel()
	}
	// A closed pipe must come back as an error: dying of it would leave the pin running.
	signal.Ignore(syscall.SIGPIPE)
	clock, err := phc.Open(options)
	if err != nil {
		return err
	}
	err = errors.Join(pins.Run(ctx, cmd.OutOrStdout(), clock, test), clock.Close())
	if errors.Is(err, phc.ErrUnsupported) {
		return usage(err)
	}
	return err
}
