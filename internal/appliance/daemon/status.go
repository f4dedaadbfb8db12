package daemon

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/internal/base/version"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/xdp"
)

// status joins the loop's last snapshot with what the devices say. Any goroutine may call it.
func (n *node) status() status.Node { return n.statusWith(n.link.Stats()) }

// uncounted leaves out what the kernel has dropped, which takes system calls to learn.
func (n *node) uncounted() status.Node {
	none := make([]uint64, len(n.Cluster.Members))
	return n.statusWith(xdp.Stats{Limited: none, WrongCookie: none})
}

func (n *node) statusWith(counts xdp.Stats) status.Node {
	snapshot, link := n.loop.Snapshot(), n.link.Info()
	clock := snapshot.Time
	s := status.Node{
		Node: n.Self().Name, Version: version.String(), State: clock.State.String(),
		UptimeNS: int64(time.Since(n.started)), AgeNS: int64(hostclock.Now() - snapshot.Host),
		Nodes: len(n.Cluster.Members), Faults: n.Cluster.Faults, SpareFaults: n.Cluster.Faults,
		MaxDelayNS: int64(n.Cluster.MaxDelay), Consensus: n.Cluster.Consensus,

		Interface: n.cfg.Interface, Transport: link.Transport, TransportMode: link.Mode,
		Timestamps: "software", TimestampSource: link.Timestamps.String(), TimestampsReason: link.Why,
		Clock: n.clock.Info().Name, Output: n.cfg.Output.Mode, Pins: clock.Pins,

		Beats: snapshot.Beats, InStep: snapshot.InStep,
		LimitNS: int64(clock.Limit), OffsetNS: int64(clock.Offset), FrequencyPPB: finite(clock.FrequencyPPB),
		Steps: clock.Steps, LostStamps: clock.LostStamps, LateStamps: clock.LateStamps,

		Reference: n.reference(clock), Dropped: dropped(snapshot.Drops, counts),
		Warnings: []string{}, Peers: []status.Peer{}, Reading: reading(&snapshot, n.clock.Oscillator()),
	}
	if o := n.cfg.Output; o.Mode == "pps" && o.Watch.Pin != "" {
		s.Watch = &status.Watch{Pin: o.Watch.Pin}
		s.Watch.Edges, s.Watch.Fault = n.controller.Watched()
	}
	if snapshot.Host == 0 {
		s.AgeNS = s.UptimeNS
	}
	if link.Timestamps == timebase.Hardware {
		s.Timestamps = "hardware"
	}
	if clock.State != timekeeper.Acquiring {
		s.BoundNS = int64(clock.Bound)
	}
	if warnings := n.warnings.Load(); warnings != nil {
		s.Warnings = append(s.Warnings, *warnings...)
	}
	if lost := snapshot.LostEvents + n.logged.lost.Load(); lost > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%d log lines were dropped because nothing read them", lost))
	}
	for i, known := range snapshot.Peers {
		if i == n.Core.Self {
			continue
		}
		peer := peerStatus(n.Cluster.Members[i].Name, known)
		peer.AuthFailures += counts.WrongCookie[i]
		peer.RateLimited = counts.Limited[i]
		if peer.Unmeasured != "" || peer.Mismatch {
			s.SpareFaults--
		}
		s.Peers = append(s.Peers, peer)
	}
	return s
}

func peerStatus(name string, known core.PeerStatus) status.Peer {
	link, clock := known.Link, known.Time
	peer := status.Peer{
		Name: name, Reachable: link.Reachable, Mismatch: link.Mismatch, OlderBeat: link.OlderBeat, State: "unknown",
		RoundTripNS: int64(link.RoundTrip), DelayBroken: link.DelayBroken, Frames: link.Frames, AuthFailures: link.Forged,
		Measured: clock.Fresh, Rounds: clock.Rounds, Trimmed: clock.Trimmed,
	}
	if !link.Reachable {
		peer.Unmeasured = status.Unreachable
	} else if !clock.Fresh {
		// A time layer whose own state is damaged says nothing of its peers.
		peer.Unmeasured = cmp.Or(lacks[clock.Lack], status.OwnClockUnread)
	}
	if clock.Fresh {
		peer.State = clock.State.String()
		peer.OffsetNS, peer.DelayNS, peer.ErrorNS = int64(clock.Offset), int64(clock.Delay), int64(clock.Error)
	}
	return peer
}

// dropped adds what the link dropped in the kernel to what the core dropped.
func dropped(drops wire.Drops, link xdp.Stats) map[string]uint64 {
	drops[wire.Unknown] += link.Unknown
	drops[wire.Malformed] += link.Malformed
	counts := map[string]uint64{"overflow": link.Overflow, "send_failed": link.SendFailed, "rate_limited": 0}
	for reason, count := range drops {
		counts[wire.Drop(reason).String()] = count
	}
	for _, count := range link.Limited {
		counts["rate_limited"] += count
	}
	return counts
}

func (n *node) reference(clock timekeeper.Status) status.Reference {
	r := status.Reference{Kind: "none", Usable: clock.References, Following: clock.Following, OffsetNS: int64(clock.ReferenceOffset)}
	kinds := n.Core.Time.References
	for _, kind := range kinds {
		if kind != timekeeper.NoReference {
			r.Holders++
			r.Kind, r.Trusted = "gnss", n.Cluster.ReferenceFaults == 0
		}
	}
	if slices.Contains(kinds, timekeeper.SystemReference) {
		r.Kind = "system"
	}
	return r
}

// reading restates the agreed time on the host's raw clock, which consumers can
// read, at the instant of the snapshot.
func reading(snapshot *engine.Snapshot, oscillator phc.Oscillator) status.Reading {
	clock := snapshot.Time
	if !clock.HasTime || clock.State == timekeeper.Acquiring || clock.Bound > clock.Limit {
		return status.Reading{HostNS: int64(snapshot.Host)}
	}
	since := snapshot.At.Sub(clock.At)
	localPPB := float64(oscillator.Local(snapshot.Host+timebase.Host(time.Second)).Sub(snapshot.At) - time.Second)
	return status.Reading{
		Valid: true, HostNS: int64(snapshot.Host),
		TimeNS:  int64(clock.Time) + int64(since) + int64(float64(since)*clock.RatePPB/1e9),
		BoundNS: int64(clock.Bound + clock.Uncertainty),
		RatePPB: clock.RatePPB + localPPB + clock.RatePPB*localPPB/1e9, GrowthPPB: clock.GrowthPPB,
	}
}

// finite keeps a corrupt number, which the core is about to repair, from failing the whole JSON.
func finite(x float64) float64 {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return 0
	}
	return x
}
