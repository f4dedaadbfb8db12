package daemon

import (
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/xdp"
)

// They are keys of the status, and labels of a metric.
func TestTheReleasesReasonsForADropAreKept(t *testing.T) {
	counts := dropped(wire.Drops{}, xdp.Stats{})
	const released = "foreign truncated oversized version unknown forged stale replayed malformed overflow send_failed rate_limited"
	for reason := range strings.FieldsSeq(released) {
		if _, ok := counts[reason]; !ok {
			t.Errorf("no %s in %v", reason, counts)
		}
	}
}
