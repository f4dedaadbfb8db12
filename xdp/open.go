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
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/internal/base/xsk"
)

const (
	// Attaching a program resets some NICs, which then take seconds to find their link.
	carrierTimeout = 10 * time.Second
	sendBuffers    = 256
	// The kernel charges a socket about this much for a frame, and doubles what is asked.
	socketBytesPerFrame = 1200
)

// path is the way that frames take through the kernel.
type path struct {
	native     bool            // try the driver's XDP before the generic one
	softwareRx timebase.Source // XDP or Kernel: who stamps arriving timed frames, if not the NIC
	warmUps    int
}

// pathFor picks the path whose software stamps lie closest to the wire. On a NIC
// that is the program's, in the driver. A veth has no wire: the kernel stamps a
// frame as its peer hands it over, unless native XDP first queues and copies it.
func pathFor(offer Offer) path {
	if offer.Driver == "veth" {
		return path{softwareRx: timebase.Kernel, warmUps: 3}
	}
	return path{native: true, softwareRx: timebase.XDP, warmUps: 3}
}

// Open attaches to an interface, in the order that survives a NIC being reset
// on the way: program, sockets, carrier, stamping. A missing carrier is no
// error, since the link carries on when it comes; Check reports it.
func Open(options Options) (Link, error) {
	offer, err := Probe(options.Interface)
	if err != nil {
		return nil, err
	}
	p, err := open(options, offer, pathFor(offer))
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
	p.warmUps = way.warmUps
	defer func() {
		if err != nil {
			_ = p.Close() // the first error says more
		}
	}()
	if err := p.openSockets(offer); err != nil {
		return nil, err
	}
	if p.timer, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC); err != nil {
		return nil, fmt.Errorf("cannot make a timer: %w; raise the limit on open files", err)
	}
	p.system = &linux{control: p.timed, ifindex: offer.index, timer: timerfd{fd: p.timer}}
	p.stamper.system, p.stamper.unused = p.system, whyNoHardware(options, offer)
	if err := p.stamper.required(options); err != nil {
		return nil, err
	}
	if err := p.attach(offer, way); err != nil {
		return nil, err
	}
	p.start()
	carrier := offer.Carrier && p.awaitCarrier()
	if err := p.startStamping(offer, carrier); err != nil {
		return nil, err
	}
	return p, nil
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

func (p *port) openSockets(offer Offer) error {
	shape, err := shapeFilter(offer.MAC, p.options.VLAN)
	if err != nil {
		return err
	}
	// Only a socket for all protocols is shown a frame's VLAN tag.
	if p.frames, err = openPacket(offer.index, unix.ETH_P_ALL, shape, p.backlog()*socketBytesPerFrame); err == nil {
		p.timed, err = openPacket(offer.index, 0, nil, 2*maxHeld*(p.warmUps+1)*socketBytesPerFrame)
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

// attach sets up the best transport that the options allow.
func (p *port) attach(offer Offer, way path) error {
	var noXDP string
	if p.options.Transport != "packet" {
		err := p.attachXDP(offer, way)
		if err == nil {
			return nil
		}
		_ = p.detach() // the first error says more
		if p.options.Transport == "xdp" {
			return fmt.Errorf("%s, or use --transport packet", explain(err))
		}
		noXDP = " (no XDP: " + explain(err) + ")"
	}

	p.stamper.softwareRx, p.stamper.rxRing = timebase.Kernel, false
	program, err := bpf.LoadSocket(p.rules(offer))
	if err != nil {
		why := "for want of CAP_BPF"
		if !errors.Is(err, unix.EPERM) {
			why = "since the socket filter does not load: " + err.Error()
		}
		p.limiter, p.mode = newRateLimiter(p.rules(offer)), "rate limit in the process, "+why+noXDP
		return nil
	}
	p.filter, p.mode = program, "rate limit in the kernel"+noXDP
	if err := program.AttachSocket(p.frames); err != nil {
		return fmt.Errorf("cannot attach the socket filter: %w; raise net.core.optmem_max", err)
	}
	return nil
}

func (p *port) attachXDP(offer Offer, way path) error {
	program, native, err := p.attachProgram(offer, way)
	if err != nil {
		return err
	}
	p.filter = program
	copying := "zero-copy"
	for i := range offer.Queues {
		// Frames that are not IP mostly land on the first queue. The others get what
		// a driver in zero-copy mode needs to keep the kernel's own traffic moving.
		config := xsk.Config{Ifindex: offer.index, Queue: i, Copy: !native, ReceiveBuffers: 128}
		if i == 0 {
			config.ReceiveBuffers, config.SendBuffers = p.backlog(), sendBuffers
			config.Stamps = p.stamper.unused == "" && offer.XDPSendStamps
		} else if offer.Queues <= 16 {
			config.ReceiveBuffers = 256
		}
		socket, err := xsk.Open(config)
		if err != nil {
			return err
		}
		p.queues = append(p.queues, socket)
		if err := program.SetSocket(i, socket.FD()); err != nil {
			return fmt.Errorf("give queue %d to the XDP program: %w", i, err)
		}
		if !socket.ZeroCopy() {
			copying = "copy"
		}
	}
	p.stamper.filter, p.stamper.softwareRx = program, way.softwareRx
	p.mode = fmt.Sprintf("%s, %s, %d queue", map[bool]string{true: "native", false: "generic"}[native], copying, offer.Queues)
	if offer.Queues > 1 {
		p.mode += "s"
	}
	if !native {
		// The kernel has stamped a frame long before the generic program sees it.
		p.stamper.softwareRx = timebase.Kernel
	}
	return nil
}

// attachProgram tries the driver with its hardware stamps, the driver, and the generic path.
func (p *port) attachProgram(offer Offer, way path) (program *bpf.Filter, native bool, err error) {
	rules := p.rules(offer)
	if way.native && p.stamper.unused == "" && offer.XDPReceiveStamps {
		if program, err = bpf.LoadXDP(rules, offer.Queues, offer.index); err == nil {
			if program.AttachXDP(offer.index, true) == nil {
				p.stamper.rxRing = true
				return program, true, nil
			}
			_ = program.Close() // nothing is attached
		}
	}
	if program, err = bpf.LoadXDP(rules, offer.Queues, 0); err != nil {
		return nil, false, fmt.Errorf("load the XDP program: %w", err)
	}
	if way.native && program.AttachXDP(offer.index, true) == nil {
		return program, true, nil
	}
	if err = program.AttachXDP(offer.index, false); err != nil {
		_ = program.Close() // nothing is attached
		return nil, false, fmt.Errorf("attach the XDP program: %w", err)
	}
	return program, false, nil
}

// explain gives the cause of a failure to set up XDP, and the remedy.
func explain(err error) string {
	switch {
	case errors.Is(err, unix.EPERM):
		return "XDP needs CAP_BPF and CAP_NET_ADMIN; grant them"
	case errors.Is(err, unix.ENOBUFS):
		return "AF_XDP's buffers pass the limit on locked memory; grant CAP_IPC_LOCK"
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return "another XDP program or AF_XDP socket holds the interface; stop its owner"
	case errors.Is(err, unix.EAFNOSUPPORT):
		return "AF_XDP is not in this kernel, or not allowed to this process; enable it"
	default:
		return fmt.Sprintf("cannot %v; use Linux 6.1 or later", err)
	}
}

func (p *port) awaitCarrier() bool {
	for deadline := time.Now().Add(carrierTimeout); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if flags, err := p.system.flags(); err != nil || flags&unix.IFF_RUNNING != 0 {
			return err == nil
		}
	}
	return false
}
