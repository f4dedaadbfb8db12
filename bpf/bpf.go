// Package bpf loads the programs that sort a link's frames inside the kernel:
// one for XDP, and the same rules as a socket filter. The compiled object is
// committed, so building pulseapp needs no clang; `go generate ./bpf` remakes it.
package bpf

//go:generate go tool bpf2go -cc clang -target bpfel -tags linux filter filter.c -- -O2 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// Sender is a node whose frames are let in. One with a zero cookie is skipped.
type Sender struct {
	MAC    frame.MAC
	Cookie frame.Cookie
}

// Rules say which frames are ours, and how many of them.
type Rules struct {
	Self    frame.MAC
	VLAN    int
	Senders []Sender
	// Each sender may send one frame every Spacing, and Burst at once.
	Spacing time.Duration
	Burst   int
}

// Drops counts the frames that a filter refused. The slices follow Rules.Senders.
type Drops struct {
	Unknown, Malformed   uint64
	Limited, WrongCookie []uint64
}

// Filter is one loaded program with its tables.
type Filter struct {
	rules    Rules
	slots    slots
	objects  *ebpf.Collection
	program  *ebpf.Program
	attached link.Link
}

// LoadSocket loads the filter for an AF_PACKET socket.
func LoadSocket(rules Rules) (*Filter, error) {
	return load(rules, "pulse_socket", func(spec *ebpf.CollectionSpec) {
		delete(spec.Maps, "sockets")
	})
}

// LoadXDP loads the XDP program for an interface with so many receive queues.
// With a non-zero stampsFrom it asks that interface's driver for hardware
// stamps, and can then be attached only there, in native mode.
func LoadXDP(rules Rules, queues, stampsFrom int) (*Filter, error) {
	name := "pulse_xdp"
	if stampsFrom != 0 {
		name = "pulse_xdp_hw"
	}
	return load(rules, name, func(spec *ebpf.CollectionSpec) {
		spec.Maps["sockets"].MaxEntries = uint32(queues)
		if stampsFrom != 0 {
			spec.Programs[name].Ifindex = uint32(stampsFrom)
			spec.Programs[name].Flags |= unix.BPF_F_XDP_DEV_BOUND_ONLY
		}
	})
}

func load(rules Rules, name string, adapt func(*ebpf.CollectionSpec)) (*Filter, error) {
	spec, err := loadFilter()
	if err != nil {
		return nil, err
	}
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	adapt(spec)
	table := slotsFor(rules.Senders)
	err = spec.Variables["settings"].Set(filterSettings{
		FrameNs:    uint64(rules.Spacing),
		BurstNs:    uint64(rules.Spacing) * uint64(rules.Burst),
		Multiplier: table.multiplier,
		Shift:      table.shift,
		Vlan:       uint16(rules.VLAN),
		Self:       rules.Self,
	})
	if err != nil {
		return nil, err
	}
	senders, wrong := spec.Maps["senders"], spec.Maps["wrong_cookies"]
	senders.MaxEntries = table.size()
	for _, s := range rules.Senders {
		if s.Cookie != (frame.Cookie{}) {
			senders.Contents = append(senders.Contents, ebpf.MapKV{Key: table.of(s.Cookie), Value: filterSender{Cookie: asNumber(s.Cookie)}})
			wrong.Contents = append(wrong.Contents, ebpf.MapKV{Key: s.MAC, Value: uint64(0)})
		}
	}
	objects, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, err
	}
	return &Filter{rules: rules, slots: table, objects: objects, program: objects.Programs[name]}, nil
}

// AttachSocket makes the filter that of the socket fd.
func (f *Filter) AttachSocket(fd int) error {
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, f.program.FD())
}

// AttachXDP attaches the program in the driver, or else in the generic path.
// The attachment is a descriptor, so it ends with the process however that ends.
func (f *Filter) AttachXDP(ifindex int, native bool) error {
	mode := link.XDPGenericMode
	if native {
		mode = link.XDPDriverMode
	}
	attached, err := link.AttachXDP(link.XDPOptions{Program: f.program, Interface: ifindex, Flags: mode})
	if err != nil {
		return err
	}
	f.attached = attached
	return nil
}

// SetSocket directs the frames of one receive queue to an AF_XDP socket.
func (f *Filter) SetSocket(queue, fd int) error {
	return f.objects.Maps["sockets"].Put(uint32(queue), uint32(fd))
}

// PassTimed says whether admitted timed frames go on to the kernel's stack,
// where an AF_PACKET socket can take them, instead of to AF_XDP.
func (f *Filter) PassTimed(pass bool) error {
	var value uint32
	if pass {
		value = 1
	}
	return f.objects.Variables["pass_timed"].Set(value)
}

// Drops reads the counters.
func (f *Filter) Drops() (Drops, error) {
	n := len(f.rules.Senders)
	d := Drops{Limited: make([]uint64, n), WrongCookie: make([]uint64, n)}
	err := errors.Join(f.objects.Variables["unknown"].Get(&d.Unknown), f.objects.Variables["malformed"].Get(&d.Malformed))
	for i, s := range f.rules.Senders {
		if s.Cookie == (frame.Cookie{}) {
			continue
		}
		var sender filterSender
		err = errors.Join(err, f.objects.Maps["senders"].Lookup(f.slots.of(s.Cookie), &sender), f.objects.Maps["wrong_cookies"].Lookup(s.MAC, &d.WrongCookie[i]))
		d.Limited[i] = sender.Limited
	}
	if err != nil {
		return d, fmt.Errorf("read the filter's counters: %w", err)
	}
	return d, nil
}

// Close detaches and unloads the program.
func (f *Filter) Close() error {
	defer f.objects.Close()
	if f.attached == nil {
		return nil
	}
	return f.attached.Close()
}
