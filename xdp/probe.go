package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/ethtool"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/privilege"
)

// Offer is what an interface and its driver say that they can do. Choose says how
// much of that a link takes.
type Offer struct {
	Driver      string
	MAC         frame.MAC
	MTU         int
	Up, Carrier bool
	Queues      int // for receiving

	// XDPKnown is false before Linux 6.3, where only attaching a program would
	// tell the next two. Generic mode works everywhere.
	XDPKnown         bool
	Native, ZeroCopy bool
	XDPAttached      bool // some program is attached now

	// PHCIndex is the /dev/ptpN that hardware stamps come from, or -1.
	PHCIndex int
	// HardwareStamps is set if the NIC stamps layer-2 frames in both directions,
	// and PTPOnly if they must then be PTP events.
	HardwareStamps, PTPOnly bool
	// The hardware stamps that AF_XDP can carry. AF_PACKET carries them all.
	XDPReceiveStamps, XDPSendStamps bool
	// KernelSendStamps is set if the driver makes software transmit stamps.
	KernelSendStamps bool

	index int
	// version is the driver's: the kernel's release, unless it was built apart.
	version string
	// largestRing is the most receive descriptors that `ethtool -G` can give a queue, or 0 if unknown.
	largestRing int
	lro         bool // large receive offload is on
	// mayLock is set if this process can lock any amount of memory.
	mayLock bool
}

// Probe asks about an interface. It changes nothing, and needs no privilege.
func Probe(name string) (Offer, error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, &netlink.LinkNotFoundError{}) || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL) {
		return Offer{}, fmt.Errorf("%s: no such interface; `ip link` lists them", name)
	} else if err != nil {
		return Offer{}, fmt.Errorf("%s: cannot ask the kernel about it: %w; allow this process AF_NETLINK sockets", name, err)
	}
	attrs := link.Attrs()
	if attrs.EncapType != "ether" || len(attrs.HardwareAddr) != len(frame.MAC{}) {
		return Offer{}, fmt.Errorf("%s: not an Ethernet interface; name the NIC that is wired to the other nodes", name)
	}
	offer := Offer{
		Driver: link.Type(), MAC: frame.MAC(attrs.HardwareAddr), MTU: attrs.MTU,
		Up: attrs.Flags&net.FlagUp != 0, Carrier: attrs.RawFlags&unix.IFF_RUNNING != 0,
		Queues: 1, XDPAttached: attrs.Xdp != nil && attrs.Xdp.Attached, PHCIndex: -1, index: attrs.Index,
	}
	// Any kind of socket takes these requests.
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return Offer{}, fmt.Errorf("%s: cannot open a socket to ask its driver: %w", name, err)
	}
	defer unix.Close(fd)
	if driver, err := unix.IoctlGetEthtoolDrvinfo(fd, attrs.Name); err == nil {
		offer.Driver, offer.version = unix.ByteSliceToString(driver.Driver[:]), unix.ByteSliceToString(driver.Version[:])
	}
	if stamping, err := unix.IoctlGetEthtoolTsInfo(fd, attrs.Name); err == nil {
		offer.readStamping(stamping)
	}
	offer.Queues = receiveQueues(fd, attrs.Name)
	offer.largestRing, offer.lro, offer.mayLock = largestRing(fd, attrs.Name), hasLRO(fd, attrs.Name), mayLockMemory()
	offer.readXDPFeatures()
	return offer, nil
}

