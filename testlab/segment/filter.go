package segment

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// Link is what happens to unicast frames in one direction between two hosts.
// The zero value is the bare bridge.
type Link struct {
	// Each frame is held for Delay plus up to Jitter, and none overtakes another.
	// That takes it through user space, which adds some microseconds of noise
	// and drops any VLAN tag.
	Delay, Jitter time.Duration
	// Loss is the share of frames dropped; 1 cuts the link. The kernel does the
	// dropping, so the frames that pass keep the bridge's precision.
	Loss float64
	// SwallowsTimed drops every timed frame, as a switch may that takes them for PTP's. It excludes a delay.
	SwallowsTimed bool
}

// SetLink changes the link from one host to another.
func (s *Segment) SetLink(from, to *Host, l Link) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errClosed
	}
	if s.filter == nil {
		if l == (Link{}) {
			return nil
		}
		if s.filter, err = newFilter(); err != nil {
			return err
		}
	}
	key := route{Port: uint32(from.port.Attrs().Index), To: to.nic.MAC}
	r := rule{Loss: uint32(min(max(l.Loss, 0), 1) * math.MaxUint32)}
	if l.SwallowsTimed {
		r.Timed = 1
	} else if l.Loss < 1 && l.Delay+l.Jitter > 0 {
		if s.wire == nil {
			if s.wire, err = newWire(s.fabric, s.filter, s.Lateness); err != nil {
				return err
			}
		}
		s.wire.set(key, to.port.Attrs().Index, l)
		r = rule{Loss: math.MaxUint32, Divert: 1}
	}
	if err := s.filter.rules.Put(key, r); err != nil {
		return fmt.Errorf("cannot set a link: %w", err)
	}
	if l == (Link{}) {
		return nil
	}
	return s.filter.attach(s.fabric, from.port.Attrs().Index)
}

// route names a link by the port that a frame enters, which unlike its source
// address cannot be forged, and by its destination.
type route struct {
	Port uint32
	To   frame.MAC
	_    uint16
}

type rule struct {
	Loss   uint32 // the bridge drops a frame if a random number is below this
	Divert uint32 // the wire gets a copy first
	Timed  uint32 // the bridge drops every timed frame
}

// filter drops frames as they enter the bridge.
type filter struct {
	rules    *ebpf.Map
	program  *ebpf.Program
	attached map[int]bool
}

func newFilter() (*filter, error) {
	rules, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Hash, KeySize: 12, ValueSize: 12, MaxEntries: 1 << 13})
	if err != nil {
		return nil, fmt.Errorf("cannot make the BPF map that impairs links: %w", err)
	}
	const pass, drop = 0, 2 // TC_ACT_OK, TC_ACT_SHOT
	f := &filter{rules: rules, attached: map[int]bool{}}
	f.program, err = f.load(ebpf.SchedCLS, pass, drop,
		asm.LoadMem(asm.R7, asm.R0, 8, asm.Word),
		asm.LoadMem(asm.R8, asm.R0, 0, asm.Word),
		asm.JEq.Imm(asm.R7, 0, "loss"),
		asm.LoadAbs(frame.EthernetSize+frame.OffLane, asm.Byte),
		asm.JEq.Imm(asm.R0, int32(frame.Timed), "match"),
		asm.JEq.Imm32(asm.R8, -1, "match").WithSymbol("loss"),
		asm.FnGetPrandomU32.Call(),
		asm.JLT.Reg32(asm.R0, asm.R8, "match"),
	)
	if err != nil {
		_ = rules.Close()
		return nil, err
	}
	return f, nil
}

// diverted loads the socket filter that lets the wire see only its own frames.
func (f *filter) diverted() (*ebpf.Program, error) {
	return f.load(ebpf.SocketFilter, 0, math.MaxInt32,
		asm.LoadMem(asm.R6, asm.R0, 4, asm.Word),
		asm.JNE.Imm(asm.R6, 0, "match"),
	)
}

// load builds a program that finds a frame's rule and hands it to test in R0, with the frame in R6.
// It returns match if test jumps there, and miss in every other case.
func (f *filter) load(kind ebpf.ProgramType, miss, match int32, test ...asm.Instruction) (*ebpf.Program, error) {
	const key, skbIfindex = -16, 40
	code := asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadMem(asm.R2, asm.R1, skbIfindex, asm.Word),
		asm.StoreMem(asm.RFP, key, asm.R2, asm.Word),
		asm.StoreImm(asm.RFP, key+8, 0, asm.Word),
		asm.Mov.Imm(asm.R2, 0),
		asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, key+4),
		asm.Mov.Imm(asm.R4, int32(len(frame.MAC{}))),
		asm.FnSkbLoadBytes.Call(),
		asm.LoadMapPtr(asm.R1, f.rules.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, key),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "miss"),
	}
	code = append(append(code, test...),
		asm.Mov.Imm(asm.R0, miss).WithSymbol("miss"), asm.Return(),
		asm.Mov.Imm(asm.R0, match).WithSymbol("match"), asm.Return(),
	)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "lab_link", Type: kind, Instructions: code})
	if err != nil {
		return nil, fmt.Errorf("cannot load the BPF program that impairs links: %w", err)
	}
	return program, nil
}

func (f *filter) attach(fabric *namespace, port int) error {
	if f.attached[port] {
		return nil
	}
	// A classic tc filter, unlike TCX, works on kernels before 6.6.
	attrs := netlink.QdiscAttrs{LinkIndex: port, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	err := errors.Join(
		fabric.QdiscAdd(&netlink.GenericQdisc{QdiscAttrs: attrs, QdiscType: "clsact"}),
		fabric.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: port, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL, Priority: 1},
			Fd:          f.program.FD(), Name: "lab_link", DirectAction: true,
		}))
	if err != nil {
		return fmt.Errorf("cannot filter a bridge port (does this kernel have CONFIG_NET_CLS_BPF?): %w", err)
	}
	f.attached[port] = true
	return nil
}

func (f *filter) close() {
	_ = f.program.Close()
	_ = f.rules.Close()
}
