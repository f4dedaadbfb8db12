package monitor

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// Print writes a status for a person to read.
func Print(w io.Writer, n status.Node) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		for i, cell := range cells {
			cells[i] = printable(cell)
		}
		fmt.Fprintln(table, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
	}
	row("node", fmt.Sprintf("%s (pulseapp %s, up %v)", n.Node, n.Version, time.Duration(n.UptimeNS).Round(time.Second)))
	row("state", describeState(n))
	row("output", n.Output+choose(n.Pins, ", pins active", ", pins quiet")+describeWatch(n.Watch))
	row("beat", fmt.Sprintf("%s, beats: %d (%s, d = %v)", choose(n.InStep, "in step", "not in step"), n.Beats, n.Consensus, time.Duration(n.MaxDelayNS)))
	row("cluster", describeCluster(n))
	row("clock", fmt.Sprintf("%s, offset %s, frequency %+.3f ppm, steps: %d", n.Clock, signedSpan(n.OffsetNS), n.FrequencyPPB/1000, n.Steps))
	row("reference", describeReference(n.Reference))
	row("link", n.Interface+", "+n.Transport+bracketed(n.TransportMode))
	row("timestamps", n.Timestamps+bracketed(n.TimestampSource)+choose(n.TimestampsReason != "", ": "+n.TimestampsReason, ""))
	if dropped := describeDropped(n.Dropped); dropped != "" {
		row("dropped", dropped)
	}
	for _, warning := range n.Warnings {
		row("warning", warning)
	}
	if len(n.Peers) > 0 {
		row()
		row("PEER", "STATE", "OFFSET", "ERROR", "DELAY", "ROUND TRIP", "TRIMMED", "NOTES")
	}
	for _, p := range n.Peers {
		row(p.Name, choose(p.Reachable, cmp.Or(p.State, "reachable"), "unreachable"),
			choose(p.Measured, signedSpan(p.OffsetNS), "-"), choose(p.Measured, span(p.ErrorNS), "-"),
			choose(p.Measured, span(p.DelayNS), "-"), choose(p.Reachable, span(p.RoundTripNS), "-"),
			describeTrimmed(p), cmp.Or(peerNotes(p), "-"))
	}
	return table.Flush()
}

func describeState(n status.Node) string {
	text, _ := health(n)
	if n.State == "acquiring" {
		return text
	}
	return fmt.Sprintf("%s, error bound %s (limit %s)", text, span(n.BoundNS), span(n.LimitNS))
}

func describeWatch(w *status.Watch) string {
	if w == nil {
		return ""
	}
	return fmt.Sprintf(", %s on %s, edges in place: %d", choose(w.Fault == "", "watched", "stopped by its watch"), w.Pin, w.Edges)
}

func describeCluster(n status.Node) string {
	text := fmt.Sprintf("%d nodes, f = %d: ", n.Nodes, n.Faults)
	switch {
	case n.SpareFaults < 0:
		return text + "more have failed than it tolerates"
	case n.Faults == 0:
		return text + "it tolerates no fault"
	case n.SpareFaults == 0:
		return text + "no spare fault left"
	}
	return text + fmt.Sprintf("%d more may fail", n.SpareFaults)
}

func describeReference(r status.Reference) string {
	if r.Holders == 0 {
		return "none; the cluster keeps its own time"
	}
	return fmt.Sprintf("%s, %d of %d usable, %s%s", r.Kind, r.Usable, r.Holders,
		choose(r.Following, "followed at "+signedSpan(r.OffsetNS), "not followed"),
		choose(r.Trusted, "; trusted, so a wrong one is not outvoted", ""))
}

func describeDropped(dropped map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(dropped)) {
		if dropped[reason] > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", dropped[reason], reason))
		}
	}
	return strings.Join(parts, ", ")
}

// describeTrimmed gives the count too: after a month, a new fault is a share of nothing.
func describeTrimmed(p status.Peer) string {
	if p.Rounds == 0 {
		return "-"
	}
	share := fmt.Sprintf("%.0f%%", 100*float64(p.Trimmed)/float64(p.Rounds))
	return share + choose(p.Trimmed > 0, fmt.Sprintf(" (%d)", p.Trimmed), "")
}

func peerNotes(p status.Peer) string {
	var notes []string
	if p.Mismatch {
		notes = append(notes, choose(p.OlderBeat, "it runs an older beat", "its cluster file differs"))
	}
	if p.Reachable && p.Unmeasured != "" {
		notes = append(notes, "not measured: "+strings.ReplaceAll(p.Unmeasured, "_", " "))
	}
	count := func(n uint64, format string) {
		if n > 0 {
			notes = append(notes, fmt.Sprintf(format, n))
		}
	}
	count(p.AuthFailures, "%d failed authentication")
	count(p.DelayBroken, "%d broke d")
	count(p.RateLimited, "%d rate-limited")
	return strings.Join(notes, "; ")
}

// span writes nanoseconds with about three figures.
func span(ns int64) string {
	switch size := math.Abs(float64(ns)); {
	case size < 1e3:
		return fmt.Sprintf("%d ns", ns)
	case size < 999.5e3:
		return fmt.Sprintf("%.3g µs", float64(ns)/1e3)
	case size < 999.5e6:
		return fmt.Sprintf("%.3g ms", float64(ns)/1e6)
	}
	return fmt.Sprintf("%.2f s", float64(ns)/1e9)
}

func signedSpan(ns int64) string { return choose(ns > 0, "+", "") + span(ns) }

func bracketed(text string) string { return choose(text != "", " ("+text+")", "") }

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

// printable keeps text from commanding the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
