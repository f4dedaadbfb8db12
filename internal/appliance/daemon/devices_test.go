package daemon

import (
	"errors"
	"testing"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/member"
	"github.com/pulseapp/pulseapp/phc"
)

// What only a driver can refuse gets past the preflight. This node has no loop and no
// interface, so it cannot get as far as the link.
func TestPinsAreTriedBeforeTheLinkIsTouched(t *testing.T) {
	cfg := config.DefaultNode()
	cfg.Interface, cfg.Clock, cfg.Output.Pin = "absent0", "software", "IN"
	n := &node{cfg: cfg, Member: &member.Member{Cluster: &config.Cluster{Members: make([]config.Member, 1)}}}
	closeAll, err := n.openDevices()
	if !errors.Is(errors.Join(err, closeAll()), phc.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}
