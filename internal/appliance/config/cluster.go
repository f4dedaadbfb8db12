package config

import (
	"crypto/ecdh"
	"errors"
	"fmt"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

type clusterFile struct {
	Version         formatVersion     `toml:"version"`
	MaxDelay        textfile.Duration `toml:"max_delay" comment:"d: the longest that a frame may take from one node's loop to another's."`
	DriftPPM        float64           `toml:"drift_ppm" comment:"Every oscillator is within this of nominal."`
	Faults          *int              `toml:"faults,omitempty"`
	Consensus       word              `toml:"consensus" comment:"phase-king or feldman-micali"`
	BeatPeriod      textfile.Duration `toml:"beat_period,omitempty"`
	QuickStart      bool              `toml:"quick_start"`
	ExchangeRate    int               `toml:"exchange_rate" comment:"Timed frames a second to each peer."`
	VLAN            int               `toml:"vlan,omitempty"`
	MaxAsymmetry    textfile.Duration `toml:"max_asymmetry,omitempty"`
	MaxHoldover     textfile.Duration `toml:"max_holdover,omitempty"`
	ReferenceFaults *int              `toml:"reference_faults,omitempty"`
	StepToReference bool              `toml:"step_to_reference,omitempty"`
	Nodes           []memberEntry     `toml:"node"`
}

type memberEntry struct {
	Name       string   `toml:"name"`
	MAC        *macText `toml:"mac"`
	PublicKey  *keyText `toml:"public_key"`
	Reference  word     `toml:"reference,omitempty"`
	Oscillator word     `toml:"oscillator,omitempty"`
}

// NewCluster returns a cluster of the given members with every default: it
// tolerates as many faulty nodes and references as their numbers allow.
func NewCluster(members []Member) *Cluster {
	c := &Cluster{
		Members:      members,
		Faults:       max(len(members)-1, 0) / 3,
		MaxDelay:     DefaultMaxDelay,
		DriftPPM:     DefaultDriftPPM,
		Consensus:    string(consensus.PhaseKing),
		QuickStart:   true,
		ExchangeRate: DefaultExchangeRate,
	}
	c.ReferenceFaults = max(c.holders()-1, 0) / 2
	return c
}

// LoadCluster reads a cluster file, and refuses a cluster that cannot work.
func LoadCluster(path string) (*Cluster, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, advise(err, "make a cluster file with pulseapp init")
	}
	return decodeCluster(path, text)
}

func decodeCluster(name, text string) (*Cluster, error) {
	file := NewCluster(nil).file()
	if err := textfile.DecodeTOML(name, text, &file); err != nil {
		return nil, err
	}
	members := make([]Member, len(file.Nodes))
	for i, entry := range file.Nodes {
		if entry.MAC == nil || entry.PublicKey == nil {
			missing := "mac"
			if entry.MAC != nil {
				missing = "public_key"
			}
			return nil, fmt.Errorf("%s: node %d (%q) has no %s; each [[node]] needs name, mac and public_key", name, i, entry.Name, missing)
		}
		members[i] = Member{Name: entry.Name, MAC: frame.MAC(*entry.MAC), PublicKey: *entry.PublicKey}
		if kind := entry.Reference.lower(); kind != "none" {
			members[i].Reference = kind
		}
		var err error
		if members[i].Oscillator, err = timekeeper.ParseOscillator(entry.Oscillator.lower()); err != nil {
			return nil, fmt.Errorf("%s: node %q: %w", name, entry.Name, err)
		}
	}
	c := NewCluster(members)
	c.MaxDelay, c.BeatPeriod = time.Duration(file.MaxDelay), time.Duration(file.BeatPeriod)
	c.DriftPPM, c.Consensus, c.QuickStart = file.DriftPPM, file.Consensus.lower(), file.QuickStart
	c.ExchangeRate, c.VLAN, c.StepToReference = file.ExchangeRate, file.VLAN, file.StepToReference
	c.MaxAsymmetry, c.MaxHoldover = time.Duration(file.MaxAsymmetry), time.Duration(file.MaxHoldover)
	if file.Faults != nil {
		c.Faults = *file.Faults
	}
	if file.ReferenceFaults != nil {
		c.ReferenceFaults = *file.ReferenceFaults
	}
	if err := c.Validate(); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return c, nil
}

