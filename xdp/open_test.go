package xdp

import (
	"cmp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

func TestFourCapabilitiesAreEnough(t *testing.T) {
	for _, v := range []variant{native, generic, filtered} {
		v.keep = []int{unix.CAP_NET_RAW, unix.CAP_NET_ADMIN, unix.CAP_BPF, unix.CAP_IPC_LOCK}
		a, b, _ := pair(t, v, nil)
		if b.filter == nil || b.Info().Transport != v.transport {
			t.Errorf("%s: %+v", v.name, b.Info())
		}
		eventually(t, "a frame passes", passes(a, b, frameOf(0, 1, frame.Control, false, 1), 0))
	}
}

func TestOpenNamesTheCauseAndLeavesNothing(t *testing.T) {
	host := newHosts(t, 1, 1)[0]
	for want, change := range map[string]func(*Options, *variant){
		"no such interface":  func(o *Options, _ *variant) { o.Interface = "eth9" },
		"`ip link` lists":    func(o *Options, _ *variant) { o.Interface = strings.Repeat("x", 40) },
		"not an Ethernet":    func(o *Options, _ *variant) { o.Interface = "lo" },
		"auto, xdp or":       func(_ *Options, v *variant) { v.transport = "udp" },
		"auto, hardware or":  func(o *Options, _ *variant) { o.Timestamps = "best" },
		"1 to 4094":          func(o *Options, _ *variant) { o.VLAN = 4095 },
		"give a rate":        func(o *Options, _ *variant) { o.Burst = 0 },
		"02:00:00:00:00:06":  func(o *Options, _ *variant) { o.Peers[0].MAC = macOf(5) },
		"veth offers no":     func(o *Options, _ *variant) { o.Timestamps = "hardware" },
		"need CAP_NET_RAW":   func(_ *Options, v *variant) { v.keep = []int{} },
		"--transport packet": func(_ *Options, v *variant) { v.keep = gated.keep },
	} {
		options, v := optionsOf(0, 2), generic
		change(&options, &v)
		if _, err := tryOn(t, host, options, v); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %v, want one line with %q", err, want)
		}
	}
	if attached, err := host.HasXDP(); attached || err != nil {
		t.Errorf("attached: %v, %v", attached, err)
	}
}

func TestASecondLinkIsRefusedUntilTheFirstIsClosed(t *testing.T) {
	host := newHosts(t, 1, 1)[0]
	first := openOn(t, host, optionsOf(0, 2), generic)
	if _, err := tryOn(t, host, optionsOf(0, 2), native); err == nil || !strings.Contains(err.Error(), "another XDP program") {
		t.Errorf("got %v", err)
	}
	auto := variant{transport: "auto", way: generic.way}
	if info := openOn(t, host, optionsOf(0, 2), auto).Info(); info.Transport != "packet" || !strings.Contains(info.Mode, "another XDP program") {
		t.Errorf("auto chose %+v", info)
	}
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	if attached, err := host.HasXDP(); attached || err != nil {
		t.Errorf("attached after Close: %v, %v", attached, err)
	}
	openOn(t, host, optionsOf(0, 2), generic) // while the kernel still holds the queue
}

func TestARehearsalForeseesWhatOpenMeets(t *testing.T) {
	host := newHosts(t, 1, 2)[0]
	for _, keep := range [][]int{nil, gated.keep, {unix.CAP_NET_RAW, unix.CAP_BPF}} {
		options, v := optionsOf(0, 2), generic
		options.Transport, v.keep = v.transport, keep
		foreseen := host.Do(func() error {
			restore, _ := keepOnly(keep)
			defer restore()
			offer, err := Probe(options.Interface)
			return cmp.Or(err, Rehearse(options, offer))
		})
		if attached, err := host.HasXDP(); attached || err != nil {
			t.Errorf("attached by a rehearsal: %v, %v", attached, err)
		}
		p, met := tryOn(t, host, options, v)
		if met == nil {
			p.Close()
		}
		if (met == nil) != (keep == nil) || (met == nil) != (foreseen == nil) || met != nil && !strings.Contains(met.Error(), foreseen.Error()) {
			t.Errorf("with the capabilities %v: foresaw %v, and met %v", keep, foreseen, met)
		}
	}
}

func TestProbeDescribesAVeth(t *testing.T) {
	var offer Offer
	err := newHosts(t, 1, 3)[0].Do(func() (err error) {
		offer, err = Probe(segment.Interface)
		return err
	})
	want := Offer{
		Driver: "veth", MAC: macOf(0), MTU: 1500, Up: true, Carrier: offer.Carrier, Queues: 3, PHCIndex: -1,
		KernelSendStamps: true, XDPKnown: offer.XDPKnown, Native: offer.XDPKnown, index: offer.index,
		version: "1.0", mayLock: true,
	}
	if err != nil || offer != want {
		t.Errorf("got %+v, %v; want %+v", offer, err, want)
	}
}

// A veth's receive-stamp function succeeds, and gives 0.
func TestAZeroFromTheKernelIsNotPHCTime(t *testing.T) {
	hosts := newHosts(t, 2, 1)
	a := openOn(t, hosts[0], optionsOf(0, 2), filtered)
	b := &port{options: optionsOf(1, 2), frames: -1, timed: -1, timer: -1}
	defer b.Close()
	err := hosts[1].Do(func() error {
		restore, _ := keepOnly([]int{unix.CAP_NET_RAW, unix.CAP_NET_ADMIN, unix.CAP_BPF, unix.CAP_IPC_LOCK})
		defer restore()
		offer, err := Probe(segment.Interface)
		offer.XDPReceiveStamps = offer.XDPKnown
		b.system = &linux{}
		if err != nil || !offer.XDPKnown {
			return err
		}
		b.start()
		return b.attachXDP(loader{}, offer, native.way, true)
	})
	if err == nil && b.filter == nil {
		t.Skip("the receive-stamp function needs Linux 6.3")
	}
	if err != nil || !b.stamper.rxRing {
		t.Fatal("the device-bound program is not attached:", err)
	}
	b.stamper.route.Store(uint32(byNIC))
	a.Send(frameOf(0, 1, frame.Timed, true, 1), 1)
	if _, stamp := receive(t, b); stamp.Source != timebase.XDP || stamp.PHC != 0 || b.stamper.rx.stamped.Load() != 0 {
		t.Errorf("stamped %+v", stamp)
	}
}
