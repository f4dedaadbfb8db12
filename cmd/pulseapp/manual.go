package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pulseapp/pulseapp/internal/base/version"
)

func init() { commands = append(commands, newManualCommand) }

// newManualCommand writes the manual page from the commands themselves, so that
// the two cannot differ. Packaging runs it.
func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual",
		Short:  "Print the manual page, in roff",
		Hidden: true,
		Args:   cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			out := cmd.OutOrStdout()
			fmt.Fprintf(out, manualHead, version.String())
			writeManualCommands(out, cmd.Root())
			fmt.Fprint(out, manualTail)
		},
	}
}

func writeManualCommands(w io.Writer, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		fmt.Fprintf(w, ".SS %s\n%s.\n", roff(parent.CommandPath()+" "+cmd.Use), roff(cmd.Short))
		if cmd.Name() == "completion" {
			continue // a page of its own for each shell
		}
		for paragraph := range strings.SplitSeq(cmd.Long, "\n\n") {
			if paragraph != "" {
				fmt.Fprintf(w, ".PP\n%s\n", roff(paragraph))
			}
		}
		cmd.NonInheritedFlags().VisitAll(func(flag *pflag.Flag) { writeManualFlag(w, flag) })
		if cmd.Example != "" {
			fmt.Fprintf(w, ".PP\n.EX\n%s\n.EE\n", roff(cmd.Example))
		}
		writeManualCommands(w, cmd)
	}
}

func writeManualFlag(w io.Writer, flag *pflag.Flag) {
	if flag.Hidden || flag.Name == "help" {
		return
	}
	value, text := pflag.UnquoteUsage(flag)
	switch flag.DefValue {
	case "", "0", "0s", "false", "[]":
	default:
		text += " (default " + flag.DefValue + ")"
	}
	fmt.Fprintf(w, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff("--"+flag.Name), roff(value), roff(text))
}

// roff escapes text so that none of it is taken for a request.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, `"`, `\(dq`, "\n", "\n\\&").Replace(text)
}

const manualHead = `'\" -*- coding: UTF-8 -*-
.TH PULSEAPP 1 "" "pulseapp %s"
.nh
.ad l
.SH NAME
pulseapp \- one pulse from several machines, with no master
.SH SYNOPSIS
.B pulseapp
.I command
.RI [ flags ]
.SH DESCRIPTION
A few machines on one Ethernet segment steer their NICs' PTP hardware clocks together,
and put out the same pulse on their PPS pins.
Fewer than a third may crash or lie, and the rest recover from any state.
.PP
Durations need a unit, as in 100us or 20s.
.SH COMMANDS
`

const manualTail = `.SH EXIT STATUS
0 on success, 1 if a promise was broken or the run failed, 2 for wrong usage or configuration.
.SH FILES
.TP
.I /etc/pulseapp/pulseapp.toml
The service's own settings, each with a comment.
.TP
.IR /etc/pulseapp/cluster.toml ", " /etc/pulseapp/node.key
The cluster file and this node's private key.
.TP
.IR /run/pulseapp/node.sock ", " /run/pulseapp/node.interval
The status socket, and the time for applications.
.TP
.I /var/lib/pulseapp/state
The learnt frequency, and what a restart needs to resume the time.
.TP
.I /usr/share/doc/pulseapp
The full manual.
.SH SEE ALSO
.BR chrony.conf (5),
.BR ptp4l (8),
.BR pmc (8)
`
