package xdp

import (
	"encoding/binary"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

// patience is long, because it only passes when a test fails.
const patience = 20 * time.Second

func macOf(node int) frame.MAC       { return frame.MAC{2, 0, 0, 0, 0, byte(node + 1)} }
func cookieOf(node int) frame.Cookie { return frame.Cookie{0xC0, 0x0C, 1, 2, 3, 4, 5, byte(node)} }

// frameOf builds a frame whose last byte is mark.
func frameOf(from, to int, lane frame.Lane, ptp bool, mark byte) []byte {
	at, kind := frame.EthernetSize, uint16(frame.EtherType)
	if ptp {
		at, kind = at+frame.PTPSize, frame.EtherTypePTP
	}
	f := make([]byte, at+frame.PrefixSize+64)
	source, destination, cookie := macOf(from), macOf(to), cookieOf(from)
	copy(f, destination[:])
	copy(f[6:], source[:])
	binary.BigEndian.PutUint16(f[offType:], kind)
	if ptp {
		f[frame.EthernetSize+1] = 2
	}
	copy(f[at:], frame.Magic)
	f[at+frame.OffVersion], f[at+frame.OffLane] = frame.Version, byte(lane)
	copy(f[at+frame.OffCookie:], cookie[:])
	f[len(f)-1] = mark
	return f
}

func optionsOf(self, nodes int) Options {
	o := Options{Interface: segment.Interface, PHCIndex: -1, FramesPerSecond: 1e6, Burst: 1000, Wake: -1}
	for i := range nodes {
		o.Peers = append(o.Peers, Peer{MAC: macOf(i), Cookie: cookieOf(i)})
	}
	o.Peers[self].Cookie = frame.Cookie{}
	return o
}

func newHosts(t *testing.T, n, queues int) []*segment.Host {
	t.Helper()
	if err := segment.Check(); err != nil {
		t.Skip(err)
	}
	s, err := segment.New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	hosts := make([]*segment.Host, n)
	for i := range hosts {
		if hosts[i], err = s.Add(segment.NIC{MAC: macOf(i), Queues: queues}); err != nil {
			t.Fatal(err)
		}
	}
	return hosts
}

// variant is one way to set a link up on a veth.
type variant struct {
	name, transport string
	way             path
	receives        timebase.Source // timed frames' stamps
	keep            []int           // the only capabilities to open it with; nil for all
}

// keepOnly takes the calling thread's other capabilities out of force, until restore.
func keepOnly(capabilities []int) (restore func(), err error) {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var all [2]unix.CapUserData
	if err := unix.Capget(&header, &all[0]); err != nil {
		return nil, err
	}
	few := all
	if capabilities != nil {
		few[0].Effective, few[1].Effective = 0, 0
	}
	for _, c := range capabilities {
		few[c/32].Effective |= 1 << (c % 32)
	}
	return func() { _ = unix.Capset(&header, &all[0]) }, unix.Capset(&header, &few[0])
}

func tryOn(t *testing.T, host *segment.Host, options Options, v variant) (p *port, err error) {
	options.Transport = v.transport
	err = host.Do(func() error {
		restore, err := keepOnly(v.keep)
		if err != nil {
			return err
		}
		defer restore()
		offer, err := Probe(options.Interface)
		if err == nil {
			p, err = open(options, offer, v.way)
		}
		return err
	})
	if err == nil {
		t.Cleanup(func() { p.Close() })
	}
	return p, err
}

func openOn(t *testing.T, host *segment.Host, options Options, v variant) *port {
	t.Helper()
	p, err := tryOn(t, host, options, v)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatal("never saw this:", what)
		}
	}
}

func receive(t *testing.T, l Link) ([]byte, timebase.HostStamp) {
	for start := time.Now(); time.Since(start) < patience; l.Wait(int64(time.Millisecond)) {
		if f, stamp, ok := l.Receive(); ok {
			return f, stamp
		}
	}
	t.Fatalf("no frame came; drops: %+v", l.Stats())
	return nil, timebase.HostStamp{}
}

func sent(t *testing.T, l Link) (uint32, timebase.HostStamp) {
	for start := time.Now(); time.Since(start) < patience; l.Wait(int64(time.Millisecond)) {
		if id, stamp, ok := l.Sent(); ok {
			return id, stamp
		}
	}
	t.Fatal("no transmit stamp came")
	return 0, timebase.HostStamp{}
}
