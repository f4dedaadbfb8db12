package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
)

func init() { commands = append(commands, newStatusCommand) }

func newStatusCommand() *cobra.Command {
	var asJSON, watch bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show a running node's state, and what it knows of each peer",
		Long: `Show a running node's state, its error bound, and each peer's offset, delay and
how often it was trimmed. The exit status is 0 if the node answers, whatever its state.`,
		Args: cobra.NoArgs,
	}
	findNode := addRunningNodeFlags(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object; with --watch, one a line")
	cmd.Flags().BoolVar(&watch, "watch", false, "show it again every second, until interrupted")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := findNode()
		if err != nil {
			return err
		}
		if cfg.SocketPath() == "" {
			return usagef("the node's socket is off; give the node one, and name it with --socket")
		}
		if watch {
			return watchStatus(cmd, cfg.SocketPath(), asJSON)
		}
		node, err := monitor.Query(cmd.Context(), cfg.SocketPath())
		switch {
		case err != nil:
			return err
		case asJSON:
			return printJSON(cmd.OutOrStdout(), node)
		}
		return monitor.Print(cmd.OutOrStdout(), node)
	}
	return cmd
}

// addRunningNodeFlags lets a command find a node by what that node was started with.
func addRunningNodeFlags(cmd *cobra.Command) func() (config.Node, error) {
	file := cmd.Flags().String("config", "", "the node's configuration `file`")
	socket := cmd.Flags().String("socket", config.DefaultSocket, "`path` of the node's status socket")
	return func() (cfg config.Node, err error) {
		if cfg = config.DefaultNode(); *file != "" {
			cfg, err = config.LoadNode(*file)
		}
		if cmd.Flags().Changed("socket") {
			cfg.Socket = *socket
		}
		return cfg, usage(err)
	}
}

// watchStatus goes on while the node is away, since a restart is what people watch.
func watchStatus(cmd *cobra.Command, socket string, asJSON bool) error {
	const home, clearBelow = "\x1b[H", "\x1b[J"
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	file, isFile := out.(*os.File)
	redraw := !asJSON && isFile && term.IsTerminal(int(file.Fd()))
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for ctx.Err() == nil {
		var screen bytes.Buffer
		if redraw {
			screen.WriteString(home + clearBelow)
		}
		drawStatus(ctx, &screen, cmd.ErrOrStderr(), socket, asJSON)
		if _, err := out.Write(screen.Bytes()); err != nil {
			return err
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
	return nil
}

func drawStatus(ctx context.Context, screen *bytes.Buffer, stderr io.Writer, socket string, asJSON bool) {
	switch node, err := monitor.Query(ctx, socket); {
	case ctx.Err() != nil:
		screen.Reset()
	case asJSON && err != nil:
		fmt.Fprintln(stderr, "pulseapp:", err)
	case asJSON:
		_ = json.NewEncoder(screen).Encode(node)
	case err != nil:
		fmt.Fprintf(screen, "%s\n%v\n\n", time.Now().Format(time.DateTime), err)
	default:
		fmt.Fprintln(screen, time.Now().Format(time.DateTime))
		_ = monitor.Print(screen, node)
		fmt.Fprintln(screen)
	}
}
