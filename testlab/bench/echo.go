package main

import (
	"cmp"
	"encoding/binary"
	"io"
	"net/netip"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/xsk"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

// echoSize makes the plain echoes' frames as long as the engine's, in which a
// message has a header of 9 bytes.
const echoSize = wire.FrameOverhead + 9 + len(ball)

// nap is how long a sleeping end may take to notice that the rally is over.
const nap = 50 * time.Millisecond

// echo is the whole loop of a plain echo.
func echo(cpu int, r *rally, fd int, send, release func(), received func() bool) error {
	if err := engine.Pin(cpu); err != nil {
		return err
	}
	if cpu == 0 {
		send()
	}
	polled := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	for !r.over.Load() {
		if !r.spinning {
			release()
			timeout := unix.NsecToTimespec(int64(nap))
			_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&polled)), 1, uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
		}
		if received() && (cpu != 0 || r.returned()) {
			send()
		}
	}
	return nil
}

// bareEnd is the least that an AF_XDP echo can do: its program only redirects,
// and it sends back what it got, checking nothing but the EtherType.
type bareEnd struct {
	socket *xsk.Socket
	kernel []io.Closer
	frame  [echoSize]byte
}

func openBare(native bool) func([2]*segment.Host, bool) ([2]end, error) {
	return func(hosts [2]*segment.Host, _ bool) ([2]end, error) {
		return inEach(hosts, func(i int) (end, error) {
			e := &bareEnd{}
			from, to := hosts[i].MAC(), hosts[1-i].MAC()
			binary.BigEndian.AppendUint16(append(append(e.frame[:0], to[:]...), from[:]...), frame.EtherType)
			err := e.attach(native)
			if err != nil {
				e.close()
			}
			return e, err
		})
	}
}

func (e *bareEnd) attach(native bool) error {
	nic, err := netlink.LinkByName(segment.Interface)
	if err != nil {
		return err
	}
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		return err
	}
	e.kernel = append(e.kernel, sockets)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{
		asm.LoadMapPtr(asm.R1, sockets.FD()), asm.Mov.Imm(asm.R2, 0), asm.Mov.Imm(asm.R3, 0),
		asm.FnRedirectMap.Call(), asm.Return(),
	}})
	if err != nil {
		return err
	}
	defer program.Close()
	options := link.XDPOptions{Program: program, Interface: nic.Attrs().Index, Flags: link.XDPGenericMode}
	if native {
		options.Flags = link.XDPDriverMode
	}
	attached, err := link.AttachXDP(options)
	if err != nil {
		return err
	}
	e.kernel = append(e.kernel, attached)
	if e.socket, err = xsk.Open(xsk.Config{Ifindex: options.Interface, ReceiveBuffers: 256, SendBuffers: 256}); err != nil {
		return err
	}
	return sockets.Put(uint32(0), uint32(e.socket.FD()))
}

func (e *bareEnd) play(cpu int, r *rally) error {
	return echo(cpu, r, e.socket.FD(), func() {
		e.socket.Queue(copy(e.socket.Buffer(), e.frame[:]), 0)
		e.socket.Flush()
		e.socket.Completed()
	}, e.socket.Release, func() bool {
		f := e.socket.Receive()
		if f == nil || binary.BigEndian.Uint16(f[frame.EthernetSize-2:]) != frame.EtherType {
			return false
		}
		copy(e.frame[frame.EthernetSize:], f[frame.EthernetSize:])
		return true
	})
}

func (e *bareEnd) close() {
	if e.socket != nil {
		e.socket.Close()
	}
	for _, object := range e.kernel {
		_ = object.Close()
	}
}

// udpEnd is a connected socket, used through raw calls.
type udpEnd int

func openUDP(hosts [2]*segment.Host, _ bool) ([2]end, error) {
	const port = 9000
	for i, host := range hosts {
		if err := host.AddAddress(netip.PrefixFrom(addressOf(i), 24)); err != nil {
			return [2]end{}, err
		}
	}
	return inEach(hosts, func(i int) (end, error) {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		err = cmp.Or(unix.Bind(fd, &unix.SockaddrInet4{Addr: addressOf(i).As4(), Port: port}),
			unix.Connect(fd, &unix.SockaddrInet4{Addr: addressOf(1 - i).As4(), Port: port}))
		if err != nil {
			udpEnd(fd).close()
		}
		return udpEnd(fd), err
	})
}

func (e udpEnd) play(cpu int, r *rally) error {
	const headers = frame.EthernetSize + 20 + 8
	payload := make([]byte, echoSize-headers)
	call := func(number uintptr) bool {
		_, _, errno := unix.RawSyscall6(number, uintptr(e), uintptr(unsafe.Pointer(&payload[0])), uintptr(len(payload)), 0, 0, 0)
		return errno == 0
	}
	return echo(cpu, r, int(e), func() { call(unix.SYS_SENDTO) }, func() {}, func() bool { return call(unix.SYS_RECVFROM) })
}

func (e udpEnd) close() { _ = unix.Close(int(e)) }
