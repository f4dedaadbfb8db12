// Package segment builds an Ethernet segment out of network namespaces: one for
// each host, and one for the bridge between them. It never touches the
// namespace that it was started in.
//
// The namespaces have no names. Only this process's descriptors and its
// children hold them, and the children die with it, so the kernel removes
// everything however the process ends, and any number of segments can coexist.
package segment

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// Interface is the name of every host's NIC. /sys/class/net still shows the
// machine's own interfaces inside a host, so it is a name that none of them has.
const Interface = "lab0"

// Segment is a bridge and the hosts on it. Its methods and its hosts' may be
// called from any goroutine.
type Segment struct {
	// Lateness, if set before any link is delayed, is told how much longer than
	// its link asked each delayed frame was held. It must be quick.
	Lateness func(time.Duration)

	fabric *namespace
	bridge netlink.Link
	dir    *scratch

	mu        sync.Mutex
	hosts     []*Host
	processes map[*Process]bool
	filter    *filter  // nil until a link is impaired
	wire      *wire    // nil until a link is delayed
	traffic   *traffic // nil unless a port is loaded
	closed    bool
}

// Host is a namespace with one NIC on the segment.
type Host struct {
	segment *Segment
	space   *namespace
	nic     NIC
	number  int
	port    netlink.Link // the bridge's end of the cable
}

// NIC describes a host's interface.
type NIC struct {
	MAC    frame.MAC // zero picks 02:00:00:00:00:01 for the first host, and so on
	Queues int       // in each direction; 0 is one
}

var errClosed = errors.New("the segment is closed")

// New makes a segment with no hosts.
func New() (_ *Segment, err error) {
	if err := Check(); err != nil {
		return nil, err
	}
	s := &Segment{processes: map[*Process]bool{}}
	defer func() {
		if err != nil {
			_ = s.Close()
		}
	}()
	if s.dir, err = newScratch(); err != nil {
		return nil, err
	}
	if s.fabric, err = newNamespace(); err != nil {
		return nil, err
	}
	snooping := false
	s.bridge = &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge", TxQLen: -1}, MulticastSnooping: &snooping}
	if err := s.fabric.LinkAdd(s.bridge); err != nil {
		return nil, fmt.Errorf("cannot make a bridge (does this kernel have CONFIG_BRIDGE?): %w", err)
	}
	if err := s.fabric.LinkSetUp(s.bridge); err != nil {
		return nil, fmt.Errorf("cannot bring the bridge up: %w", err)
	}
	if err := s.widenTable(); err != nil {
		return nil, err
	}
	return s, nil
}

// Dir is a directory, in memory where possible, that lasts as long as the
// segment. If the process is killed, the next segment removes it.
func (s *Segment) Dir() string { return s.dir.path }

// Add connects a new host, with its NIC and its loopback up.
func (s *Segment) Add(nic NIC) (*Host, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errClosed
	}
	space, err := newNamespace()
	if err != nil {
		return nil, err
	}
	h := &Host{segment: s, space: space, nic: nic, number: len(s.hosts) + 1}
	if nic.MAC == (frame.MAC{}) {
		h.nic.MAC = frame.MAC{0x02, 0, 0, 0, byte(h.number >> 8), byte(h.number)}
	}
	if err := h.plug(); err != nil {
		space.close()
		return nil, err
	}
	s.hosts = append(s.hosts, h)
	return h, nil
}

