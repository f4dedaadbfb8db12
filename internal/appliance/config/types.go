// Package config reads, checks and writes the files that users keep: the
// cluster file, a node's configuration, and its key.
package config

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// Defaults and limits that the commands share.
const (
	DefaultMaxDelay     = 10 * time.Millisecond
	DefaultDriftPPM     = 100
	DefaultExchangeRate = 16
	MaxNodes            = 64
)

// Cluster is the file that all members share.
type Cluster struct {
	Members      []Member
	Faults       int
	MaxDelay     time.Duration
	DriftPPM     float64
	Consensus    string
	BeatPeriod   time.Duration // 0 is as fast as possible
	QuickStart   bool
	ExchangeRate int // timed frames a second to each peer
	VLAN         int // 0 for untagged

	MaxAsymmetry time.Duration // between a path's two directions; 0 assumes nothing
	MaxHoldover  time.Duration // 0 leaves it to the error bound

	ReferenceFaults int
	StepToReference bool // also after the first lock
}

// Member is one node of the cluster.
type Member struct {
	Name       string
	MAC        frame.MAC
	PublicKey  [32]byte
	Reference  string // empty, gnss or system
	Oscillator timekeeper.Oscillator
}

// Node is one machine's own settings.
type Node struct {
	Cluster, Key string // paths
	Interface    string
	Clock        string // auto, software or /dev/ptpN
	// ClockFile keeps a software clock across restarts, as hardware would be.
	ClockFile  string
	Transport  string // auto, xdp or packet
	Timestamps string // auto, hardware or software
	Socket     string // a path, Auto or Off
	Metrics    string // an address, Auto or Off
	StateFile  string // empty keeps nothing
	LeapFile   string
	LogLevel   string // debug, info, warn or error
	LogFormat  string // text or json

	Loop       Loop
	Output     device.Output
	Reference  device.Reference
	Downstream Downstream
}

// Loop says how the loop is scheduled.
type Loop struct {
	CPU      int  `toml:"cpu"` // -1 picks one
	Spin     bool `toml:"spin"`
	Priority int  `toml:"priority"` // SCHED_RR; 0 leaves the scheduler alone
}

// Downstream names the consumers of the agreed time. An empty path turns one off.
type Downstream struct {
	ChronySocket string `toml:"chrony_socket"`
	Ptp4lSocket  string `toml:"ptp4l_socket"`
	Ptp4lDomain  int    `toml:"ptp4l_domain"`
	IntervalFile string `toml:"interval_file"` // a path, Auto or Off
}
