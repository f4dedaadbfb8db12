package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

func init() { commands = append(commands, newInitCommand) }

type initOptions struct {
	dir                                        string
	nodes, publicKeys, references, oscillators []string
	maxDelay, maxAsymmetry, maxHoldover        textfile.Duration
	driftPPM                                   float64
	consensus                                  string
	faults, vlan                               int
}

func newInitCommand() *cobra.Command {
	defaults := config.NewCluster(nil)
	options := initOptions{maxDelay: textfile.Duration(defaults.MaxDelay)}
	cmd := &cobra.Command{
		Use:   "init --dir DIR --node NAME=MAC...",
		Short: "Write a new cluster file, and a key for each node",
		Long: `Write DIR/cluster.toml, and DIR/NAME.key for each node. Every node gets a copy of
the cluster file, and its own key only. A node whose key was made on it by
"pulseapp keygen" is given with --public-key, and gets no key file.

Nothing is ever overwritten.`,
		Example: `  pulseapp init --dir site --node a=02:00:00:00:00:01 --node b=02:00:00:00:00:02 \
    --node c=02:00:00:00:00:03 --node d=02:00:00:00:00:04`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return options.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&options.dir, "dir", "", "`directory` to write to; made if it is missing")
	flags.StringArrayVar(&options.nodes, "node", nil, "a member and its interface's address, as `NAME=MAC`; repeat for each")
	flags.StringArrayVar(&options.publicKeys, "public-key", nil, "a member's key from pulseapp keygen, as `NAME=KEY`")
	flags.StringArrayVar(&options.references, "reference", nil, "a member that holds outside time, as `NAME=KIND`, where KIND is gnss or system")
	flags.StringArrayVar(&options.oscillators, "oscillator", nil, "a member's oscillator, as `NAME=KIND`, where KIND is crystal (the default), tcxo, ocxo or rubidium")
	flags.Var(&options.maxDelay, "max-delay", "d, the longest that a frame may take from one node's loop to another's")
	flags.Var(&options.maxAsymmetry, "max-asymmetry", "the most by which the two directions of any path differ; 0 assumes nothing")
	flags.Var(&options.maxHoldover, "max-holdover", "the longest that a cut-off node keeps pulsing; 0 leaves it to the error bound")
	flags.Float64Var(&options.driftPPM, "drift-ppm", defaults.DriftPPM, "how far from nominal an oscillator may be")
	flags.StringVar(&options.consensus, "consensus", defaults.Consensus, "phase-king or feldman-micali")
	flags.IntVar(&options.faults, "faults", 0, "faulty nodes to tolerate (default: the most that the nodes allow)")
	flags.IntVar(&options.vlan, "vlan", 0, "VLAN to tag frames with (default: untagged)")
	_ = cmd.MarkFlagRequired("dir")
	_ = cmd.MarkFlagRequired("node")
	_ = cmd.MarkFlagDirname("dir")
	return cmd
}

func (o *initOptions) run(cmd *cobra.Command) error {
	if o.dir == "" {
		return usagef("--dir is empty; name a directory, or . for this one")
	}
	members, err := o.members()
	if err != nil {
		return usage(err)
	}
	cluster := config.NewCluster(members)
	cluster.MaxDelay, cluster.DriftPPM = time.Duration(o.maxDelay), o.driftPPM
	cluster.Consensus, cluster.VLAN = o.consensus, o.vlan
	cluster.MaxAsymmetry, cluster.MaxHoldover = time.Duration(o.maxAsymmetry), time.Duration(o.maxHoldover)
	if cmd.Flags().Changed("faults") {
		cluster.Faults = o.faults
	}
	founding, err := config.Found(cluster)
	if err != nil {
		return usage(err)
	}
	written, err := founding.Write(o.dir)
	if err != nil {
		return usage(err)
	}

	out := cmd.OutOrStdout()
	for _, path := range written {
		fmt.Fprintln(out, "wrote", path)
	}
	if cluster.Faults == 0 {
		fmt.Fprintln(out, "This cluster tolerates no fault (f = 0): tolerating one takes four nodes.")
	} else {
		fmt.Fprintf(out, "This cluster of %d nodes tolerates %d faulty.\n", len(members), cluster.Faults)
	}
	fmt.Fprintln(out, "Give each node cluster.toml and its own key only. Then, on each:")
	fmt.Fprintln(out, "  pulseapp run --cluster cluster.toml --key NAME.key --interface INTERFACE")
	return nil
}

func (o *initOptions) members() ([]config.Member, error) {
	var members []config.Member
	for _, argument := range o.nodes {
		name, value, ok := cutName(argument)
		if !ok {
			return nil, fmt.Errorf("--node %q: write NAME=MAC, as in a=02:00:5e:10:00:01", argument)
		}
		mac, err := config.ParseMAC(value)
		if err != nil {
			return nil, fmt.Errorf("node %q: %w", name, err)
		}
		members = append(members, config.Member{Name: name, MAC: mac})
	}
	err := assignToMembers(members, "--public-key", o.publicKeys, func(m *config.Member, value string) (err error) {
		if m.PublicKey, err = config.ParsePublicKey(value); err == nil && m.PublicKey == [32]byte{} {
			return fmt.Errorf("the key is all zeros; copy the one that pulseapp keygen prints")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	err = assignToMembers(members, "--oscillator", o.oscillators, func(m *config.Member, value string) (err error) {
		if value == "" {
			return errors.New("no kind follows the =; choose crystal, tcxo, ocxo or rubidium")
		}
		m.Oscillator, err = timekeeper.ParseOscillator(strings.ToLower(value))
		return err
	})
	if err != nil {
		return nil, err
	}
	return members, assignToMembers(members, "--reference", o.references, func(m *config.Member, value string) error {
		if m.Reference = strings.ToLower(value); m.Reference != "gnss" && m.Reference != "system" {
			return fmt.Errorf("%q is not a kind of reference; choose gnss or system", value)
		}
		return nil
	})
}

// assignToMembers hands each NAME=VALUE of a repeated flag to the member of that name.
func assignToMembers(members []config.Member, flag string, arguments []string, set func(*config.Member, string) error) error {
	seen := map[string]bool{}
	for _, argument := range arguments {
		name, value, ok := cutName(argument)
		i := slices.IndexFunc(members, func(m config.Member) bool { return m.Name == name })
		switch {
		case !ok || i < 0:
			return fmt.Errorf("%s %q: it must start with the name of a --node, and =", flag, argument)
		case seen[name]:
			return fmt.Errorf("%s is given twice for node %q; keep one", flag, name)
		}
		seen[name] = true
		if err := set(&members[i], value); err != nil {
			return fmt.Errorf("%s for node %q: %w", flag, name, err)
		}
	}
	return nil
}

// cutName splits at the last sign, as a name may hold one and no value does.
func cutName(argument string) (name, value string, ok bool) {
	i := strings.LastIndex(argument, "=")
	if i < 0 {
		return "", "", false
	}
	return strings.TrimSpace(argument[:i]), strings.TrimSpace(argument[i+1:]), true
}
