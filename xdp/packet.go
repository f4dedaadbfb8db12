package xdp

import (
	"encoding/binary"
	"errors"
	"net"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// openPacket returns an AF_PACKET socket that Go's poller does not watch. If it
// did, every transmit stamp would wake another thread, and that between the
// stamp and the wire.
func openPacket(ifindex, protocol int, filter []bpf.RawInstruction, bufferBytes int) (int, error) {
	conn, err := packet.Listen(&net.Interface{Index: ifindex}, packet.Raw, protocol, &packet.Config{Filter: filter})
	if err != nil {
		return -1, err
	}
	defer conn.Close()
	raw, err := conn.SyscallConn()
	if err != nil {
		return -1, err
	}
	fd, dupErr := -1, error(nil)
	err = raw.Control(func(watched uintptr) { fd, dupErr = unix.FcntlInt(watched, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(err, dupErr); err != nil {
		return -1, err
	}
	// These only save work or add room, so a refusal does no harm.
	_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	for _, option := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[0], bufferBytes) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option[1], bufferBytes)
		}
	}
	return fd, nil
}

// shapeFilter takes our frames and no others, and needs no privilege. Behind the
// XDP program it must take nothing that the program calls foreign, or that would
// be a way round the rate limit. The kernel has moved any tag out of the frame.
func shapeFilter(self frame.MAC, vlan int) ([]bpf.RawInstruction, error) {
	const refuse = 21 // the last instruction
	unless := func(at int, value uint32) bpf.Instruction {
		return bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: value, SkipTrue: uint8(refuse - at - 1)}
	}
	return bpf.Assemble([]bpf.Instruction{
		0:      bpf.LoadAbsolute{Off: 0, Size: 4},
		1:      unless(1, binary.BigEndian.Uint32(self[:])),
		2:      bpf.LoadAbsolute{Off: 4, Size: 2},
		3:      unless(3, uint32(binary.BigEndian.Uint16(self[4:]))),
		4:      bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		5:      bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 5},
		6:      bpf.LoadExtension{Num: bpf.ExtVLANProto},
		7:      unless(7, typeVLAN),
		8:      bpf.LoadExtension{Num: bpf.ExtVLANTag},
		9:      bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: vlanMask},
		10:     unless(10, uint32(vlan)),
		11:     bpf.LoadAbsolute{Off: offType, Size: 2},
		12:     bpf.LoadConstant{Dst: bpf.RegX, Val: frame.EthernetSize},
		13:     bpf.JumpIf{Cond: bpf.JumpEqual, Val: frame.EtherType, SkipTrue: 2},
		14:     unless(14, frame.EtherTypePTP),
		15:     bpf.LoadConstant{Dst: bpf.RegX, Val: frame.EthernetSize + frame.PTPSize},
		16:     bpf.LoadIndirect{Off: 0, Size: 2},
		17:     unless(17, uint32(binary.BigEndian.Uint16([]byte(frame.Magic)))),
		18:     bpf.LoadIndirect{Off: 2, Size: 1},
		19:     unless(19, uint32(frame.Magic[2])),
		20:     bpf.RetConstant{Val: bufferSize},
		refuse: bpf.RetConstant{Val: 0},
	})
}

// controlSize has room for a timestamp and an extended error.
const controlSize = 128

// batch is the memory for one call that moves several frames.
type batch struct {
	messages []message
	vectors  []unix.Iovec
	buffers  [][bufferSize]byte
	controls [][controlSize / 8]uint64 // words, for the headers' alignment
	// The frames from next up to used are waiting.
	next, used int
}

func newBatch(size int) batch {
	b := batch{
		messages: make([]message, size), vectors: make([]unix.Iovec, size),
		buffers: make([][bufferSize]byte, size), controls: make([][controlSize / 8]uint64, size),
	}
	for i := range b.messages {
		b.vectors[i] = unix.Iovec{Base: &b.buffers[i][0]}
		b.vectors[i].SetLen(bufferSize)
		b.messages[i].header = unix.Msghdr{Iov: &b.vectors[i], Iovlen: 1}
	}
	return b
}

// add copies a frame in, and returns the copy.
func (b *batch) add(f []byte, vlan int) []byte {
	buffer := b.buffers[b.used][:]
	size := tagInto(buffer, f, vlan)
	b.vectors[b.used].SetLen(size)
	b.used++
	return buffer[:size]
}

func (b *batch) full() bool { return b.used == len(b.messages) }

// send empties the batch, and returns how many frames were not sent.
func (b *batch) send(s system, fd int) (failed int) {
	for b.next < b.used {
		n, _ := s.send(fd, b.messages[b.next:b.used])
		if n == 0 {
			n, failed = 1, failed+1
		}
		b.next += n
	}
	b.next, b.used = 0, 0
	return failed
}

// fill reads what is waiting, and reports whether there may be more.
func (b *batch) fill(s system, fd, flags int) (more bool) {
	for i := range b.messages {
		b.messages[i].header.Control = (*byte)(unsafe.Pointer(&b.controls[i]))
		b.messages[i].header.SetControllen(controlSize)
	}
	b.next = 0
	b.used, _ = s.receive(fd, b.messages, flags)
	return b.full()
}

// stamps are a frame's two slots of SO_TIMESTAMPING. Zero is absent.
type stamps struct {
	software int64 // CLOCK_REALTIME
	hardware int64 // the PHC
}

// take returns the next frame that fill read, or nil.
func (b *batch) take() ([]byte, stamps) {
	if b.next == b.used {
		return nil, stamps{}
	}
	i := b.next
	b.next++
	control := unsafe.Slice((*byte)(unsafe.Pointer(&b.controls[i])), b.messages[i].header.Controllen)
	return b.buffers[i][:b.messages[i].size], parseStamps(control)
}

func parseStamps(control []byte) stamps {
	const slotsSize = int(unsafe.Sizeof([3]unix.Timespec{}))
	for len(control) >= unix.CmsgLen(slotsSize) {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		if header.Level == unix.SOL_SOCKET && header.Type == unix.SCM_TIMESTAMPING {
			slots := (*[3]unix.Timespec)(unsafe.Pointer(&control[unix.CmsgLen(0)]))
			return stamps{software: slots[0].Nano(), hardware: slots[2].Nano()}
		}
		control = control[min(len(control), unix.CmsgSpace(max(int(header.Len)-unix.CmsgLen(0), 0))):]
	}
	return stamps{}
}
