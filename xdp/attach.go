package xdp

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/bpf"
	"github.com/pulseapp/pulseapp/internal/base/privilege"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/internal/base/xsk"
)

const (
	sendBuffers = 256
	// Frames that are not IP mostly land on the first queue, so the others get few buffers.
	otherQueueBuffers = 128
)

// kernel makes the programs and the AF_XDP sockets, none of them attached yet. Tests
// put a model of a driver here.
type kernel interface {
	loadXDP(rules bpf.Rules, queues, stampsFrom int) (program, error)
	loadSocket(bpf.Rules) (program, error)
	newQueue(xsk.Config) (queue, error)
}

// program is a filter as attaching sees it.
type program interface {
	filter
	AttachSocket(fd int) error
	AttachXDP(ifindex int, native bool) error
	SetSocket(queue, fd int) error
}

// loader is the real kernel.
type loader struct{}

func (loader) loadXDP(rules bpf.Rules, queues, stampsFrom int) (program, error) {
	return bpf.LoadXDP(rules, queues, stampsFrom)
}
func (loader) loadSocket(rules bpf.Rules) (program, error) { return bpf.LoadSocket(rules) }
func (loader) newQueue(c xsk.Config) (queue, error)        { return xsk.New(c) }

// errRefused marks the failure of the attachment itself.
var errRefused = errors.New("the kernel or the driver refuses the XDP program")

// attach sets up the first transport on the path that works.
func (p *port) attach(k kernel, offer Offer, way path) error {
	var err error
	if way.native {
		err = p.attachXDP(k, offer, way, true)
	}
	if way.generic && (!way.native || errors.Is(err, errRefused)) {
		err = p.attachXDP(k, offer, way, false)
	}
	switch {
	case len(p.queues) > 0:
		return nil
	case p.options.Transport == "packet":
		return p.attachPacket(k, offer, "")
	case err == nil:
		return p.attachPacket(k, offer, " (no XDP, "+way.why+")")
	case p.options.Transport == "xdp":
		return fmt.Errorf("%s, or use --transport packet", explain(err))
	default:
		return p.attachPacket(k, offer, " (no XDP: "+explain(err)+")")
	}
}

func (p *port) attachPacket(k kernel, offer Offer, noXDP string) error {
	p.stamper.softwareRx = timebase.Kernel
	loaded, err := k.loadSocket(p.rules(offer))
	if err != nil {
		why := "for want of CAP_BPF"
		if !errors.Is(err, unix.EPERM) {
			why = "since the socket filter does not load: " + err.Error()
		}
		p.limiter, p.mode = newRateLimiter(p.rules(offer)), "rate limit in the process, "+why+noXDP
		return nil
	}
	p.filter, p.mode = loaded, "rate limit in the kernel"+noXDP
	if err := loaded.AttachSocket(p.frames); err != nil {
		return fmt.Errorf("cannot attach the socket filter: %w; raise net.core.optmem_max", err)
	}
	return nil
}

// Rehearse does all that Open does for XDP short of touching the interface, and
// undoes it. The error is why Open would get no XDP, if Choose says that it wants it.
func Rehearse(options Options, offer Offer) error {
	way := pathFor(options, offer)
	if !way.native && !way.generic {
		return nil
	}
	options.FramesPerSecond = max(options.FramesPerSecond, 1)
	p := &port{options: options}
	p.stamper.unused = whyNoHardware(options, offer)
	_, _, err := p.prepareXDP(loader{}, offer, way, way.native)
	if err = cmp.Or(err, p.detach()); err != nil {
		return errors.New(explain(err))
	}
	return nil
}

// prepareXDP gets the program and all the buffers. It does not touch the interface.
func (p *port) prepareXDP(k kernel, offer Offer, way path, native bool) (loaded program, rxRing bool, err error) {
	if offer.XDPAttached {
		return nil, false, unix.EBUSY
	}
	inHardware := native && p.stamper.unused == ""
	if loaded, rxRing, err = loadProgram(k, p.rules(offer), offer, inHardware && offer.XDPReceiveStamps); err != nil {
		return nil, false, fmt.Errorf("load the XDP program: %w", err)
	}
	p.filter = loaded
	for i := range offer.Queues {
		config := xsk.Config{Ifindex: offer.index, Queue: i, ReceiveBuffers: otherQueueBuffers}
		if i == 0 {
			config.ReceiveBuffers, config.SendBuffers = p.backlog(), sendBuffers
		}
		if i == 0 && native && way.driverRing > 0 {
			config.DriverRing, config.Stamps = way.driverRing, inHardware && offer.XDPSendStamps
		}
		q, err := k.newQueue(config)
		if err != nil {
			return nil, false, err
		}
		p.queues = append(p.queues, q)
	}
	return loaded, rxRing, nil
}

// attachXDP leaves nothing behind if it fails.
func (p *port) attachXDP(k kernel, offer Offer, way path, native bool) (err error) {
	defer func() {
		if err != nil {
			_ = p.detach() // the first error says more
		}
	}()
	loaded, rxRing, err := p.prepareXDP(k, offer, way, native)
	if err != nil {
		return err
	}
	if err := loaded.AttachXDP(offer.index, native); err != nil {
		return fmt.Errorf("%w: %w", errRefused, err)
	}
	for i, q := range p.queues {
		if err := q.Bind(); err != nil {
			return err
		}
		if err := loaded.SetSocket(i, q.FD()); err != nil {
			return fmt.Errorf("give queue %d to the XDP program: %w", i, err)
		}
	}
	for _, q := range p.queues {
		p.polled = append(p.polled, unix.PollFd{Fd: int32(q.FD()), Events: unix.POLLIN})
	}
	p.stamper.filter, p.stamper.rxRing, p.stamper.softwareRx = loaded, rxRing, way.softwareRx
	if !native {
		// The kernel has stamped a frame long before the generic program sees it.
		p.stamper.softwareRx = timebase.Kernel
	}
	p.mode = describeMode(native, p.queues[0].ZeroCopy(), len(p.queues))
	return nil
}

// loadProgram tries the program that reads the driver's stamps, if those are wanted,
// and then the plain one.
func loadProgram(k kernel, rules bpf.Rules, offer Offer, stamps bool) (_ program, stamping bool, _ error) {
	if stamps {
		if loaded, err := k.loadXDP(rules, offer.Queues, offer.index); err == nil {
			return loaded, true, nil
		}
	}
	loaded, err := k.loadXDP(rules, offer.Queues, 0)
	return loaded, false, err
}

// explain gives the cause of a failure to set up XDP, and the remedy.
func explain(err error) string {
	switch {
	case errors.Is(err, unix.EPERM) && privilege.Confined():
		return "XDP is not allowed in a user namespace, as in an unprivileged container; run the node on the host"
	case errors.Is(err, unix.EPERM):
		return "XDP needs CAP_BPF and CAP_NET_ADMIN; grant them"
	case errors.Is(err, unix.ENOBUFS):
		return "AF_XDP's buffers pass the limit on locked memory; grant CAP_IPC_LOCK"
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return "another XDP program or AF_XDP socket holds the interface; stop its owner"
	case errors.Is(err, unix.EAFNOSUPPORT):
		return "AF_XDP is not in this kernel, or not allowed to this process; enable it"
	case errors.Is(err, errRefused):
		return fmt.Sprintf("%v; see docs/manual/network.md for what each driver takes", err)
	default:
		return fmt.Sprintf("cannot %v; use Linux 6.1 or later", err)
	}
}
