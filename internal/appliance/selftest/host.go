package selftest

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// host is the machine's own side of a port.
type host interface {
	way
	// queues counts the receive queues that its frames have come by since the last call.
	queues() int
	// restore sets the NIC's stamping back, and lets go.
	restore() error
}

// kernelHost sends and receives as the machine's own programs do, past any XDP program.
type kernelHost struct {
	iface string
	// A socket cannot ask which queue a frame came by, but its filter can: that of
	// marks cuts each frame to the queue's number plus two, or to one byte if the driver does not say.
	frames, marks *packet.Conn
	buffer        []byte
	seen          map[int]bool
	stamping      *unix.HwTstampConfig // nil if the driver does not tell
}

func listen(iface string, protocol int, filter []bpf.Instruction) (*packet.Conn, error) {
	device, err := net.InterfaceByName(iface)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", iface, err)
	}
	var config packet.Config
	if config.Filter, err = bpf.Assemble(filter); err != nil {
		return nil, err
	}
	conn, err := packet.Listen(device, packet.Raw, protocol, &config)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("%s: raw frames need CAP_NET_RAW; run as root", iface)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w; the kernel needs CONFIG_PACKET", iface, err)
	}
	return conn, nil
}

func openHost(iface string) (host, error) {
	only := func(verdict ...bpf.Instruction) []bpf.Instruction {
		return append([]bpf.Instruction{
			bpf.LoadAbsolute{Off: offIPTarget, Size: 4},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 1},
			bpf.RetConstant{Val: 0},
		}, verdict...)
	}
	h := &kernelHost{iface: iface, buffer: make([]byte, largestSize), seen: map[int]bool{}}
	var err error
	if h.frames, err = listen(iface, typeIPv4, only(bpf.RetConstant{Val: largestSize})); err != nil {
		return nil, err
	}
	h.marks, err = listen(iface, typeIPv4, only(bpf.LoadExtension{Num: bpf.ExtQueue}, bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1}, bpf.RetA{}))
	if err != nil {
		return nil, errors.Join(err, h.frames.Close())
	}
	control(h.frames, func(fd int) { h.stamping, err = unix.IoctlGetHwTstamp(fd, iface) })
	if err != nil {
		h.stamping = nil
	}
	return h, nil
}

func control(conn *packet.Conn, call func(fd int)) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { call(int(fd)) }) // it fails only once closed
	}
}

// write leaves the kernel to read the frame's type, which is not the one that the
// socket listens for. A failure shows as a frame that does not come back.
func write(conn *packet.Conn, f []byte) {
	control(conn, func(fd int) {
		bound, _ := unix.Getsockname(fd)
		if port, ok := bound.(*unix.SockaddrLinklayer); ok {
			_ = unix.Sendto(fd, f, 0, &unix.SockaddrLinklayer{Ifindex: port.Ifindex})
		}
	})
}

func (h *kernelHost) send(f []byte) { write(h.frames, f) }

func (h *kernelHost) receive(patience time.Duration) []byte {
	control(h.marks, func(fd int) {
		for range window {
			n, _, err := unix.Recvfrom(fd, h.buffer, unix.MSG_DONTWAIT)
			if err != nil {
				break
			}
			if n > 1 {
				h.seen[n] = true
			}
		}
	})
	_ = h.frames.SetReadDeadline(time.Now().Add(patience))
	n, _, err := h.frames.ReadFrom(h.buffer)
	if err != nil {
		return nil
	}
	return h.buffer[:n]
}

func (h *kernelHost) queues() int {
	defer clear(h.seen)
	return len(h.seen)
}

func (h *kernelHost) restore() (err error) {
	control(h.frames, func(fd int) {
		if now, readErr := unix.IoctlGetHwTstamp(fd, h.iface); h.stamping != nil && readErr == nil && *now != *h.stamping {
			if err = unix.IoctlSetHwTstamp(fd, h.iface, h.stamping); err != nil {
				err = fmt.Errorf("%s: cannot set its stamping back: %w; hwstamp_ctl can", h.iface, err)
			}
		}
	})
	return errors.Join(err, h.frames.Close(), h.marks.Close())
}

// hasNodeSockets finds a node that runs without XDP. It has two packet sockets on
// its port: one for every protocol, as many programs do, and one for none.
func hasNodeSockets(iface string) bool {
	device, err := net.InterfaceByName(iface)
	if err != nil {
		return false
	}
	table, _ := os.ReadFile("/proc/thread-self/net/packet")
	protocols := map[string]bool{}
	for line := range strings.Lines(string(table)) {
		if f := strings.Fields(line); len(f) > 4 && f[4] == strconv.Itoa(device.Index) {
			protocols[f[3]] = true
		}
	}
	return protocols["0003"] && protocols["0000"]
}
