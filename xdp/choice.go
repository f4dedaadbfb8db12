package xdp

import (
	"fmt"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Choice is what Open makes of an interface, and why.
type Choice struct {
	Transport string // xdp or packet
	Mode      string // under xdp, as in Info
	// Why is the reason for no better, and any doubt that only attaching can settle.
	Why string
	// Remedy is empty unless the choice slows the host's traffic, or a setting stands in the way.
	Remedy string
	Resets bool // opening and closing the link take the port down for some seconds
	// Stamps says which frames get the NIC's stamps, and by which way, if it makes any.
	Stamps string
}

// Choose says what Open would do, given the privileges and a free interface. Of the
// options it reads Interface and Transport. It changes nothing.
func Choose(options Options, offer Offer) Choice {
	way, d := pathFor(options, offer), driverOf(offer)
	c := Choice{Transport: "packet", Why: way.why, Remedy: way.remedy, Resets: way.native && d.resets}
	if way.native || way.generic {
		c.Transport, c.Mode = "xdp", describeMode(way.native, way.driverRing > 0, offer.Queues)
	}
	if !offer.HardwareStamps {
		return c
	}
	switch {
	case offer.PTPOnly:
		c.Stamps = "on PTP-shaped frames"
	case d.stampsAnyFrame:
		c.Stamps = "on any frame"
	default:
		c.Stamps = "on PTP-shaped frames unless a trial at start shows that any will do"
	}
	in, out := stampWay(way.native && offer.XDPReceiveStamps), stampWay(way.driverRing > 0 && offer.XDPSendStamps)
	if c.Stamps += ", through " + in; out != in {
		c.Stamps += " in and " + out + " out"
	}
	return c
}

func stampWay(ring bool) string {
	if ring {
		return "AF_XDP"
	}
	return "AF_PACKET"
}

func describeMode(native, zeroCopy bool, queues int) string {
	mode := "generic"
	if native {
		mode = "native"
	}
	switch {
	case zeroCopy && queues > 1:
		return fmt.Sprintf("%s, zero-copy on the first of %d queues", mode, queues)
	case zeroCopy:
		return mode + ", zero-copy, 1 queue"
	case queues > 1:
		return fmt.Sprintf("%s, copy, %d queues", mode, queues)
	default:
		return mode + ", copy, 1 queue"
	}
}

// path is the way that frames take through the kernel.
type path struct {
	// The modes of XDP to try, in this order. AF_PACKET comes last.
	native, generic bool
	// driverRing asks for zero-copy on the first queue: see xsk.Config.
	driverRing  int
	why, remedy string

	softwareRx timebase.Source // XDP or Kernel: who stamps arriving timed frames in native mode, if not the NIC
	warmUps    int
}

// pathFor picks the best path that does the host's own traffic no harm. Generic XDP
// turns off a NIC's receive offloads and stamps no better than AF_PACKET, so only
// the transport xdp falls back to it.
func pathFor(options Options, offer Offer) path {
	way := path{softwareRx: timebase.XDP, warmUps: 3, generic: options.Transport == "xdp"}
	switch {
	case options.Transport == "packet":
		way.why = "as configured"
	case offer.Driver == "veth":
		// A veth has no wire: the kernel stamps a frame as its peer hands it over,
		// unless native XDP first queues and copies it.
		way.generic, way.why = true, "which stamps best on a veth"
	default:
		if way.why, way.remedy = whyNotNative(options, offer); way.why == "" {
			way.native = true
			way.driverRing, way.why = zeroCopyRing(offer)
			way.why += doubt(offer, way.generic)
			if lost := driverOf(offer).turnsOff; lost != "" {
				way.why += "; under XDP the host's own traffic goes without " + lost
			}
		} else if way.generic {
			way.why += ", and generic mode turns off GRO and LRO, which slows the host's own traffic"
			way.remedy = "use --transport auto"
		}
	}
	return way
}

// whyNotNative is empty if the driver's XDP is worth trying.
func whyNotNative(options Options, offer Offer) (why, remedy string) {
	switch d := driverOf(offer); {
	case d.forwards:
		return "since " + offer.Driver + " runs native XDP on the NICs below it, whose frames AF_XDP refuses", ""
	case d.nativeMTU > 0 && offer.MTU > d.nativeMTU:
		return fmt.Sprintf("since %s refuses native XDP with an MTU over %d", offer.Driver, d.nativeMTU),
			"it works as it is; for XDP, which sheds floods for less CPU: ip link set " + options.Interface + " mtu 1500"
	case d.refusesLRO && offer.lro:
		return "since " + offer.Driver + " refuses native XDP while LRO is on",
			"it works as it is; for XDP, which sheds floods for less CPU: ethtool -K " + options.Interface + " lro off"
	case offer.XDPKnown && !offer.Native:
		return "since " + offer.Driver + " has no native XDP", ""
	default:
		return "", ""
	}
}

// zeroCopyRing is 0 for copy mode. It provides for the largest ring, since `ethtool -G`
// may come at any time, and a driver that cannot fill its ring may stop receiving.
func zeroCopyRing(offer Offer) (ring int, why string) {
	// Beyond this, the buffers would take more than 44 MB.
	const affordableRing = 8192
	switch d := driverOf(offer); {
	case offer.XDPKnown && !offer.ZeroCopy:
		return 0, "since " + offer.Driver + " has no zero-copy mode"
	case d.zeroCopyHarm != "":
		return 0, "since in zero-copy mode " + offer.Driver + " " + d.zeroCopyHarm
	case !d.zeroCopyIsSafe(offer.version):
		return 0, "since zero-copy is not known to be safe with this version of " + offer.Driver
	case offer.largestRing <= 0 || offer.largestRing > affordableRing:
		return 0, fmt.Sprintf("since zero-copy needs a receive ring that cannot grow past %d", affordableRing)
	case !offer.mayLock:
		return 0, "since zero-copy needs CAP_IPC_LOCK, or no limit on locked memory"
	default:
		return offer.largestRing, "with buffers for the driver's largest ring"
	}
}

// doubt is what only attaching will tell.
func doubt(offer Offer, generic bool) string {
	instead := "AF_PACKET"
	if generic {
		instead = "generic mode"
	}
	switch d := driverOf(offer); {
	case d.alsoRefuses != "":
		return "; or " + instead + " if " + d.alsoRefuses
	case d.nativeMTU > 0:
		return ""
	case !offer.XDPKnown:
		return "; or " + instead + " if it has no native XDP, which before Linux 6.3 only attaching shows"
	case offer.MTU > 1500:
		return fmt.Sprintf("; or %s if it refuses XDP with an MTU of %d, as many do", instead, offer.MTU)
	default:
		return ""
	}
}
