package segment

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/cpus"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

const (
	// A CPU makes, queues and delivers every frame of cross traffic. These are
	// what it keeps up with: at one port, and at all together.
	fastestPortMbps = 100
	mostCrossFrames = 30000 // a second

	crossEtherType = 0x88B6 // the second for local experiments; no host listens to it
	crossFrameBits = 8 * frame.MaxSize
	queueFrames    = 64
	// creditBytes is what an idle port sends without a pause. The port is slowed
	// and the senders are not, so without it a few short frames in a row would
	// queue behind each other, as they do not at full speed.
	creditBytes = 256

	// trafficPriority is below the nodes', and above other work on the machine.
	trafficPriority = 30
	trafficNap      = 200 * time.Microsecond
	// trafficArrears is the most that is made up for after a stall.
	trafficArrears = 2 * time.Millisecond
)

// Load is other traffic, in frames of full size, that leaves the bridge towards a host.
type Load struct {
	Host  *Host
	Share float64 // of the port's time, above 0 and below 1
	// SpeedMbps is the port's speed. It is lowered to what the machine can fill.
	SpeedMbps float64
}

// traffic sends the cross traffic, from inside the bridge's namespace.
type traffic struct {
	socket   int
	streams  []stream
	stopping atomic.Bool
	done     chan struct{}
}

// stream is the frames towards one port, which come at random (Poisson) times.
type stream struct {
	port unix.SockaddrLinklayer
	data []byte
	gap  float64 // the mean, in nanoseconds
	due  time.Duration
}

// StartTraffic gives ports a speed and a queue, and keeps them loaded until the
// segment closes. Every frame towards their hosts waits its turn there, after
// its sender's stamp and before its receiver's. It may be called once.
func (s *Segment) StartTraffic(loads []Load) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return errClosed
	case s.traffic != nil:
		return errors.New("the segment has its cross traffic already")
	case len(loads) == 0:
		return nil
	}
	speeds, err := speedsOf(loads)
	if err != nil {
		return err
	}
	t := &traffic{done: make(chan struct{})}
	for i, l := range loads {
		if err := l.Host.shape(speeds[i]); err != nil {
			return err
		}
		data := make([]byte, frame.MaxSize)
		copy(data, l.Host.nic.MAC[:])
		copy(data[len(frame.MAC{}):], l.Host.port.Attrs().HardwareAddr)
		binary.BigEndian.PutUint16(data[frame.EthernetSize-2:], crossEtherType)
		port := unix.SockaddrLinklayer{Ifindex: l.Host.port.Attrs().Index}
		t.streams = append(t.streams, stream{port: port, data: data, gap: 1e9 * crossFrameBits / (l.Share * speeds[i])})
	}
	err = s.fabric.do(func() (err error) {
		t.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		return err
	})
	if err != nil {
		return fmt.Errorf("cannot open a socket for cross traffic: %w", err)
	}
	// A frame is charged to the socket for as long as it queues.
	if err := unix.SetsockoptInt(t.socket, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, len(loads)*queueFrames*2*frame.MaxSize); err != nil {
		_ = unix.Close(t.socket)
		return fmt.Errorf("cannot make room for cross traffic: %w", err)
	}
	// The sender sleeps without giving its share of the Go runtime back.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), wireSlots))
	s.traffic = t
	go t.send()
	return nil
}

// speedsOf returns the speed that each port gets, in bits a second.
func speedsOf(loads []Load) ([]float64, error) {
	speeds, frames := make([]float64, len(loads)), 0.0
	for i, l := range loads {
		if ok := l.Share > 0 && l.Share < 1 && l.SpeedMbps >= 1; !ok {
			return nil, fmt.Errorf("a port cannot be %v busy at %v Mbit/s; give a share between 0 and 1, and at least 1 Mbit/s", l.Share, l.SpeedMbps)
		}
		speeds[i] = 1e6 * min(l.SpeedMbps, fastestPortMbps)
		frames += l.Share * speeds[i] / crossFrameBits
	}
	for i := range speeds {
		speeds[i] *= min(1, mostCrossFrames/frames)
	}
	return speeds, nil
}

// shape has the host's port send one frame at a time. HTB lets a frame go and
// then makes the next wait out its length, as a wire does; TBF would let a short
// frame pass right after a long one.
func (h *Host) shape(bitsPerSecond float64) error {
	fabric, port := h.segment.fabric, h.port.Attrs().Index
	root, class := netlink.MakeHandle(1, 0), netlink.MakeHandle(1, 1)
	htb := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: port, Handle: root, Parent: netlink.HANDLE_ROOT})
	htb.Defcls = 1
	// A class's queue is as long as its interface's.
	err := errors.Join(fabric.LinkSetTxQLen(h.port, queueFrames), fabric.QdiscAdd(htb),
		fabric.ClassAdd(netlink.NewHtbClass(netlink.ClassAttrs{LinkIndex: port, Handle: class, Parent: root},
			netlink.HtbClassAttrs{Rate: uint64(bitsPerSecond), Buffer: creditBytes, Cbuffer: creditBytes, Quantum: frame.MaxSize})))
	if err != nil {
		return fmt.Errorf("cannot give a bridge port a queue (does this kernel have CONFIG_NET_SCH_HTB?): %w", err)
	}
	return nil
}

func (t *traffic) send() {
	defer close(t.done)
	// The thread is never unlocked, so its priority ends with it. Without the
	// privilege the traffic only comes in larger lumps.
	runtime.LockOSThread()
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: trafficPriority, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0)
	// The nodes pick the last CPU. There the traffic would pause while they send, and
	// their frames would find the ports idle.
	if allowed, err := cpus.Allowed(); err == nil {
		_ = cpus.Pin(0, allowed[0])
	}
	nap := unix.NsecToTimespec(int64(trafficNap))
	for start := time.Now(); !t.stopping.Load(); {
		now := time.Since(start)
		for i := range t.streams {
			s := &t.streams[i]
			for s.due = max(s.due, now-trafficArrears); s.due <= now; s.due += time.Duration(s.gap * rand.ExpFloat64()) {
				// A full queue, or a port without carrier, refuses the frame, as it should.
				_ = unix.Sendto(t.socket, s.data, 0, &s.port)
			}
		}
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&nap)), 0, 0)
	}
}

func (t *traffic) close() {
	t.stopping.Store(true)
	<-t.done
	_ = unix.Close(t.socket)
}
