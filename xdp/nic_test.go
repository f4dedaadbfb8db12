package xdp

import (
	"slices"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/bpf"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	framesFD, timedFD = 1001, 1002
	phcEpoch          = 5e15
	realEpoch         = 9e17
)

// nic is a kernel and a stamping NIC as seen through system calls, in virtual
// time. It refuses and omits what real drivers do.
type nic struct {
	time    int64
	filters []int32 // those that the driver accepts
	config  unix.HwTstampConfig
	history []unix.HwTstampConfig // what the link set
	asked   map[int]int           // SO_TIMESTAMPING, by socket

	carrierAt int64 // until then, nothing leaves
	clock     int   // the /dev/ptpN that stamps
	bond      bool

	deaf, mute bool // it stamps nothing that it receives, or sends
	parses     bool // whatever its filter, it stamps only PTP on the way out
	// It has one slot for transmit stamps. lateness says when a frame's stamp comes; negative is never.
	lateness  func(mark byte) time.Duration
	busyUntil int64

	left   map[byte]int64 // by a frame's mark: the PHC when it left
	queued map[int][]arrival
}

type arrival struct {
	at    int64
	frame []byte
	slots stamps
}

func newNIC(filters ...int32) *nic {
	return &nic{
		time: 1e9, clock: 3, filters: filters, asked: map[int]int{}, left: map[byte]int64{}, queued: map[int][]arrival{},
		lateness: func(byte) time.Duration { return 50 * time.Microsecond },
	}
}

func (n *nic) now(clock int32) int64 {
	if n.time++; clock == unix.CLOCK_REALTIME {
		return n.time + realEpoch
	}
	return n.time
}

func (n *nic) poll(fds []unix.PollFd, timeoutNS int64) {
	n.time += timeoutNS
	for i := range fds {
		fds[i].Revents = 0
		if slices.ContainsFunc(n.queued[int(fds[i].Fd)], func(a arrival) bool { return a.at <= n.time }) {
			fds[i].Revents = unix.POLLERR
		}
	}
}

// recognises applies the receive filter. A NIC that stamps only PTP applies it on the way out too.
func (n *nic) recognises(f []byte) bool {
	switch n.config.Rx_filter {
	case unix.HWTSTAMP_FILTER_ALL:
		return true
	case unix.HWTSTAMP_FILTER_PTP_V2_EVENT, unix.HWTSTAMP_FILTER_PTP_V2_L2_EVENT:
		return isPTP(f)
	default:
		return false
	}
}

func isPTP(f []byte) bool { return f[12] == 0x88 && f[13] == 0xF7 && f[14]&0x0F < 4 && f[15] == 0x02 }

func (n *nic) asks(fd, flags int) bool { return n.asked[fd]&flags == flags }

func (n *nic) send(fd int, messages []message) (int, unix.Errno) {
	for _, m := range messages {
		if n.time += 1000; n.time < n.carrierAt {
			continue
		}
		f := slices.Clone(unsafe.Slice(m.header.Iov.Base, m.header.Iov.Len))
		mark := f[len(f)-1]
		n.left[mark] = n.time + phcEpoch
		inHardware := n.asks(fd, unix.SOF_TIMESTAMPING_TX_HARDWARE|unix.SOF_TIMESTAMPING_RAW_HARDWARE) &&
			n.config.Tx_type == unix.HWTSTAMP_TX_ON && n.recognises(f) && (!n.parses || isPTP(f)) && n.time >= n.busyUntil
		if n.asks(fd, unix.SOF_TIMESTAMPING_TX_SOFTWARE|unix.SOF_TIMESTAMPING_SOFTWARE) &&
			(!inHardware || n.asks(fd, unix.SOF_TIMESTAMPING_OPT_TX_SWHW)) {
			n.queued[fd] = append(n.queued[fd], arrival{n.time, f, stamps{software: n.time + realEpoch}})
		}
		if late := n.lateness(mark); inHardware && !n.mute && late >= 0 {
			n.busyUntil = n.time + int64(min(late, 100*time.Microsecond))
			n.queued[fd] = append(n.queued[fd], arrival{n.time + int64(late), f, stamps{hardware: n.left[mark]}})
		}
	}
	return len(messages), 0
}

// arrive takes a frame off the wire, and returns the PHC's reading.
func (n *nic) arrive(f []byte) timebase.PHC {
	n.time += 1000
	a := arrival{at: n.time, frame: f}
	if n.asks(framesFD, unix.SOF_TIMESTAMPING_RX_SOFTWARE|unix.SOF_TIMESTAMPING_SOFTWARE) {
		a.slots.software = n.time + realEpoch
	}
	if n.asks(framesFD, unix.SOF_TIMESTAMPING_RAW_HARDWARE) && n.recognises(f) && !n.deaf {
		a.slots.hardware = n.time + phcEpoch
	}
	n.queued[framesFD] = append(n.queued[framesFD], a)
	return timebase.PHC(n.time + phcEpoch)
}

