package main

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

func init() { commands = append(commands, newPlanCommand) }

func newPlanCommand() *cobra.Command {
	var (
		cluster string
		asJSON  bool
		given   = beat.Params{MaxDelay: config.DefaultMaxDelay}
	)
	cmd := &cobra.Command{
		Use:   "plan {--cluster FILE | --nodes N}",
		Short: "Print what a cluster tolerates, its beat period and its recovery bound",
		Long: "Plan derives the beat's timeouts exactly as a node does, and prints the promises that follow.\n" +
			"Beside --cluster, the other flags show what a change to that file would do.",
		Example: "  pulseapp plan --nodes 7 --max-delay 1ms\n  pulseapp plan --cluster /etc/pulseapp/cluster.toml --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			params, err := planParams(cmd, cluster, given)
			if err != nil {
				return usage(err)
			}
			plan, err := beat.Solve(params)
			if err != nil {
				return usage(err)
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), describePlan(plan))
			}
			return describePlan(plan).print(cmd.OutOrStdout())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&cluster, "cluster", "", "the cluster `file`")
	flags.IntVar(&given.Nodes, "nodes", 0, "the number of nodes")
	flags.IntVar(&given.Faults, "faults", 0, "how many may crash or lie (default: as many as possible)")
	flags.Var((*textfile.Duration)(&given.MaxDelay), "max-delay", "d: the longest that a message takes, until it is acted on")
	flags.Float64Var(&given.DriftPPM, "drift-ppm", config.DefaultDriftPPM, "each oscillator is within ± this of nominal")
	flags.StringVar((*string)(&given.Consensus), "consensus", string(consensus.PhaseKing), "phase-king or feldman-micali")
	flags.Var((*textfile.Duration)(&given.Period), "beat-period", "the shortest beat period (default: as fast as possible)")
	flags.BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.MarkFlagsOneRequired("cluster", "nodes")
	cmd.MarkFlagsMutuallyExclusive("cluster", "nodes")
	return cmd
}

// planParams lays the flags that were given over the cluster file, if there is one.
func planParams(cmd *cobra.Command, path string, given beat.Params) (beat.Params, error) {
	changed := cmd.Flags().Changed
	if !changed("cluster") {
		if !changed("faults") {
			given.Faults = max(0, (given.Nodes-1)/3)
		}
		return given, nil
	}
	cluster, err := config.LoadCluster(path)
	if err != nil {
		return beat.Params{}, err
	}
	params := cluster.Params()
	if changed("faults") {
		params.Faults = given.Faults
	}
	if changed("max-delay") {
		params.MaxDelay = given.MaxDelay
	}
	if changed("drift-ppm") {
		params.DriftPPM = given.DriftPPM
	}
	if changed("consensus") {
		params.Consensus = given.Consensus
	}
	if changed("beat-period") {
		params.Period = given.Period
	}
	return params, nil
}

// planReport is what plan prints, in either form.
type planReport struct {
	Nodes          int            `json:"nodes"`
	Faults         int            `json:"faults"`
	MaxDelay       time.Duration  `json:"max_delay_ns"`
	DriftPPM       float64        `json:"drift_ppm"`
	Theta          float64        `json:"theta"`
	Consensus      consensus.Kind `json:"consensus"`
	Skew           time.Duration  `json:"beat_skew_ns"`
	PeriodMin      time.Duration  `json:"beat_period_min_ns"`
	PeriodMax      time.Duration  `json:"beat_period_max_ns"`
	Bound          time.Duration  `json:"stabilisation_bound_ns"`
	Handshake      time.Duration  `json:"handshake_ns"`
	Confidence     float64        `json:"bound_probability"`
	BytesPerSecond int            `json:"link_bytes_per_second"`
	BurstBytes     int            `json:"link_burst_bytes"`
	Levels         []planLevel    `json:"levels"`
}

// planLevel is one shape of instance: all with the same depth, n and f have the same timeouts.
type planLevel struct {
	Depth        int              `json:"depth"`
	Nodes        int              `json:"nodes"`
	Faults       int              `json:"faults"`
	Rounds       int              `json:"rounds"`
	Tcons        time.Duration    `json:"tcons_ns"`
	T2           time.Duration    `json:"t2_ns"`
	Tactive      time.Duration    `json:"tactive_ns"`
	BlockPeriods [2]time.Duration `json:"block_periods_ns"`
	Tmute        time.Duration    `json:"tmute_ns"`
	// Tcool is always 0: the key is kept for those who read it.
	Tcool time.Duration `json:"tcool_ns"`
}

