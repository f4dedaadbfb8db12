package monitor

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// collector turns one status into one scrape. The names are a promise to users.
type collector struct{ source func() status.Node }

// Describe says nothing, which makes the collector unchecked: some series come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	node := c.source()
	out := series{metrics: metrics}
	collectNode(out, node)
	collectTime(out, node)
	for _, peer := range node.Peers {
		collectPeer(out.with("peer", peer.Name), peer)
	}
}

func collectNode(out series, n status.Node) {
	out.with("node", n.Node, "version", n.Version, "interface", n.Interface, "transport", n.Transport,
		"transport_mode", n.TransportMode, "timestamps", n.Timestamps, "timestamp_source", n.TimestampSource,
		"clock", n.Clock, "output", n.Output, "consensus", n.Consensus,
	).gauge("info", "What this node is and uses; always 1.", 1)
	out.seconds("uptime", "Time since the node started.", n.UptimeNS)
	out.seconds("status_age", "Time since the loop last published its status.", n.AgeNS)
	out.gauge("warnings", "Warnings that pulseapp status shows.", float64(len(n.Warnings)))
	out.gauge("nodes", "Members of the cluster.", float64(n.Nodes))
	out.gauge("faults", "Faulty members that the cluster is set to tolerate, f.", float64(n.Faults))
	out.gauge("spare_faults", "How many more members may fail; negative once too many have.", float64(n.SpareFaults))
	out.seconds("max_delay", "The configured bound on a frame's delay, d.", n.MaxDelayNS)
	out.flag("in_step", "Whether this node beats together with at least n-f nodes.", n.InStep)
	out.counter("beats", "Beats of this node.", n.Beats)
	for reason, count := range n.Dropped {
		out.with("reason", reason).counter("dropped_frames", "Frames that were dropped, by reason.", count)
	}
}

func collectTime(out series, n status.Node) {
	out.state("state", "1 for the state that this node is in.", n.State)
	out.flag("pins_active", "Whether the output pin carries edges.", n.Pins)
	if w := n.Watch; w != nil {
		out.counter("watched_edges", "Edges that came back in their place on the watch pin; absent without one.", w.Edges)
		out.flag("watch_fault", "Whether the watch pin has stopped the output; absent without one.", w.Fault != "")
	}
	if n.State != "acquiring" {
		out.seconds("error_bound", "The most that this clock can be from another correct node's; absent while acquiring.", n.BoundNS)
	}
	out.seconds("error_limit", "The error bound beyond which the pins go quiet.", n.LimitNS)
	out.seconds("offset", "The cluster's midpoint less this clock.", n.OffsetNS)
	out.gauge("frequency_correction_ratio", "The learnt correction of this clock's frequency.", n.FrequencyPPB/1e9)
	out.counter("steps", "Steps of this clock.", n.Steps)
	out.counter("lost_stamps", "Transmit timestamps that never came.", n.LostStamps)
	out.counter("late_stamps", "Transmit timestamps that came too late to use.", n.LateStamps)

	r := n.Reference
	out.gauge("reference_holders", "Members that are set to hold a reference.", float64(r.Holders))
	out.gauge("reference_usable", "Members that report a usable reference.", float64(r.Usable))
	out.flag("reference_following", "Whether the cluster slews to its references.", r.Following)
	if r.Following {
		out.seconds("reference_offset", "The references less the agreed time; absent unless they are followed.", r.OffsetNS)
	}
}

func collectPeer(out series, p status.Peer) {
	out.flag("peer_reachable", "Whether fresh frames come from the peer.", p.Reachable)
	out.flag("peer_measured", "Whether there is a fresh estimate of the peer's clock.", p.Measured)
	out.flag("peer_mismatch", "Whether the peer's cluster file differs from ours, or it runs an older beat.", p.Mismatch)
	out.counter("peer_frames", "Frames accepted from the peer.", p.Frames)
	out.counter("peer_auth_failures", "Frames in the peer's name that failed authentication.", p.AuthFailures)
	out.counter("peer_rate_limited", "Frames in the peer's name that were over its allowance.", p.RateLimited)
	out.counter("peer_delay_broken", "Round trips to the peer that took longer than 2d.", p.DelayBroken)
	out.counter("peer_rounds", "Steering rounds that used an estimate of the peer.", p.Rounds)
	out.counter("peer_trimmed", "Steering rounds in which the peer was dropped as provably apart.", p.Trimmed)
	if p.Reachable {
		out.state("peer_state", "1 for the state that a reachable peer claims.", p.State)
		out.seconds("peer_round_trip", "The latest round trip between our loop and a reachable peer's.", p.RoundTripNS)
	}
	if p.Measured {
		out.seconds("peer_offset", "The peer's clock less this one; absent without a fresh estimate.", p.OffsetNS)
		out.seconds("peer_delay", "One-way path delay to the peer; absent without a fresh estimate.", p.DelayNS)
		out.seconds("peer_error", "Bound on the error of the peer's offset; absent without a fresh estimate.", p.ErrorNS)
	}
}

// series emits metrics with a fixed set of labels.
type series struct {
	metrics       chan<- prometheus.Metric
	names, values []string
}

func (s series) with(pairs ...string) series {
	next := series{metrics: s.metrics}
	next.names, next.values = append(next.names, s.names...), append(next.values, s.values...)
	for i := 0; i < len(pairs); i += 2 {
		next.names, next.values = append(next.names, pairs[i]), append(next.values, strings.ToValidUTF8(pairs[i+1], "?"))
	}
	return next
}

func (s series) emit(name, help string, kind prometheus.ValueType, value float64) {
	desc := prometheus.NewDesc("pulseapp_"+name, help, s.names, nil)
	metric, err := prometheus.NewConstMetric(desc, kind, value, s.values...)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s.metrics <- metric
}

func (s series) gauge(name, help string, value float64) {
	s.emit(name, help, prometheus.GaugeValue, value)
}

func (s series) counter(name, help string, value uint64) {
	s.emit(name+"_total", help, prometheus.CounterValue, float64(value))
}

func (s series) seconds(name, help string, ns int64) { s.gauge(name+"_seconds", help, float64(ns)/1e9) }

func (s series) flag(name, help string, set bool) {
	var value float64
	if set {
		value = 1
	}
	s.gauge(name, help, value)
}

func (s series) state(name, help, current string) {
	for _, state := range []string{"acquiring", "locked", "holdover"} {
		s.with("state", state).flag(name, help, state == current)
	}
}
