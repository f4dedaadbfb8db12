package daemon

import (
	"bytes"
	crand "crypto/rand"
	"fmt"
	"math/rand/v2"
	"net"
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

// member is a node's place in its cluster: all that follows from its files.
type member struct {
	cluster *config.Cluster
	core    core.Config
	cpu     int
}

func (m *member) self() config.Member { return m.cluster.Members[m.core.Self] }

func loadMember(cfg config.Node) (*member, error) {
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
	m := &member{cluster: cluster}
	if m.core.Self, err = cluster.Find(key); err != nil {
		return nil, fmt.Errorf("%s: %w", cfg.Key, err)
	}
	if m.core.Plan, err = beat.Solve(cluster.Params()); err != nil {
		return nil, err
	}
	var names []string
	for i, other := range cluster.Members {
		peer := wire.Peer{MAC: other.MAC}
		if i != m.core.Self {
			if peer, err = wire.NewPeer(key, other.PublicKey, other.MAC); err != nil {
				return nil, fmt.Errorf("%s: node %q: %w; copy it again from `pulseapp keygen`", cfg.Cluster, other.Name, err)
			}
		}
		names, m.core.Peers = append(names, other.Name), append(m.core.Peers, peer)
	}
	m.core.Digest = core.Digest(names, cluster.Params())

	var seed [32]byte
	_, _ = crand.Read(seed[:]) // it never fails
	m.core.Random = rand.NewChaCha8(seed)
	if m.core.Time, err = timeConfig(cluster, cfg.Output, m.core.Plan); err != nil {
		return nil, err
	}
	m.cpu, err = chooseCPU(cfg.Loop, m.core.Self)
	return m, err
}

// Verify reads and checks a node's files as Run would, and opens no device.
func Verify(cfg config.Node) (cluster *config.Cluster, self int, err error) {
	m, err := loadMember(cfg)
	if err != nil {
		return nil, 0, err
	}
	return m.cluster, m.core.Self, nil
}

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

// checkInterface makes sure that peers' frames will reach this interface.
func (m *member) checkInterface(name string) error {
	found, err := net.InterfaceByName(name)
	if err != nil {
		return fmt.Errorf("%s: no such network interface; `ip link` lists them", name)
	}
	if self := m.self(); !bytes.Equal(found.HardwareAddr, self.MAC[:]) {
		return fmt.Errorf("%s has the address %s, but the cluster file gives node %q %s; correct the file, or name the right interface",
			name, found.HardwareAddr, self.Name, net.HardwareAddr(self.MAC[:]))
	}
	return nil
}

func (m *member) linkOptions(cfg config.Node) xdp.Options {
	opts := xdp.Options{
		Interface: cfg.Interface, Transport: cfg.Transport, Timestamps: cfg.Timestamps,
		VLAN: m.cluster.VLAN, Spin: cfg.Loop.Spin,
	}
	opts.FramesPerSecond, opts.Burst = core.FrameBudget(m.core.Plan, m.core.Time.Interval)
	for _, peer := range m.core.Peers {
		opts.Peers = append(opts.Peers, xdp.Peer{MAC: peer.MAC, Cookie: peer.Cookie()})
	}
	return opts
}