// file leaves out the numbers of faults where they are the defaults, so that
// they follow when somebody adds a node.
func (c *Cluster) file() clusterFile {
	file := clusterFile{
		Version: currentVersion, MaxDelay: textfile.Duration(c.MaxDelay), DriftPPM: c.DriftPPM,
		Consensus: word(c.Consensus), BeatPeriod: textfile.Duration(c.BeatPeriod), QuickStart: c.QuickStart,
		ExchangeRate: c.ExchangeRate, VLAN: c.VLAN, StepToReference: c.StepToReference,
		MaxAsymmetry: textfile.Duration(c.MaxAsymmetry), MaxHoldover: textfile.Duration(c.MaxHoldover),
	}
	defaults := NewCluster(c.Members)
	if c.Faults != defaults.Faults {
		file.Faults = &c.Faults
	}
	if c.ReferenceFaults != defaults.ReferenceFaults {
		file.ReferenceFaults = &c.ReferenceFaults
	}
	for _, m := range c.Members {
		entry := memberEntry{Name: m.Name, MAC: new(macText(m.MAC)), PublicKey: new(keyText(m.PublicKey)), Reference: word(m.Reference)}
		if m.Oscillator != timekeeper.Crystal {
			entry.Oscillator = word(m.Oscillator.String())
		}
		file.Nodes = append(file.Nodes, entry)
	}
	return file
}

func (c *Cluster) encode() ([]byte, error) {
	return encode("# A pulseapp cluster. Every member gets the same copy; it holds no secret.\n", c.file())
}

func encode(heading string, file any) ([]byte, error) {
	body, err := toml.Marshal(file)
	return append([]byte(heading), body...), err
}

// WriteCluster writes or replaces a cluster file.
func WriteCluster(path string, c *Cluster) error {
	data, err := c.encode()
	if err != nil {
		return err
	}
	return textfile.Replace(path, data, 0o644)
}

// Find returns the number of the member that holds key.
func (c *Cluster) Find(key *ecdh.PrivateKey) (self int, err error) {
	public := [32]byte(key.PublicKey().Bytes())
	for i, member := range c.Members {
		if member.PublicKey == public {
			return i, nil
		}
	}
	return 0, fmt.Errorf("the key belongs to no node of the cluster file; use this node's own key, or list its public key there: %x", public)
}

// Params returns what the beat's timeouts follow from.
func (c *Cluster) Params() beat.Params {
	return beat.Params{
		Nodes: len(c.Members), Faults: c.Faults, MaxDelay: c.MaxDelay, DriftPPM: c.DriftPPM,
		Consensus: consensus.Kind(c.Consensus), Period: c.BeatPeriod, NoQuickStart: !c.QuickStart,
	}
}

// Oscillators returns each member's kind, or nil if all are crystals.
func (c *Cluster) Oscillators() []timekeeper.Oscillator {
	var kinds []timekeeper.Oscillator
	for i, member := range c.Members {
		if member.Oscillator == timekeeper.Crystal {
			continue
		}
		if kinds == nil {
			kinds = make([]timekeeper.Oscillator, len(c.Members))
		}
		kinds[i] = member.Oscillator
	}
	return kinds
}

func (c *Cluster) holders() int {
	n := 0
	for _, member := range c.Members {
		if member.Reference != "" {
			n++
		}
	}
	return n
}

