package check

import (
	"fmt"
	"net"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

func lookAtInterface(r *Report, f *facts) {
	o, name := f.offer, f.cfg.Interface
	switch {
	case f.offerErr != nil:
		r.relay("interface", refused, f.offerErr.Error())
	case o == nil:
	case f.cluster != nil && o.MAC != f.self.MAC:
		r.add("interface", misconfigured, fmt.Sprintf("%s has the address %s, but the cluster file gives node %q %s",
			name, net.HardwareAddr(o.MAC[:]), f.self.Name, net.HardwareAddr(f.self.MAC[:])), "correct the file, or name the right interface")
	case !o.Up:
		r.add("interface", refused, name+" is down", "ip link set "+name+" up")
	case o.MTU < frame.MaxSize-frame.EthernetSize:
		r.add("interface", refused, fmt.Sprintf("%s has an MTU of %d, too small for the frames", name, o.MTU), "ip link set "+name+" mtu 1500")
	case !o.Carrier:
		r.add("interface", Problem, name+" has no carrier", "check the cable and the switch port")
	default:
		r.good("interface", "%s (%s), %s, up", name, o.Driver, net.HardwareAddr(o.MAC[:]))
	}
}

func lookAtStamps(r *Report, f *facts) {
	o := f.offer
	if o == nil {
		return
	}
	var why, remedy string
	switch {
	case f.cfg.Timestamps == "software":
		r.good("timestamps", "software, as configured")
		return
	case !o.HardwareStamps:
		why, remedy = o.Driver+" does not stamp frames in hardware", "for nanoseconds instead of microseconds, use a NIC that does"
	case f.survey == nil:
		return
	case f.survey.Index != o.PHCIndex:
		why, remedy = fmt.Sprintf("the NIC stamps with /dev/ptp%d, and the node would steer %s", o.PHCIndex, f.survey.Name), "use --clock auto"
	default:
		r.good("timestamps", "hardware, %s, through %s", choose(o.PTPOnly, "on PTP-shaped frames", "on any frame"), stampPath(f))
		return
	}
	if f.cfg.Timestamps == "hardware" {
		r.add("timestamps", misconfigured, "hardware stamps are required, but "+why, remedy+", or set timestamps to auto")
	} else {
		r.add("timestamps", Warning, "software only: "+why, remedy)
	}
}

func stampPath(f *facts) string {
	viaXDP := f.cfg.Transport != "packet"
	in, out := choose(viaXDP && f.offer.XDPReceiveStamps, "AF_XDP", "AF_PACKET"), choose(viaXDP && f.offer.XDPSendStamps, "AF_XDP", "AF_PACKET")
	return choose(in == out, in, in+" in and "+out+" out")
}

func lookAtTransport(r *Report, f *facts) {
	o := f.offer
	switch {
	case o == nil:
	case f.cfg.Transport == "packet":
		r.good("transport", "AF_PACKET, as configured")
	case o.XDPAttached && f.outlets.running:
		r.heldByRunning(f, f.withoutXDP())
	case o.XDPAttached:
		r.add("transport", f.withoutXDP(), "an XDP program is attached to "+f.cfg.Interface+" already",
			"unless it is this node's, stop its owner, or use --transport packet")
	case o.Driver == "igc" && o.MTU > 1500:
		r.add("transport", Warning, "XDP in generic mode only: igc refuses a program with an MTU over 1500", "ip link set "+f.cfg.Interface+" mtu 1500")
	case o.Driver == "veth":
		r.good("transport", "XDP, generic mode, which stamps best on a veth, %s", plural(o.Queues, "queue"))
	case !o.XDPKnown:
		r.good("transport", "XDP, %s; before Linux 6.3 only attaching shows the mode, which pulseapp status then tells", plural(o.Queues, "queue"))
	case !o.Native:
		r.add("transport", Warning, "XDP in generic mode only: "+o.Driver+" has no native mode", "it works as it is; a NIC with native XDP sheds floods for less CPU")
	default:
		r.good("transport", "XDP, native mode, %s, %s", choose(o.ZeroCopy, "zero-copy", "copy"), plural(o.Queues, "queue"))
	}
}

// withoutXDP is how much it matters that XDP cannot be had.
func (f *facts) withoutXDP() Level {
	return choose(f.cfg.Transport == "xdp", refused, Warning)
}

func choose[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}
