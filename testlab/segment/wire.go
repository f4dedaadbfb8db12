package segment

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sort"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

const (
	// wireCapacity is the most frames in flight on one link. Beyond it a flood loses its own frames.
	wireCapacity = 256
	// wireSpin is the end of each wait, spent awake because a sleep overshoots by about as much.
	wireSpin = 100 * time.Microsecond
	// wirePriority is above the nodes', as a cable waits for nobody.
	wirePriority = 70
	wireSlots    = 16
)

// wire carries the frames of delayed links from port to port, around the bridge.
type wire struct {
	socket, stop int
	done         chan struct{}
	late         func(time.Duration) // may be nil

	mu    sync.Mutex
	lanes map[route]*lane

	flying []flight // by due time; the carrying thread's own
}

// lane is one delayed link.
type lane struct {
	Link
	exit int // the destination's port
	last time.Time
	held int
}

type flight struct {
	due  time.Time
	lane *lane
	exit int
	data []byte
}

func newWire(fabric *namespace, f *filter, late func(time.Duration)) (*wire, error) {
	program, err := f.diverted()
	if err != nil {
		return nil, err
	}
	defer program.Close()
	w := &wire{socket: -1, stop: -1, done: make(chan struct{}), late: late, lanes: map[route]*lane{}}
	err = fabric.do(func() (err error) {
		if w.stop, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
			return err
		}
		if w.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
			return err
		}
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return errors.Join(
			unix.SetsockoptInt(w.socket, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, program.FD()),
			unix.SetsockoptInt(w.socket, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.SetsockoptInt(w.socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
			unix.SetsockoptInt(w.socket, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.Bind(w.socket, &unix.SockaddrLinklayer{Protocol: all}))
	})
	if err != nil {
		_, _ = unix.Close(w.socket), unix.Close(w.stop)
		return nil, fmt.Errorf("cannot open the wire that delays links: %w", err)
	}
	// On waking, the thread must find a free slot in Go's scheduler, even while
	// the threads that hold the others wait for a CPU.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), wireSlots))
	go w.carry()
	return w, nil
}

func (w *wire) set(key route, exit int, l Link) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.lanes[key] == nil {
		w.lanes[key] = &lane{}
	}
	w.lanes[key].Link, w.lanes[key].exit = l, exit
}

func (w *wire) carry() {
	defer close(w.done)
	// The thread is never unlocked, so its priority ends with it. Without the
	// privilege the delays are only noisier.
	runtime.LockOSThread()
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: wirePriority, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0)
	data, control := make([]byte, 2*frame.MaxSize), make([]byte, 64)
	ready := []unix.PollFd{{Fd: int32(w.socket), Events: unix.POLLIN}, {Fd: int32(w.stop), Events: unix.POLLIN}}
	for ready[1].Revents == 0 {
		wait := time.Hour
		for len(w.flying) > 0 {
			next := w.flying[0]
			if left := time.Until(next.due); left > 0 {
				wait = max(left-wireSpin, 0)
				break
			}
			// A port without carrier refuses the frame, as it should.
			_ = unix.Sendto(w.socket, next.data, 0, &unix.SockaddrLinklayer{Ifindex: next.exit})
			if w.late != nil {
				w.late(time.Since(next.due))
			}
			next.lane.held--
			w.flying = w.flying[1:]
		}
		timeout := unix.NsecToTimespec(int64(wait))
		if n, _ := unix.Ppoll(ready, &timeout, nil); n > 0 {
			w.take(data, control)
		}
	}
}

// take reads one frame and schedules it, counting from the kernel's stamp so
// that this thread's own lateness is not added to the delay.
func (w *wire) take(data, control []byte) {
	n, controlSize, _, from, err := unix.Recvmsg(w.socket, data, control, 0)
	port, ok := from.(*unix.SockaddrLinklayer)
	if err != nil || !ok || n < frame.EthernetSize {
		return
	}
	arrived := time.Now()
	if controlSize >= unix.CmsgLen(int(unsafe.Sizeof(unix.Timespec{}))) {
		stamp := (*unix.Timespec)(unsafe.Pointer(&control[unix.CmsgLen(0)]))
		arrived = arrived.Add(-max(arrived.Sub(time.Unix(stamp.Unix())), 0))
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	l := w.lanes[route{Port: uint32(port.Ifindex), To: frame.MAC(data)}]
	if l == nil || l.held >= wireCapacity || rand.Float64() < l.Loss {
		return
	}
	if due := arrived.Add(l.Delay + rand.N(l.Jitter+1)); due.After(l.last) {
		l.last = due
	}
	l.held++
	at := sort.Search(len(w.flying), func(i int) bool { return w.flying[i].due.After(l.last) })
	w.flying = slices.Insert(w.flying, at, flight{due: l.last, lane: l, exit: l.exit, data: slices.Clone(data[:n])})
}

func (w *wire) close() {
	_, _ = unix.Write(w.stop, binary.NativeEndian.AppendUint64(nil, 1))
	<-w.done
	_, _ = unix.Close(w.socket), unix.Close(w.stop)
}
