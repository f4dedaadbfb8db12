package selftest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/xdp"
)

const (
	// manyFrames is more than a driver's usual ring and the link's buffers hold, so that
	// buffers which never come back show.
	manyFrames = 2048
	// allowance is never reached: the frames go a window at a time.
	allowance = 1_000_000
	// A switch may keep a port that was reset closed for 30 s, while it looks for loops.
	reopening      = 45 * time.Second
	carrierTimeout = 10 * time.Second
)

var (
	returnTests = []string{"our frames", "host frames", "queues", "receive stamps"}
	linkTests   = append([]string{"transmit stamps"}, returnTests...)
)

// port is the tests of the network interface.
type port struct {
	results
	maker
	options xdp.Options
	offer   xdp.Offer
	partner frame.MAC
	clock   phc.Clock

	openHost            func(string) (host, error)
	openLink            func(xdp.Options) (xdp.Link, error)
	patience, reopening time.Duration // for a frame, and for the first after attaching

	host host
	link *linkWay
}

func newPort(plan *Plan, clock phc.Clock) *port {
	p := &port{
		maker: maker{self: plan.offer.MAC}, offer: plan.offer, partner: plan.partner, clock: clock,
		openHost: openHost, openLink: xdp.Open, patience: time.Second, reopening: reopening,
	}
	_, _ = rand.Read(p.cookie[:]) // it never fails
	p.options = xdp.Options{
		Interface: plan.cfg.Interface, Transport: plan.cfg.Transport, Timestamps: plan.cfg.Timestamps, PHCIndex: clock.Info().Index,
		Peers:           []xdp.Peer{{MAC: p.self}, {MAC: p.partner, Cookie: p.cookie}},
		FramesPerSecond: allowance, Burst: 16 * window, Wake: -1,
	}
	return p
}

// linkWay is the path of a node's frames. It keeps the stamp of the last that came.
type linkWay struct {
	xdp.Link
	stamp timebase.HostStamp
}

func (l *linkWay) send(f []byte) {
	l.Send(f, 0)
	l.Flush()
}

func (l *linkWay) receive(patience time.Duration) []byte {
	f, stamp, ok := l.Receive()
	if !ok {
		l.Wait(int64(patience))
		return nil
	}
	l.stamp = stamp
	return f
}

func (p *port) Try(ctx context.Context) []Test {
	var err error
	if p.host, err = p.openHost(p.options.Interface); err != nil {
		p.add("attach", Fail, "%v", err)
		p.skip("nothing is attached; see the test of attaching", linkTests...)
		return p.tests
	}
	hostSize, noReturn := p.survey(ctx)
	if ctx.Err() != nil {
		p.skip(interrupted, append([]string{"attach"}, linkTests...)...)
		return p.tests
	}
	if !p.attach() {
		p.skip("nothing is attached; see the test of attaching", linkTests...)
		return p.tests
	}
	p.tryTransmitStamps(ctx)
	switch {
	case noReturn == nil:
		p.tryFrames(ctx, hostSize)
		p.tryReceiveStamps(ctx)
	case p.partner == frame.MAC{}:
		p.skip("nothing sends frames back; run pulseapp selftest --answer on another machine, and give its address with --partner", returnTests...)
	default:
		p.add(returnTests[0], Fail, "even before attaching, %v; run pulseapp selftest --answer on %s, and check the cable and that the switch carries untagged frames of full size",
			noReturn, net.HardwareAddr(p.partner[:]))
		p.skip("the partner does not answer; see the test of our frames", returnTests[1:]...)
	}
	return p.tests
}

// survey finds the largest frame that comes back while nothing is attached, so
// that the network's faults are not laid on the link.
func (p *port) survey(ctx context.Context) (size int, err error) {
	if p.partner == (frame.MAC{}) {
		// Only a loopback plug would send it back, and at once.
		defer func(patience time.Duration) { p.patience = patience }(p.patience)
		p.patience /= 20
	}
	for _, size = range []int{p.offer.MTU + frame.EthernetSize, frame.MaxSize} {
		if err = p.bounce(ctx, p.host, 1, func() []byte { return p.hosts(size) }); err == nil || size == frame.MaxSize {
			break
		}
	}
	return size, err
}

func (p *port) attach() bool {
	link, err := p.openLink(p.options)
	if err != nil {
		p.add("attach", Fail, "%v", err)
		return false
	}
	p.link = &linkWay{Link: link}
	info := link.Info()
	if now, err := xdp.Probe(p.options.Interface); err == nil && !now.Carrier {
		p.add("attach", Fail, "attached by %s (%s), but there is no carrier; check the cable and the switch port", info.Transport, info.Mode)
		return false
	}
	p.add("attach", Pass, "%s: %s", info.Transport, info.Mode)
	return true
}

func (p *port) tryFrames(ctx context.Context, hostSize int) {
	for end := time.Now().Add(p.reopening); ctx.Err() == nil && time.Now().Before(end); {
		if p.bounce(ctx, p.host, 1, func() []byte { return p.hosts(minSize) }) == nil {
			break
		}
	}
	next := "use --transport packet, and " + reportIt
	if p.link.Info().Transport == "packet" {
		next = "look at the port's and the switch's error counters"
	}
	judge := func(name string, err error, format string, args ...any) {
		switch {
		case ctx.Err() != nil:
			p.skip(interrupted, name)
		case err != nil:
			p.add(name, Fail, "%v, though the port carried frames before attaching; %s", err, next)
		default:
			p.add(name, Pass, format, args...)
		}
	}
	err := p.bounce(ctx, p.link, manyFrames, func() []byte { return p.ours(frame.MaxSize, frame.Bulk, false) })
	judge("our frames", err, "%d of %d bytes went out and came back whole", manyFrames, frame.MaxSize)

	err = p.bounce(ctx, p.host, 16*window, func() []byte { return p.hosts(hostSize) })
	judge("host frames", err, "%d of %d bytes went out and came back whole, past the link", 16*window, hostSize)

	p.host.queues()
	count := min(manyFrames*p.offer.Queues, 4*manyFrames)
	err = p.bounce(ctx, p.host, count, func() []byte { return p.hosts(minSize) })
	switch reached := p.host.queues(); {
	case err != nil || ctx.Err() != nil || max(reached, 1) >= p.offer.Queues:
		judge("queues", err, "%d frames of many flows came back, by every receive queue (%d)", count, p.offer.Queues)
	case reached == 0:
		p.add("queues", Skipped, "%d frames came back, but %s does not say by which queue; nothing more can be tried on it", count, p.offer.Driver)
	default:
		p.add("queues", Skipped, "%d frames came back, but by only %d of %d queues; spread them over all with ethtool -X %s default",
			count, reached, p.offer.Queues, p.options.Interface)
	}
}

// Close waits for the carrier that detaching may cost, since some drivers touch the clock when it returns.
func (p *port) Close() (err error) {
	if p.link != nil {
		err = p.link.Close()
		for end := time.Now().Add(carrierTimeout); p.offer.Carrier; time.Sleep(50 * time.Millisecond) {
			if now, probeErr := xdp.Probe(p.options.Interface); probeErr != nil || now.Carrier {
				break
			} else if time.Now().After(end) {
				err = errors.Join(err, fmt.Errorf("%s has not found its link again; take it down and up", p.options.Interface))
				break
			}
		}
	}
	if p.host != nil {
		err = errors.Join(err, p.host.restore())
	}
	return err
}