func (h *Host) plug() error {
	fabric, queues := h.segment.fabric, max(h.nic.Queues, 1)
	attrs := netlink.NewLinkAttrs()
	attrs.Name = fmt.Sprintf("port%d", h.number)
	attrs.MasterIndex = h.segment.bridge.Attrs().Index
	attrs.NumRxQueues, attrs.NumTxQueues = queues, queues
	cable := netlink.NewVeth(attrs)
	cable.PeerName, cable.PeerHardwareAddr = Interface, h.nic.MAC[:]
	cable.PeerNamespace = netlink.NsFd(h.space.fd)
	if err := fabric.LinkAdd(cable); err != nil {
		return fmt.Errorf("cannot make a veth pair (does this kernel have CONFIG_VETH?): %w", err)
	}
	h.port = cable
	// A static entry and no learning: a forged source address misleads nobody.
	entry := &netlink.Neigh{
		LinkIndex: cable.Index, Family: unix.AF_BRIDGE, HardwareAddr: h.nic.MAC[:],
		State: netlink.NUD_NOARP, Flags: netlink.NTF_MASTER,
	}
	err := errors.Join(fabric.LinkSetLearning(cable, false), h.space.up("lo"), h.space.up(Interface),
		fabric.LinkSetUp(cable), h.awaitCarrier(), fabric.NeighSet(entry))
	if err != nil {
		return fmt.Errorf("cannot connect %s to the bridge: %w", attrs.Name, err)
	}
	return nil
}

// awaitCarrier has the kernel act on a change of carrier now. It does so when
// asked about the interface, and otherwise up to a second later.
func (h *Host) awaitCarrier() error {
	_, inner := h.space.LinkByName(Interface)
	_, outer := h.segment.fabric.LinkByIndex(h.port.Attrs().Index)
	return errors.Join(inner, outer)
}

// MAC is the address of the host's NIC.
func (h *Host) MAC() frame.MAC {
	h.segment.mu.Lock()
	defer h.segment.mu.Unlock()
	return h.nic.MAC
}

// Do calls fn on a thread inside the host. Sockets that fn opens stay there;
// goroutines that it starts do not.
func (h *Host) Do(fn func() error) error { return h.space.do(fn) }

// AddAddress gives the NIC an IPv4 address.
func (h *Host) AddAddress(prefix netip.Prefix) error {
	nic, err := h.space.LinkByName(Interface)
	if err != nil {
		return err
	}
	network := &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
	if err := h.space.AddrAdd(nic, &netlink.Addr{IPNet: network}); err != nil {
		return fmt.Errorf("cannot add %s to %s: %w", prefix, Interface, err)
	}
	return nil
}

// SetCarrier pulls the host's cable out, or plugs it back in.
func (h *Host) SetCarrier(on bool) error {
	h.segment.mu.Lock()
	defer h.segment.mu.Unlock()
	set := h.segment.fabric.LinkSetDown
	if on {
		set = h.segment.fabric.LinkSetUp
	}
	return errors.Join(set(h.port), h.awaitCarrier())
}

// ReplaceNIC takes the host's NIC out and puts in a new one, with perfect links
// and an idle port.
func (h *Host) ReplaceNIC(mac frame.MAC) error {
	h.segment.mu.Lock()
	defer h.segment.mu.Unlock()
	if err := h.segment.fabric.LinkDel(h.port); err != nil {
		return fmt.Errorf("cannot remove %s: %w", h.port.Attrs().Name, err)
	}
	h.nic.MAC = mac
	return h.plug()
}

// HasXDP reports whether an XDP program is attached to the NIC.
func (h *Host) HasXDP() (bool, error) {
	nic, err := h.space.LinkByName(Interface)
	if err != nil {
		return false, err
	}
	return nic.Attrs().Xdp != nil && nic.Attrs().Xdp.Attached, nil
}

// Frames counts what the host has sent into the bridge.
func (h *Host) Frames() (uint64, error) {
	h.segment.mu.Lock()
	defer h.segment.mu.Unlock()
	port, err := h.segment.fabric.LinkByIndex(h.port.Attrs().Index)
	if err != nil {
		return 0, err
	}
	return port.Attrs().Statistics.RxPackets, nil
}

// Close kills what still runs on the segment and removes everything.
func (s *Segment) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	for p := range s.processes {
		p.Signal(unix.SIGKILL)
	}
	for p := range s.processes {
		<-p.done
	}
	if s.traffic != nil {
		s.traffic.close()
	}
	if s.wire != nil {
		s.wire.close()
	}
	if s.filter != nil {
		s.filter.close()
	}
	for _, h := range s.hosts {
		h.space.close()
	}
	if s.fabric != nil {
		s.fabric.close()
	}
	if s.dir != nil {
		return s.dir.remove()
	}
	return nil
}
