// Package member works out a node's place in its cluster from its files. It opens no device.
package member

import (
	crand "crypto/rand"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/xdp"
)

// defaultLead outlasts the slowest clock calls that drivers are known for.
const defaultLead = 100 * time.Millisecond

// Member is all that follows from a node's files.
type Member struct {
	Cluster *config.Cluster
	Core    core.Config
	CPU     int // the loop's
}

// Self is the node's own entry in the cluster file.
func (m *Member) Self() config.Member { return m.Cluster.Members[m.Core.Self] }

// Load reads and checks the files and the settings.
func Load(cfg config.Node) (*Member, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	cluster, err := config.LoadCluster(cfg.Cluster)
	if err != nil {
		return nil, err
	}
	key, err := config.LoadKey(cfg.Key)
	if err != nil {
		return nil, err
	}
	m := &Member{Cluster: cluster}
	if m.Core.Self, err = cluster.Find(key); err != nil {
		return nil, fmt.Errorf("%s: %w", cfg.Key, err)
	}
	if m.Core.Plan, err = beat.Solve(cluster.Params()); err != nil {
		return nil, err
	}
	var names []string
	for i, other := range cluster.Members {
		peer := wire.Peer{MAC: other.MAC}
		if i != m.Core.Self {
			if peer, err = wire.NewPeer(key, other.PublicKey, other.MAC); err != nil {
				return nil, fmt.Errorf("%s: node %q: %w; copy it again from `pulseapp keygen`", cfg.Cluster, other.Name, err)
			}
		}
		names, m.Core.Peers = append(names, other.Name), append(m.Core.Peers, peer)
	}
	m.Core.Digest = core.Digest(names, cluster.Params())

	var seed [32]byte
	_, _ = crand.Read(seed[:]) // it never fails
	m.Core.Random = rand.NewChaCha8(seed)
	if m.Core.Time, err = timeConfig(cluster, cfg.Output, m.Core.Plan); err != nil {
		return nil, err
	}
	// The core is built in earnest only once the link is attached, which is too late for its objections.
	if _, err := core.New(m.Core, nowhere{}, 0); err != nil {
		return nil, err
	}
	m.CPU, err = chooseCPU(cfg.Loop, m.Core.Self)
	return m, err
}

// nowhere is the output of a core that never runs.
type nowhere struct{}

func (nowhere) Frame(int, []byte, uint32) {}
func (nowhere) Command(device.Command)    {}
func (nowhere) Event(core.Event)          {}

func timeConfig(cluster *config.Cluster, output device.Output, plan *beat.Plan) (timekeeper.Config, error) {
	cfg := timekeeper.Config{
		Interval: time.Second / time.Duration(cluster.ExchangeRate), Limit: output.Limit, Lead: output.Lead,
		ReferenceFaults: cluster.ReferenceFaults, StepToReference: cluster.StepToReference,
		Oscillators: cluster.Oscillators(), MaxAsymmetry: cluster.MaxAsymmetry, MaxHoldover: cluster.MaxHoldover,
		Output: map[string]timekeeper.Output{"pps": timekeeper.OutputPPS, "beat": timekeeper.OutputBeat, "none": timekeeper.OutputNone}[output.Mode],
	}
	if cfg.Lead == 0 {
		cfg.Lead = min(defaultLead, plan.PeriodMin/2)
	}
	if cfg.Output == timekeeper.OutputBeat && cfg.Lead >= plan.PeriodMin {
		return cfg, fmt.Errorf("output.lead is %v, but beats can come %v apart; shorten it, or raise the cluster's beat_period", cfg.Lead, plan.PeriodMin)
	}
	kinds := map[string]timekeeper.ReferenceKind{"gnss": timekeeper.PulseReference, "system": timekeeper.SystemReference}
	for i, holder := range cluster.Members {
		if holder.Reference == "" {
			continue
		}
		if cfg.References == nil {
			cfg.References = make([]timekeeper.ReferenceKind, len(cluster.Members))
		}
		cfg.References[i] = kinds[holder.Reference]
	}
	return cfg, nil
}

// LinkOptions says how the member attaches to its segment.
func (m *Member) LinkOptions(cfg config.Node) xdp.Options {
	opts := xdp.Options{
		Interface: cfg.Interface, Transport: cfg.Transport, Timestamps: cfg.Timestamps,
		VLAN: m.Cluster.VLAN, Spin: cfg.Loop.Spin,
	}
	opts.FramesPerSecond, opts.Burst = core.FrameBudget(m.Core.Plan, m.Core.Time.Interval)
	for _, peer := range m.Core.Peers {
		opts.Peers = append(opts.Peers, xdp.Peer{MAC: peer.MAC, Cookie: peer.Cookie()})
	}
	return opts
}
