// Command pulseapp runs, checks and demonstrates a masterless timing cluster.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// Exit statuses.
const (
	exitHeld   = 0
	exitFailed = 1 // a promise was broken, or the run failed
	exitUsage  = 2 // wrong usage or configuration
)

// commands holds a constructor for each subcommand. Each one's file adds its own.
var commands []func() *cobra.Command

// usageError marks an error as wrong usage or configuration.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// usage marks err, if there is one, as wrong usage or configuration.
func usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// errReported fails a command that has already printed why.
var errReported = errors.New("failed")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	code := execute(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "pulseapp",
		Short:         "One pulse from several machines, with no master",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	for _, build := range commands {
		root.AddCommand(build())
	}
	return root
}

func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	// Whatever fails before a command starts is a mistake on the command line.
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}

	err := root.ExecuteContext(ctx)
	if err == nil {
		return exitHeld
	}
	if !errors.Is(err, errReported) {
		fmt.Fprintln(stderr, "pulseapp:", err)
	}
	if !started || errors.As(err, new(usageError)) {
		return exitUsage
	}
	return exitFailed
}

// printJSON writes the one object that --json promises.
func printJSON(w io.Writer, v any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(v)
}

// reported is the exit status of a command that has printed its own findings.
func reported(ok, misconfigured bool) error {
	switch {
	case ok:
		return nil
	case misconfigured:
		return usage(errReported)
	default:
		return errReported
	}
}
