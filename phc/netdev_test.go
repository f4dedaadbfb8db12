package phc_test

import (
	"errors"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

func TestKernelTellsLossOfCarrierFromDownAndUp(t *testing.T) {
	if err := segment.Check(); err != nil {
		t.Skip(err)
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	s, err := segment.New()
	must(err)
	defer s.Close()
	host, err := s.Add(segment.NIC{MAC: frame.MAC{2, 0, 0, 0, 0, 1}})
	must(err)
	var k *phc.Linux
	var link netlink.Link
	must(host.Do(func() (err error) {
		if link, err = netlink.LinkByName(segment.Interface); err == nil {
			k, err = phc.NewLinux()
		}
		return err
	}))
	defer k.Close()
	bounce := func(name string) {
		must(host.Do(func() error {
			link, err := netlink.LinkByName(name)
			if err != nil {
				return err
			}
			return errors.Join(netlink.LinkSetUp(link), netlink.LinkSetDown(link), netlink.LinkSetUp(link))
		}))
	}
	want := func(after string, want bool) {
		t.Helper()
		if down, known := k.WentDown(segment.Interface); down != want || !known {
			t.Errorf("after %s: down %v, known %v", after, down, known)
		}
	}

	must(host.SetCarrier(false))
	if k.Carrier(segment.Interface) {
		t.Error("there is a carrier without a cable")
	}
	must(host.SetCarrier(true))
	if !k.Carrier(segment.Interface) {
		t.Error("there is no carrier with a cable")
	}
	want("a loss of carrier", false)
	bounce("lo")
	want("another interface's down and up", false)
	bounce(segment.Interface)
	want("down and up", true)
	want("nothing more", false)
	if n := testing.AllocsPerRun(10, func() { k.WentDown(segment.Interface) }); n != 0 {
		t.Errorf("%g allocations a look", n)
	}

	if peer, ok := k.Statistic(segment.Interface, "peer_ifindex"); !ok || peer == 0 || int(peer) != link.Attrs().ParentIndex {
		t.Errorf("a veth's one sure statistic is %d, %v; want %d", peer, ok, link.Attrs().ParentIndex)
	}
	if _, ok := k.Statistic(segment.Interface, "tx_timeout_count"); ok {
		t.Error("a veth has an Intel driver's statistic")
	}
}
