package check

import (
	"fmt"
	"net"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/xdp"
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
		r.good("timestamps", "hardware, %s", f.choice().Stamps)
		return
	}
	if f.cfg.Timestamps == "hardware" {
		r.add("timestamps", misconfigured, "hardware stamps are required, but "+why, remedy+", or set timestamps to auto")
	} else {
		r.add("timestamps", Warning, "software only: "+why, remedy)
	}
}

// rehearseXDP finds what no capability shows: a container, a filter on system calls,
// too little locked memory. A node that starts is about to find out for itself.
func (f *facts) rehearseXDP() error {
	options := xdp.Options{Interface: f.cfg.Interface, Transport: f.cfg.Transport, Timestamps: f.cfg.Timestamps}
	if f.member != nil {
		options = f.member.LinkOptions(f.cfg)
	}
	options.PHCIndex = f.offer.PHCIndex
	return xdp.Rehearse(options, *f.offer)
}

// choice is what the link will make of the interface.
func (f *facts) choice() xdp.Choice {
	options := xdp.Options{Interface: f.cfg.Interface, Transport: f.cfg.Transport}
	if !f.mayAttach() || f.xdpErr != nil || f.offer.XDPAttached && !f.outlets.running {
		options.Transport = "packet"
	}
	return xdp.Choose(options, *f.offer)
}

func (f *facts) mayAttach() bool {
	return f.has(unix.CAP_NET_ADMIN) && (f.has(unix.CAP_BPF) || f.has(unix.CAP_SYS_ADMIN))
}

func lookAtTransport(r *Report, f *facts) {
	if f.offer == nil {
		return
	}
	wanted := xdp.Choose(xdp.Options{Interface: f.cfg.Interface, Transport: f.cfg.Transport}, *f.offer)
	level := choose(wanted.Remedy == "", Good, Warning)
	switch {
	case wanted.Transport == "packet":
		r.add("transport", level, "AF_PACKET, "+wanted.Why, wanted.Remedy)
	case f.offer.XDPAttached && f.outlets.running:
		r.heldByRunning(f, f.withoutXDP())
	case f.offer.XDPAttached:
		r.add("transport", f.withoutXDP(), f.insteadOfXDP()+"an XDP program is attached to "+f.cfg.Interface+" already",
			"unless it is this node's, stop its owner, or use --transport packet")
	case !f.mayAttach():
		// What is missing has a finding of its own.
		r.good("transport", "%sXDP needs more privileges", f.insteadOfXDP())
	case f.xdpErr != nil:
		r.relay("transport", f.withoutXDP(), f.insteadOfXDP()+f.xdpErr.Error())
	default:
		resets := choose(wanted.Resets, "; each start and stop takes the link down for some seconds", "")
		r.add("transport", level, "XDP, "+wanted.Mode+", "+wanted.Why+resets, wanted.Remedy)
	}
}

func (f *facts) insteadOfXDP() string {
	return choose(f.cfg.Transport == "xdp", "none, since ", "AF_PACKET, since ")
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
