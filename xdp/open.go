package xdp

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/bpf"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// The kernel charges a socket about this much for a frame, and doubles what is asked.
const socketBytesPerFrame = 1200

// Open attaches to an interface as Choose says. Attaching resets some NICs, so all
// that can fail beforehand comes first, and then the order that survives a reset:
// program, sockets, stamping, carrier. A missing carrier is no error, since the
// link carries on when it comes; Check reports it.
func Open(options Options) (Link, error) {
	offer, err := Probe(options.Interface)
	if err != nil {
		return nil, err
	}
	p, err := open(options, offer, pathFor(options, offer))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", options.Interface, err)
	}
	return p, nil
}

func open(options Options, offer Offer, way path) (_ *port, err error) {
	options.Transport, options.Timestamps = cmp.Or(options.Transport, "auto"), cmp.Or(options.Timestamps, "auto")
	if err := validate(options, offer); err != nil {
		return nil, err
	}
	p := &port{options: options, frames: -1, timed: -1, timer: -1}
	defer func() {
		if err != nil {
			_ = p.Close() // the first error says more
		}
	}()
	if err := p.openSockets(offer, way); err != nil {
		return nil, err
	}
	if p.timer, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC); err != nil {
		return nil, fmt.Errorf("cannot make a timer: %w; raise the limit on open files", err)
	}
	system := &linux{control: p.timed, ifindex: offer.index, timer: timerfd{fd: p.timer}}
	if err := p.connect(system, loader{}, offer, way); err != nil {
		return nil, err
	}
	return p, nil
}

// connect is all of opening that the driver has a part in.
func (p *port) connect(s system, k kernel, offer Offer, way path) error {
	p.system, p.warmUps = s, way.warmUps
	p.stamper.system, p.stamper.unused = s, whyNoHardware(p.options, offer)
	p.stamper.clock, p.stamper.bonded = offer.PHCIndex, offer.Driver == "bonding"
	if err := p.stamper.required(p.options); err != nil {
		return err
	}
	p.start()
	// The last process's detaching may have reset the NIC a moment ago, so a carrier
	// that is missing now is worth the wait too. Nothing resets a veth.
	patient := offer.Carrier || offer.Driver != "veth"
	if p.options.Timestamps == "hardware" {
		// A NIC that will be refused is not reset first.
		if err := p.startStamping(offer, patient); err != nil {
			return err
		}
		patient = !p.stamper.untried
	}
	if err := p.attach(k, offer, way); err != nil {
		return err
	}
	return p.startStamping(offer, patient)
}

func validate(o Options, offer Offer) error {
	switch {
	case !slices.Contains([]string{"auto", "xdp", "packet"}, o.Transport):
		return fmt.Errorf("unknown transport %q; use auto, xdp or packet", o.Transport)
	case !slices.Contains([]string{"auto", "hardware", "software"}, o.Timestamps):
		return fmt.Errorf("unknown kind of timestamps %q; use auto, hardware or software", o.Timestamps)
	case o.VLAN < 0 || o.VLAN >= vlanMask:
		return fmt.Errorf("VLAN %d does not exist; use 1 to 4094, or 0 for none", o.VLAN)
	case o.FramesPerSecond <= 0 || o.Burst <= 0:
		return errors.New("an allowance of no frames would shut every peer out; give a rate and a burst")
	case !offer.Up:
		return fmt.Errorf("the interface is down; bring it up with `ip link set %s up`", o.Interface)
	case offer.MTU < frame.MaxSize-frame.EthernetSize:
		return fmt.Errorf("an MTU of %d is too small for our frames; raise it with `ip link set %s mtu 1500`", offer.MTU, o.Interface)
	}
	for _, peer := range o.Peers {
		if peer.Cookie == (frame.Cookie{}) && peer.MAC != offer.MAC && peer.MAC != (frame.MAC{}) {
			return fmt.Errorf("its address is %s, but the cluster file gives this node %s; name the right interface, or correct the file",
				net.HardwareAddr(offer.MAC[:]), net.HardwareAddr(peer.MAC[:]))
		}
	}
	return nil
}

// backlog is how many frames must find room if every peer spends its burst at
// once, as a power of two within what a small process can afford.
func (p *port) backlog() int {
	frames := min(max((len(p.options.Peers)-1)*p.options.Burst, 256), 2048)
	return 1 << bits.Len(uint(frames-1))
}

func (p *port) openSockets(offer Offer, way path) error {
	shape, err := shapeFilter(offer.MAC, p.options.VLAN)
	if err != nil {
		return err
	}
	// Only a socket for all protocols is shown a frame's VLAN tag.
	if p.frames, err = openPacket(offer.index, unix.ETH_P_ALL, shape, p.backlog()*socketBytesPerFrame); err == nil {
		p.timed, err = openPacket(offer.index, 0, nil, 2*maxHeld*(way.warmUps+1)*socketBytesPerFrame)
	}
	if errors.Is(err, unix.EPERM) {
		return errors.New("raw frames need CAP_NET_RAW; run as root, or grant that capability")
	} else if err != nil {
		return fmt.Errorf("cannot open an AF_PACKET socket: %w; the kernel needs CONFIG_PACKET", err)
	}
	return nil
}

func (p *port) rules(offer Offer) bpf.Rules {
	rules := bpf.Rules{
		Self: offer.MAC, VLAN: p.options.VLAN, Burst: p.options.Burst,
		Spacing: max(time.Second/time.Duration(p.options.FramesPerSecond), 1),
	}
	for _, peer := range p.options.Peers {
		rules.Senders = append(rules.Senders, bpf.Sender(peer))
	}
	return rules
}