// Validate says why the cluster cannot work, if it cannot.
func (c *Cluster) Validate() error {
	const fastestExchange, highestVLAN = 1024, 4094
	// A node takes a second to learn that it is cut off.
	const shortestHoldover, longestHoldover = 2 * time.Second, 365 * 24 * time.Hour
	if err := c.checkMembers(); err != nil {
		return err
	}
	switch holders := c.holders(); {
	case c.ExchangeRate < 1 || c.ExchangeRate > fastestExchange:
		return fmt.Errorf("exchange_rate is %d; choose 1 to %d a second", c.ExchangeRate, fastestExchange)
	case c.VLAN < 0 || c.VLAN > highestVLAN:
		return fmt.Errorf("vlan is %d; choose 1 to %d, or 0 for untagged frames", c.VLAN, highestVLAN)
	case c.MaxAsymmetry < 0 || c.MaxAsymmetry > c.MaxDelay && c.MaxDelay > 0:
		return fmt.Errorf("max_asymmetry is %v; choose 1ns up to max_delay (%v), or leave it out to assume nothing of the paths", c.MaxAsymmetry, c.MaxDelay)
	case c.MaxHoldover != 0 && (c.MaxHoldover < shortestHoldover || c.MaxHoldover > longestHoldover):
		return fmt.Errorf("max_holdover is %v; choose %v to %gh, or leave it out to let the error bound end a holdover", c.MaxHoldover, shortestHoldover, longestHoldover.Hours())
	case c.ReferenceFaults < 0:
		return fmt.Errorf("reference_faults is %d; it cannot be negative", c.ReferenceFaults)
	case c.ReferenceFaults > max(holders-1, 0)/2:
		return fmt.Errorf("%d nodes hold a reference, too few to outvote %d wrong ones, as that takes 2g+1; add references, or set reference_faults to %d",
			holders, c.ReferenceFaults, max(holders-1, 0)/2)
	}
	if _, err := consensus.ParseKind(c.Consensus); err != nil {
		return err
	}
	_, err := beat.Solve(c.Params())
	return err
}

func (c *Cluster) checkMembers() error {
	switch n := len(c.Members); {
	case n == 0:
		return errors.New("the cluster has no nodes; add a [[node]] for each, or use pulseapp init")
	case n > MaxNodes:
		return fmt.Errorf("the cluster has %d nodes, and at most %d can run together; serve further hosts through PTP or NTP", n, MaxNodes)
	}
	for i, member := range c.Members {
		if err := member.check(); err != nil {
			return err
		}
		for _, earlier := range c.Members[:i] {
			switch {
			case member.Name == earlier.Name:
				return fmt.Errorf("duplicate node name %q; give each node its own", member.Name)
			case member.MAC == earlier.MAC:
				return fmt.Errorf("duplicate MAC address %s on nodes %q and %q; give each node its own", formatMAC(member.MAC), earlier.Name, member.Name)
			case member.PublicKey == earlier.PublicKey:
				return fmt.Errorf("duplicate public key on nodes %q and %q; make each its own with pulseapp keygen", earlier.Name, member.Name)
			}
		}
	}
	return nil
}

func (m Member) check() error {
	if err := checkName(m.Name); err != nil {
		return err
	}
	switch {
	case m.MAC[0]&1 != 0 || m.MAC == frame.MAC{}:
		return fmt.Errorf("node %q: %s is a multicast or zero MAC address; give its interface's own, from ip link", m.Name, formatMAC(m.MAC))
	case !usableKey(m.PublicKey):
		return fmt.Errorf("node %q: its public_key is not a usable X25519 key; copy the one that pulseapp keygen prints", m.Name)
	case m.Reference != "":
		return oneOf(fmt.Sprintf("node %q: reference", m.Name), m.Reference, "gnss", "system", "none")
	}
	return nil
}

// usableKey refuses points of low order, whose shared secret anybody knows, and
// the top bit, which X25519 ignores and which would disguise a duplicate.
func usableKey(key [32]byte) bool {
	public, err := ecdh.X25519().NewPublicKey(key[:])
	if err != nil || key[31]&0x80 != 0 {
		return false
	}
	probe, err := ecdh.X25519().NewPrivateKey(make([]byte, len(key)))
	if err == nil {
		_, err = probe.ECDH(public)
	}
	return err == nil
}
