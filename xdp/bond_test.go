package xdp

import (
	"cmp"
	"errors"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

func TestFramesReachALinkOnABond(t *testing.T) {
	hosts := newHosts(t, 2, 1)
	options := optionsOf(1, 2)
	options.Interface = "bond0"
	var offer Offer
	err := hosts[1].Do(func() error {
		bond := netlink.NewLinkBond(netlink.LinkAttrs{Name: options.Interface, TxQLen: -1})
		bond.Mode = netlink.BOND_MODE_ACTIVE_BACKUP
		member, err := netlink.LinkByName(segment.Interface)
		if err == nil {
			err = cmp.Or(netlink.LinkAdd(bond), netlink.LinkSetDown(member), netlink.LinkSetMaster(member, bond), netlink.LinkSetUp(bond))
		}
		if err == nil {
			offer, err = Probe(options.Interface)
		}
		return err
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		t.Skip("this kernel has no bonding driver")
	} else if err != nil {
		t.Fatal(err)
	}
	a, control := openOn(t, hosts[0], optionsOf(0, 2), filtered), frameOf(0, 1, frame.Control, false, 1)
	for _, transport := range []string{"auto", "xdp"} {
		b := openOn(t, hosts[1], options, variant{transport: transport, way: pathFor(Options{Transport: transport}, offer)})
		eventually(t, "a frame comes in", passes(a, b, control, 0))
		eventually(t, "a frame goes out", passes(b, a, frameOf(1, 0, frame.Control, false, 2), 0))
		t.Logf("%s: %+v", transport, b.Info())
		b.Close()
	}

	// As the first release attached. The program passes timed frames on, which shows that the path is up.
	way := native.way
	way.softwareRx = generic.receives
	b := openOn(t, hosts[1], options, variant{transport: "xdp", way: way})
	eventually(t, "a timed frame comes in", passes(a, b, frameOf(0, 1, frame.Timed, false, 3), 1))
	for start := time.Now(); time.Since(start) < 100*time.Millisecond; {
		if passes(a, b, control, 0)() {
			t.Fatalf("a control frame came in under %+v", b.Info())
		}
	}
}