func describePlan(plan *beat.Plan) planReport {
	p, handshake := plan.Params, wire.Handshake(plan.Params.MaxDelay)
	report := planReport{
		Nodes: p.Nodes, Faults: p.Faults, MaxDelay: p.MaxDelay, DriftPPM: p.DriftPPM, Theta: plan.Theta, Consensus: p.Consensus,
		Skew: plan.Skew, PeriodMin: plan.PeriodMin, PeriodMax: plan.PeriodMax,
		Bound: plan.Bound + handshake, Handshake: handshake, Confidence: plan.Confidence,
		BytesPerSecond: int(plan.BytesPerSecond) + 1, BurstBytes: plan.MaxBurstBytes, Levels: []planLevel{},
	}
	listed := map[planLevel]bool{}
	for queue := []*beat.Level{plan.Top}; len(queue) > 0; queue = queue[1:] {
		l := queue[0]
		if l.Faults == 0 {
			continue
		}
		queue = append(queue, l.Blocks[0].Level, l.Blocks[1].Level)
		row := planLevel{
			Depth: l.Depth, Nodes: l.Nodes, Faults: l.Faults, Rounds: l.Rounds, Tcons: l.Tcons, T2: l.T2, Tactive: l.Tactive,
			BlockPeriods: [2]time.Duration{l.Blocks[0].PeriodMin, l.Blocks[1].PeriodMin}, Tmute: l.Tmute,
		}
		if !listed[row] {
			listed[row], report.Levels = true, append(report.Levels, row)
		}
	}
	return report
}

func (r planReport) print(w io.Writer) error {
	inD := func(t time.Duration) float64 { return float64(t) / float64(r.MaxDelay) }
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "nodes\t%d\ntolerates\t%s\n", r.Nodes, r.tolerance())
	fmt.Fprintf(table, "max delay\td = %v\n", r.MaxDelay)
	fmt.Fprintf(table, "drift\t±%v ppm (ϑ = %.6f)\n", r.DriftPPM, r.Theta)
	fmt.Fprintf(table, "consensus\t%s\n", r.Consensus)
	fmt.Fprintf(table, "beat skew\tat most %v\n", r.Skew)
	fmt.Fprintf(table, "beat period\t%v to %v (%.0fd to %.0fd)\n",
		fourDigits(r.PeriodMin), fourDigits(r.PeriodMax), inD(r.PeriodMin), inD(r.PeriodMax))
	fmt.Fprintf(table, "recovery\twithin %v from any state (%.0fd, and %.0fd for the links' handshake)",
		fourDigits(r.Bound), inD(r.Bound-r.Handshake), inD(r.Handshake))
	if r.Confidence < 1 {
		fmt.Fprintf(table, ", with probability %.4f", r.Confidence)
	}
	fmt.Fprintf(table, "\neach link\tat most %d bytes/s of beat messages, %d at once\n", r.BytesPerSecond, r.BurstBytes)
	if len(r.Levels) > 0 {
		fmt.Fprint(table, "\nTimeouts, in units of d:\ndepth\tnodes\tfaults\trounds\tTcons\tT2\tTactive\tblock periods\tTmute\n")
	}
	for _, l := range r.Levels {
		fmt.Fprintf(table, "%d\t%d\t%d\t%d\t%.1f\t%.1f\t%.0f\t%.0f, %.0f\t%.0f\n", l.Depth, l.Nodes, l.Faults, l.Rounds,
			inD(l.Tcons), inD(l.T2), inD(l.Tactive), inD(l.BlockPeriods[0]), inD(l.BlockPeriods[1]), inD(l.Tmute))
	}
	return table.Flush()
}

func (r planReport) tolerance() string {
	switch {
	case r.Faults == 1:
		return "1 node that crashes or lies"
	case r.Faults > 1:
		return fmt.Sprintf("%d nodes that crash or lie", r.Faults)
	case r.Nodes < 4:
		return "nothing: one crash or lie can stop or mislead the cluster; it takes 4 nodes to tolerate one"
	default:
		return "nothing: one crash or lie can stop or mislead the cluster, because faults is 0"
	}
}

func fourDigits(t time.Duration) time.Duration {
	unit := time.Nanosecond
	for t/unit >= 10000 {
		unit *= 10
	}
	return t.Round(unit)
}
