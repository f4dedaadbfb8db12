package xdp

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/bpf"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/xsk"
)

// card is a NIC's driver as XDP meets it. Each is modelled on its source in Linux
// 6.1 and 6.12, and not on the table in drivers.go.
type card struct {
	*nic
	offer Offer

	largestMTU int           // with a native program; 0 if it has no native mode
	mindsLRO   bool          // it refuses a native program while LRO is on
	downFor    time.Duration // after each native attachment and detachment
	ring       int           // places in a receive ring
	// In zero-copy mode:
	roundsDown bool // igc_configure_rx_ring gives the NIC a buffer's size in whole KiB
	takesJumbo bool // igc_set_rx_mode lets in 9 KiB, whatever the MTU
	freesLate  bool // mlx5e_post_rx_mpwqes frees a buffer on reusing its place
	kicksRx    bool // igc_xsk_wakeup misses the transmit vector, which is apart with up to two queues

	noBPF, noMemory bool // the kernel refuses programs, or buffers

	native, generic bool // how a program is attached
	sockets         map[int]*cardSocket
	resets          int
}

func newCard(driver string) *card {
	c := &card{nic: newNIC(filterAll), ring: 256, sockets: map[int]*cardSocket{}, offer: Offer{
		Driver: driver, version: "6.12.43-amd64", MAC: macOf(1), MTU: 1500, Up: true, Queues: 4, largestRing: 4096, mayLock: true,
		XDPKnown: true, Native: true, ZeroCopy: true, PHCIndex: 3, HardwareStamps: true, KernelSendStamps: true,
	}}
	const negotiation = 3 * time.Second
	switch o := &c.offer; driver {
	case "igc":
		c.largestMTU, c.downFor, c.roundsDown, c.takesJumbo, c.kicksRx = 1500, negotiation, true, true, true
		o.XDPReceiveStamps, o.XDPSendStamps = true, true
	case "igb": // with the zero-copy mode that it gained after 6.12
		c.largestMTU, c.downFor, c.roundsDown = 3072-26, negotiation, true
	case "ixgbe":
		c.largestMTU, c.downFor, c.roundsDown, c.mindsLRO = 3072-22, negotiation, true, true
	case "i40e":
		c.largestMTU, c.downFor, c.filters, o.PTPOnly = 3072-26, negotiation, []int32{filterEvent}, true
	case "ice":
		c.largestMTU, o.XDPReceiveStamps = 3072-26, true
	case "mlx5_core":
		c.largestMTU, c.mindsLRO, c.freesLate, c.ring, o.largestRing = 3498, true, true, 1024, 8192
		o.XDPReceiveStamps, o.XDPSendStamps = true, true
	case "bnxt_en":
		c.largestMTU, c.parses, o.ZeroCopy = 4096-18-256-320, true, false
	case "bonding":
		c.largestMTU, c.bond, o.ZeroCopy, o.Queues = 1500, true, false, 1
	case "e1000e":
		o.Native, o.ZeroCopy, o.Queues = false, false, 1
	}
	return c
}

var cardDrivers = []string{"igc", "igb", "ixgbe", "i40e", "ice", "mlx5_core", "bnxt_en", "bonding", "e1000e"}

func (c *card) reset() {
	if c.resets++; c.downFor > 0 {
		c.carrierAt = c.time + int64(c.downFor)
	}
}

func (c *card) loadXDP(bpf.Rules, int, int) (program, error) { return c.loadSocket(bpf.Rules{}) }

func (c *card) loadSocket(bpf.Rules) (program, error) {
	if c.noBPF {
		return nil, unix.EPERM
	}
	return &cardProgram{card: c}, nil
}

func (c *card) newQueue(config xsk.Config) (queue, error) {
	if c.noMemory && config.Queue == c.offer.Queues-1 {
		return nil, unix.ENOBUFS
	}
	s := &cardSocket{ring: ring{nic: c.nic, stamps: true}, card: c, config: config, zeroCopy: config.DriverRing > 0}
	s.buffers, s.chunk = config.Fill()
	return s, nil
}

type cardProgram struct {
	card     *card
	attached bool
}

func (*cardProgram) PassTimed(bool) error      { return nil }
func (*cardProgram) Drops() (bpf.Drops, error) { return bpf.Drops{}, nil }
func (*cardProgram) AttachSocket(int) error    { return nil }
func (*cardProgram) SetSocket(int, int) error  { return nil }

