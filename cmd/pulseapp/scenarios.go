package main

import (
	"fmt"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/testlab/scenario"
)

func init() { commands = append(commands, newScenariosCommand) }

func newScenariosCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "scenarios [NAME]",
		Short: "List the built-in scenarios, or print one",
		Long: `List the scenarios that "pulseapp sim" and "pulseapp lab" know by name. With a
name, print that scenario's file, as a start for one of your own.`,
		Example:           "  pulseapp scenarios partition > mine.toml",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeScenario,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				builtin, err := scenario.Find(args[0])
				if err != nil {
					return usage(err)
				}
				_, err = fmt.Fprint(cmd.OutOrStdout(), builtin.Text)
				return err
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			for _, builtin := range append(scenario.Builtins(), scenario.Worlds()...) {
				s, err := scenario.Load(builtin.Name)
				if err != nil {
					return err
				}
				fmt.Fprintf(table, "%s\t%s\n", s.Name, s.Description)
			}
			return table.Flush()
		},
	}
}

func completeScenario(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	var names []string
	for _, builtin := range append(scenario.Builtins(), scenario.Worlds()...) {
		names = append(names, builtin.Name)
	}
	return names, cobra.ShellCompDirectiveDefault
}
