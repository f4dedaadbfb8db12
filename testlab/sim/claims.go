package sim

import (
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// claim asks the node what it says of an edge's instant. The answer is exact,
// because edges are recorded before the node is handed anything that came later.
func (n *node) claim(at time.Duration) verdict.Claim {
	if !n.awake() || n.lying {
		return verdict.Claim{}
	}
	n.machine.Status(timebase.Local(n.cpu.read(at)), n.w.scratchStatus)
	s := &n.w.scratchStatus.Time
	claim := verdict.Claim{Known: true, State: s.State, Class: n.class(s)}
	if s.State != timekeeper.Acquiring {
		claim.Bound, claim.GrowthPPB = s.Bound, s.GrowthPPB
	}
	return claim
}

// class must see each state that the node is in, as the daemon's feed to ptp4l does.
func (n *node) class(s *timekeeper.Status) uint8 {
	reference := status.Reference{Kind: "gnss", Following: s.Following}
	if slices.Contains(n.w.references, timekeeper.SystemReference) {
		reference.Kind = "system"
	}
	return n.grader.Class(s.State.String(), reference, s.HasTime && s.State != timekeeper.Acquiring && s.Bound <= s.Limit)
}
