package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/internal/appliance/check"
)

func init() { commands = append(commands, newCheckCommand) }

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Say what this machine can do, and what stands in the way",
		Long: `Check a node's files and this machine: interface, clock, driver, pins, timestamps,
XDP, privileges, CPUs, and other programs that steer the clock. Each complaint comes
with its remedy. It takes the flags of run, and changes nothing. With --interface
alone, it checks only the machine.

The exit status is 0 if the node can run, 1 if the machine is in the way, and 2 if the
configuration is.`,
		Example: `  pulseapp check --interface enp1s0
  pulseapp check --config /etc/pulseapp/pulseapp.toml --json`,
		Args: cobra.NoArgs,
	}
	load := addNodeFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := load()
		if err != nil {
			return usage(err)
		}
		report := check.Run(cfg)
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), report)
		} else {
			err = report.Print(cmd.OutOrStdout())
		}
		return cmp.Or(err, reported(report.OK, report.Misconfigured))
	}
	return cmd
}
