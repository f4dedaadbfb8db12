// Package status is what a running node says of itself. Its JSON keys are a
// promise to users: add to them, never change one.
package status

// Node is one node's state at one instant.
type Node struct {
	Node    string `json:"node"`
	Version string `json:"version"`
	// State is acquiring, locked or holdover.
	State    string `json:"state"`
	UptimeNS int64  `json:"uptime_ns"`
	// AgeNS is how long ago the loop published this.
	AgeNS int64 `json:"age_ns"`

	Nodes      int    `json:"nodes"`
	Faults     int    `json:"faults"`
	MaxDelayNS int64  `json:"max_delay_ns"`
	Consensus  string `json:"consensus"`
	// SpareFaults is how many more nodes may fail: f less the peers that are
	// unmeasured or mismatched. It is negative once too many have.
	SpareFaults int `json:"spare_faults"`

	Interface     string `json:"interface"`
	Transport     string `json:"transport"`
	TransportMode string `json:"transport_mode"`
	// Timestamps is hardware or software; TimestampSource says which kind.
	Timestamps       string `json:"timestamps"`
	TimestampSource  string `json:"timestamp_source"`
	TimestampsReason string `json:"timestamps_reason"`
	Clock            string `json:"clock"`
	Output           string `json:"output"`
	Pins             bool   `json:"pins"`
	// Watch is absent without a watch pin.
	Watch *Watch `json:"watch,omitempty"`

	Beats  uint64 `json:"beats"`
	InStep bool   `json:"in_step"`

	// BoundNS is 0 while acquiring.
	BoundNS      int64   `json:"bound_ns"`
	LimitNS      int64   `json:"limit_ns"`
	OffsetNS     int64   `json:"offset_ns"`
	FrequencyPPB float64 `json:"frequency_ppb"`
	Steps        uint64  `json:"steps"`
	LostStamps   uint64  `json:"lost_stamps"`
	LateStamps   uint64  `json:"late_stamps"`

	Reference Reference `json:"reference"`
	// Dropped counts frames by the reason for dropping them.
	Dropped  map[string]uint64 `json:"dropped"`
	Warnings []string          `json:"warnings"`
	Peers    []Peer            `json:"peers"`

	Reading Reading `json:"-"`
}

// Watch is what came back on the input that the output is wired to.
type Watch struct {
	Pin   string `json:"pin"`
	Edges uint64 `json:"edges"` // that were in their place
	// Fault says why the output is stopped until a restart. It is empty while it is not.
	Fault string `json:"fault"`
}

// Reading relates the agreed time to the host's raw clock, for consumers.
type Reading struct {
	// Valid is false while acquiring, or once the bound has passed the limit.
	Valid bool
	// When CLOCK_MONOTONIC_RAW read HostNS, the agreed time (TAI) was TimeNS,
	// give or take BoundNS. It gains RatePPB on that clock, give or take GrowthPPB.
	HostNS, TimeNS, BoundNS int64
	RatePPB, GrowthPPB      float64
}

// Reference is the cluster's relation to outside time.
type Reference struct {
	Holders   int  `json:"holders"`
	Usable    int  `json:"usable"`
	Following bool `json:"following"`
	// Trusted is set when no wrong reference is tolerated.
	Trusted bool `json:"trusted"`
	// Kind is gnss if every holder has a pulse, system if not, or none.
	Kind     string `json:"kind"`
	OffsetNS int64  `json:"offset_ns"`
}

// Peer is what a node knows of another.
type Peer struct {
	Name      string `json:"name"`
	Reachable bool   `json:"reachable"`
	// Mismatch is set while the peer cannot beat with us. Its cluster file
	// differs from ours, unless OlderBeat says that it only needs an upgrade.
	Mismatch  bool   `json:"mismatch"`
	OlderBeat bool   `json:"older_beat,omitempty"`
	State     string `json:"state"`

	RoundTripNS  int64  `json:"round_trip_ns"`
	DelayBroken  uint64 `json:"delay_broken"`
	Frames       uint64 `json:"frames"`
	AuthFailures uint64 `json:"auth_failures"`
	RateLimited  uint64 `json:"rate_limited"`

	// Unmeasured is why the peer's clock does not count, or empty if it does.
	Unmeasured string `json:"unmeasured,omitempty"`
	// Measured is set while OffsetNS, DelayNS and ErrorNS are fresh.
	Measured bool   `json:"measured"`
	OffsetNS int64  `json:"offset_ns"`
	DelayNS  int64  `json:"delay_ns"`
	ErrorNS  int64  `json:"error_ns"`
	Rounds   uint64 `json:"rounds"`
	Trimmed  uint64 `json:"trimmed"`
}

// The values of Peer.Unmeasured.
const (
	Unreachable     = "unreachable"
	NoTimedFrames   = "no_timed_frames"
	TimedFramesLost = "timed_frames_lost"
	OursNotReceived = "ours_not_received"
	OwnClockUnread  = "own_clock_unread"
	PeerClockUnread = "peer_clock_unread"
	StampsDoNotFit  = "stamps_do_not_fit"
)
