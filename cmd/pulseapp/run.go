package main

import (
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/daemon"
)

func init() { commands = append(commands, newRunCommand) }

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run this machine's node",
		Long: "Run joins the cluster, steers the interface's clock and drives its pin until it is told to stop.\n" +
			"Flags override the configuration file.",
		Example: "  pulseapp run --cluster cluster.toml --key a.key --interface eth2\n" +
			"  pulseapp run --config /etc/pulseapp/pulseapp.toml",
		Args: cobra.NoArgs,
	}
	settings := addNodeFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := settings()
		if err != nil {
			return usage(err)
		}
		return runNode(cmd, cfg, daemon.Hooks{})
	}
	return cmd
}

// nodeFlags are the settings that a flag can override.
var nodeFlags = []struct {
	name, help string
	setting    func(*config.Node) *string
}{
	{"cluster", "the cluster `file` that all members share", func(n *config.Node) *string { return &n.Cluster }},
	{"key", "this node's private key `file`", func(n *config.Node) *string { return &n.Key }},
	{"interface", "the `name` of the network interface", func(n *config.Node) *string { return &n.Interface }},
	{"clock", "the `clock` to steer: auto (the interface's), software or /dev/ptpN", func(n *config.Node) *string { return &n.Clock }},
	{"transport", "the `kind` of socket: auto, xdp or packet", func(n *config.Node) *string { return &n.Transport }},
	{"timestamps", "the `kind` of timestamps: auto, hardware or software", func(n *config.Node) *string { return &n.Timestamps }},
	{"output", "the pin's `mode`: pps, beat or none", func(n *config.Node) *string { return &n.Output.Mode }},
	{"socket", "the status socket's `path`, or off; auto is " + config.DefaultSocket, func(n *config.Node) *string { return &n.Socket }},
	{"metrics", "the `address` for metrics and the status page, or off; auto is " + config.DefaultMetrics, func(n *config.Node) *string { return &n.Metrics }},
	{"state-file", "the `file` that keeps the learnt frequency and the time across a restart", func(n *config.Node) *string { return &n.StateFile }},
	{"log-level", "the least `level` to log: debug, info, warn or error", func(n *config.Node) *string { return &n.LogLevel }},
	{"log-format", "the log's `format`: text or json", func(n *config.Node) *string { return &n.LogFormat }},
}

// addNodeFlags gives cmd the flags of run. The function that it returns lays
// them over the configuration file, and does not validate the result.
func addNodeFlags(cmd *cobra.Command) func() (config.Node, error) {
	flags, given := cmd.Flags(), config.DefaultNode()
	file := flags.String("config", "", "this node's configuration `file`")
	for _, flag := range nodeFlags {
		flags.StringVar(flag.setting(&given), flag.name, *flag.setting(&given), flag.help)
	}
	return func() (config.Node, error) {
		if *file == "" {
			return given, nil
		}
		cfg, err := config.LoadNode(*file)
		for _, flag := range nodeFlags {
			if flags.Changed(flag.name) {
				*flag.setting(&cfg) = *flag.setting(&given)
			}
		}
		return cfg, err
	}
}

func runNode(cmd *cobra.Command, cfg config.Node, hooks daemon.Hooks) error {
	// Dying of a closed log pipe would leave the pin running with nobody steering.
	signal.Ignore(syscall.SIGPIPE)
	crashBySignal()
	err := daemon.Run(cmd.Context(), cfg, hooks, cmd.ErrOrStderr())
	if errors.As(err, new(daemon.ConfigError)) {
		return usage(err)
	}
	return err
}

// crashBySignal keeps a crash from passing for a wrong configuration. Left to
// itself Go exits with status 2 after a panic, or the watchdog's SIGABRT, and
// the service would then neither turn the pin off nor start again.
func crashBySignal() {
	if os.Getenv("GOTRACEBACK") != "crash" {
		_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}) // a core file holds the key
	}
	debug.SetTraceback("crash")
}
