package segment

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// spareAddresses take the bridge's hash table to 2,048 buckets, with room for
// some 350 hosts before it grows again.
const spareAddresses = 800

// widenTable has the bridge find every host equally fast, as a switch does. Its
// table starts with a few buckets, and each entry ahead of a host's adds tens of
// nanoseconds towards that host alone. The newest entry of a bucket comes first,
// so in a table that has grown already the hosts rarely have any ahead.
func (s *Segment) widenTable() error {
	for i := range spareAddresses {
		unused := frame.MAC{0x06, 0xFF, 0xFF, 0xFF, byte(i >> 8), byte(i)}
		entry := &netlink.Neigh{
			LinkIndex: s.bridge.Attrs().Index, Family: unix.AF_BRIDGE, HardwareAddr: unused[:],
			State: netlink.NUD_PERMANENT, Flags: netlink.NTF_SELF,
		}
		if err := s.fabric.NeighSet(entry); err != nil {
			return fmt.Errorf("cannot add an address to the bridge: %w", err)
		}
	}
	return nil
}