func (n *nic) receive(fd int, messages []message, flags int) (count int, errno unix.Errno) {
	if (flags&unix.MSG_ERRQUEUE != 0) != (fd == timedFD) {
		return 0, unix.EAGAIN
	}
	n.queued[fd] = slices.DeleteFunc(n.queued[fd], func(a arrival) bool {
		if a.at > n.time || count == len(messages) {
			return false
		}
		m := &messages[count]
		count++
		m.size = uint32(copy(unsafe.Slice(m.header.Iov.Base, m.header.Iov.Len), a.frame))
		// Another control message comes first, to be stepped over.
		control := append(unix.UnixRights(0), controlMessage(a.slots)...)
		m.header.SetControllen(copy(unsafe.Slice(m.header.Control, m.header.Controllen), control))
		return true
	})
	return count, 0
}

func controlMessage(s stamps) []byte {
	type timestamping struct {
		header unix.Cmsghdr
		slots  [3]unix.Timespec
	}
	m := timestamping{
		header: unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SCM_TIMESTAMPING},
		slots:  [3]unix.Timespec{0: unix.NsecToTimespec(s.software), 2: unix.NsecToTimespec(s.hardware)},
	}
	m.header.SetLen(int(unsafe.Sizeof(m)))
	return unsafe.Slice((*byte)(unsafe.Pointer(&m)), unsafe.Sizeof(m))
}

func (n *nic) askStamps(fd, flags int) error { n.asked[fd] = flags; return nil }
func (n *nic) clockIndex() int               { return n.clock }

func (n *nic) flags() (uint16, error) {
	if n.time < n.carrierAt {
		return unix.IFF_UP, nil
	}
	return unix.IFF_UP | unix.IFF_RUNNING, nil
}

func (n *nic) stamping() (unix.HwTstampConfig, error) {
	config := n.config
	if n.bond {
		config.Flags |= bondedClock
	}
	return config, nil
}

func (n *nic) setStamping(config unix.HwTstampConfig) (unix.HwTstampConfig, error) {
	if n.bond && config.Flags&bondedClock == 0 {
		return config, unix.EOPNOTSUPP
	}
	if !slices.Contains(n.filters, config.Rx_filter) {
		return config, unix.ERANGE
	}
	n.config, n.history = config, append(n.history, config)
	return config, nil
}

// ring is a zero-copy AF_XDP socket on the NIC, and the program in front of it.
type ring struct {
	queue
	nic       *nic
	stamps    bool // the driver fills in transmit metadata
	buffer    [bufferSize]byte
	completed []sentStamp
	frames    [][]byte
	passTimed bool
}

func (*ring) FD() int          { return -1 }
func (*ring) CanStamp() bool   { return true }
func (*ring) Flush() int       { return 0 }
func (*ring) Release()         {}
func (*ring) Close()           {}
func (r *ring) Buffer() []byte { return r.buffer[:] }

func (r *ring) Queue(size int, id uint32) {
	done, mark := sentStamp{id: id}, r.buffer[size-1]
	if r.nic.left[mark] = r.nic.now(0) - realEpoch + phcEpoch; r.stamps {
		done.stamp.PHC = timebase.PHC(r.nic.left[mark])
	}
	r.completed = append(r.completed, done)
}

func (r *ring) Completed() (uint32, int64, bool) {
	if len(r.completed) == 0 {
		return 0, 0, false
	}
	done := r.completed[0]
	r.completed = r.completed[1:]
	return done.id, int64(done.stamp.PHC), true
}

func (r *ring) Expect() bool { return len(r.frames) > 0 }

func (r *ring) Receive() (f []byte) {
	if len(r.frames) > 0 {
		f, r.frames = r.frames[0], r.frames[1:]
	}
	return f
}

// ringProgram is the ring's XDP program.
type ringProgram struct{ *ring }

func (p ringProgram) PassTimed(pass bool) error { p.passTimed = pass; return nil }
func (ringProgram) Drops() (bpf.Drops, error)   { return bpf.Drops{}, nil }
func (ringProgram) Close() error                { return nil }

// openFake is the part of Open that follows the attachment. The ring may be nil.
func openFake(t *testing.T, n *nic, r *ring, change func(*Options)) (*port, error) {
	options := optionsOf(1, 2)
	options.PHCIndex = 3
	if change != nil {
		change(&options)
	}
	offer := Offer{Driver: "model", MAC: macOf(1), PHCIndex: 3, HardwareStamps: true, KernelSendStamps: true}
	p := &port{options: options, system: n, frames: framesFD, timed: timedFD, timer: -1}
	p.warmUps = 2
	p.stamper.system, p.stamper.unused, p.stamper.softwareRx = n, whyNoHardware(options, offer), timebase.Kernel
	if r != nil {
		p.queues, p.filter, p.stamper.filter, p.stamper.rxRing = []queue{r}, ringProgram{r}, ringProgram{r}, true
	}
	p.start()
	t.Cleanup(func() {
		before := n.config
		p.frames, p.timed = -1, -1
		if err := p.Close(); err != nil || n.config != before {
			t.Errorf("Close left stamping at %+v, not %+v: %v", n.config, before, err)
		}
	})
	return p, p.startStamping(offer, true)
}