func (o *Offer) readStamping(info *unix.EthtoolTsInfo) {
	const (
		hardware = unix.SOF_TIMESTAMPING_TX_HARDWARE | unix.SOF_TIMESTAMPING_RX_HARDWARE | unix.SOF_TIMESTAMPING_RAW_HARDWARE
		all      = 1 << unix.HWTSTAMP_FILTER_ALL
		events   = 1<<unix.HWTSTAMP_FILTER_PTP_V2_L2_EVENT | 1<<unix.HWTSTAMP_FILTER_PTP_V2_EVENT
	)
	o.PHCIndex = int(info.Phc_index)
	o.KernelSendStamps = info.So_timestamping&unix.SOF_TIMESTAMPING_TX_SOFTWARE != 0
	o.HardwareStamps = info.So_timestamping&hardware == hardware && info.Rx_filters&(all|events) != 0
	o.PTPOnly = o.HardwareStamps && info.Rx_filters&all == 0
}

// receiveQueues is 1 for a driver that does not say.
func receiveQueues(fd int, name string) int {
	channels := struct {
		command                 uint32
		_                       [4]uint32 // the maxima
		rx, tx, other, combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	_ = ethtool.Ioctl(fd, name, &channels)
	return max(int(channels.rx+channels.combined), 1)
}

func largestRing(fd int, name string) int {
	rings := struct {
		command, largestRx uint32
		_                  [7]uint32 // the other maxima, and the present sizes
	}{command: unix.ETHTOOL_GRINGPARAM}
	_ = ethtool.Ioctl(fd, name, &rings)
	return int(rings.largestRx)
}

func hasLRO(fd int, name string) bool {
	const lro = 1 << 15 // ETH_FLAG_LRO
	flags := ethtoolValue{command: unix.ETHTOOL_GFLAGS}
	return ethtool.Ioctl(fd, name, &flags) == nil && flags.value&lro != 0
}

// ethtoolValue is struct ethtool_value.
type ethtoolValue struct{ command, value uint32 }

func mayLockMemory() bool {
	var limit unix.Rlimit
	return unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil && limit.Cur == unix.RLIM_INFINITY ||
		privilege.Has(unix.CAP_IPC_LOCK) && !privilege.Confined()
}

// readXDPFeatures asks the netlink family "netdev", whose numbers are those of
// linux/netdev.h.
func (o *Offer) readXDPFeatures() {
	const (
		commandGet                                = 1
		ifindex, xdp, rxMetadata, xsk             = 1, 3, 5, 6 // attributes
		redirect, zeroCopy, receiveStamp, txStamp = 2, 8, 1, 1 // their bits
	)
	family := askGeneric(unix.GENL_ID_CTRL, unix.CTRL_CMD_GETFAMILY, unix.CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated("netdev"))
	features := askGeneric(family[unix.CTRL_ATTR_FAMILY_ID], commandGet, ifindex, nl.Uint32Attr(uint32(o.index)))
	_, o.XDPKnown = features[xdp]
	o.Native, o.ZeroCopy = features[xdp]&redirect != 0, features[xdp]&zeroCopy != 0
	o.XDPReceiveStamps = o.HardwareStamps && features[rxMetadata]&receiveStamp != 0
	o.XDPSendStamps = o.HardwareStamps && o.ZeroCopy && features[xsk]&txStamp != 0
}

// askGeneric puts a question with one attribute to a generic netlink family, and
// returns the numbers in the answer, if there is one.
func askGeneric(family uint64, command byte, attribute int, value []byte) map[uint16]uint64 {
	if family == 0 {
		return nil
	}
	request := nl.NewNetlinkRequest(int(family), 0)
	// The library's own header leaves the reserved bytes unset, and newer families refuse that.
	request.AddRawData(append([]byte{command, 1, 0, 0}, nl.NewRtAttr(attribute, value).Serialize()...))
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return nil
	}
	attributes, _ := nl.ParseRouteAttr(replies[0][nl.SizeofGenlmsg:])
	numbers := map[uint16]uint64{}
	for _, a := range attributes {
		switch len(a.Value) {
		case 2:
			numbers[a.Attr.Type] = uint64(binary.NativeEndian.Uint16(a.Value))
		case 8:
			numbers[a.Attr.Type] = binary.NativeEndian.Uint64(a.Value)
		}
	}
	return numbers
}