func (p *cardProgram) AttachXDP(_ int, native bool) error {
	c := p.card
	if native && (c.offer.MTU > c.largestMTU || c.mindsLRO && c.offer.lro) {
		return unix.EOPNOTSUPP
	}
	if p.attached, c.native, c.generic = true, native, !native; native {
		c.reset()
	}
	return nil
}

func (p *cardProgram) Close() error {
	if c := p.card; p.attached {
		if c.native {
			c.reset()
		}
		c.native, c.generic = false, false
	}
	return nil
}

type cardSocket struct {
	ring
	card           *card
	config         xsk.Config
	buffers, chunk int
	zeroCopy       bool
}

func (s *cardSocket) Bind() error {
	s.zeroCopy = s.zeroCopy && s.card.native && s.card.offer.ZeroCopy
	s.card.sockets[s.config.Queue] = s
	return nil
}

func (s *cardSocket) ZeroCopy() bool { return s.zeroCopy }
func (s *cardSocket) CanStamp() bool { return s.zeroCopy && s.config.Stamps }
func (s *cardSocket) Close()         { delete(s.card.sockets, s.config.Queue) }

// open is Open, from where the driver has a part in it.
func (c *card) open(transport, timestamps string) (*port, error) {
	options := optionsOf(1, 2)
	options.Transport, options.Timestamps, options.PHCIndex, options.Burst = transport, timestamps, 3, 64
	c.offer.Carrier = c.time >= c.carrierAt
	p := &port{options: options, frames: framesFD, timed: timedFD, timer: -1}
	return p, p.connect(c.nic, c, c.offer, pathFor(options, c.offer))
}

func (c *card) mustOpen(t *testing.T, transport string) *port {
	t.Helper()
	p, err := c.open(transport, "auto")
	if err != nil {
		t.Fatalf("%s: %v", c.offer.Driver, err)
	}
	return p
}

// attachAsTheFirstRelease takes native mode or else generic, and zero-copy wherever
// it is offered, with 256 buffers of 2 KiB on each queue.
func (c *card) attachAsTheFirstRelease() {
	if p := (&cardProgram{card: c}); p.AttachXDP(0, true) != nil {
		_ = p.AttachXDP(0, false)
	}
	for i := range c.offer.Queues {
		_ = (&cardSocket{card: c, config: xsk.Config{Queue: i, ReceiveBuffers: 256}, buffers: 256, chunk: 2048, zeroCopy: true}).Bind()
	}
}

// harm is the first thing that is wrong with the port's traffic as it is now set up, or empty.
func (c *card) harm() string {
	const headroom, stampHeader, jumbo = 256, 16, 9216
	if c.generic {
		return "GRO is off" // netif_elide_gro
	}
	if c.native && c.bond {
		return "our frames are refused" // xsk_rcv_check: they are a member's, and the socket is the bond's
	}
	for i := range c.offer.Queues {
		s := c.sockets[i]
		if s == nil || !s.zeroCopy {
			continue
		}
		room, longest := s.chunk-headroom, frame.EthernetSize+c.offer.MTU
		if c.roundsDown {
			room &^= 1023
		}
		switch {
		case i == 0 && c.kicksRx && c.offer.Queues <= 2:
			return "our frames wait for other traffic"
		case stampHeader+longest > room:
			return fmt.Sprintf("frames over %d bytes are cut", room-stampHeader)
		case c.takesJumbo && jumbo > room:
			return "the pieces of a jumbo frame are taken for frames"
		case c.freesLate && c.stalls(s):
			return "receiving stops for good"
		}
	}
	return ""
}

// stalls takes the ring round, 64 places at a time, while a stopped process holds
// all the frames that it can. The host's frames keep their buffers until their
// places are filled again, and filling stops at the first place that cannot be.
func (c *card) stalls(s *cardSocket) bool {
	const stride = 64
	free, held := s.buffers, make([]int, c.ring/stride)
	for turn := range 3 * len(held) {
		place := &held[turn%len(held)]
		if free += *place - stride; free < 0 {
			return true
		}
		if *place = stride; turn*stride < s.config.ReceiveBuffers {
			*place = 0
		}
	}
	return false
}
