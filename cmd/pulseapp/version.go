package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/version"
)

func init() { commands = append(commands, newVersionCommand) }

func newVersionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "version",
		Short: "Tell which build this is",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			build := struct {
				Version    string `json:"version"`
				Commit     string `json:"commit"`
				Go         string `json:"go"`
				Platform   string `json:"platform"`
				WireFormat int    `json:"wire_format"`
			}{version.String(), version.Commit(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH, frame.Version}
			out := cmd.OutOrStdout()
			if asJSON {
				return printJSON(out, build)
			}
			fmt.Fprintf(out, "pulseapp %s (%s, %s, wire format %d)\n", build.Version, build.Go, build.Platform, build.WireFormat)
			if build.Commit != "" {
				fmt.Fprintln(out, "commit", build.Commit)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return cmd
}
