package xdp

import (
	"encoding/binary"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	filterAll     = unix.HWTSTAMP_FILTER_ALL
	filterEvent   = unix.HWTSTAMP_FILTER_PTP_V2_EVENT
	filterL2Event = unix.HWTSTAMP_FILTER_PTP_V2_L2_EVENT
	filterL4Event = unix.HWTSTAMP_FILTER_PTP_V2_L4_EVENT
)

func mustOpenFake(t *testing.T, n *nic, r *ring) *port {
	t.Helper()
	p, err := openFake(t, n, r, nil)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// sendAll sends timed frames back to back, marked and numbered from 1, and
// returns the stamps that come in the time given.
func sendAll(t *testing.T, p *port, n *nic, count int, wait time.Duration) map[uint32]timebase.HostStamp {
	t.Helper()
	for id := 1; id <= count; id++ {
		p.Send(frameOf(1, 0, frame.Timed, p.Info().PTPShape, byte(id)), uint32(id))
	}
	got := map[uint32]timebase.HostStamp{}
	for end := n.time + int64(wait); n.time < end; p.Wait(int64(time.Millisecond)) {
		for id, stamp, ok := p.Sent(); ok; id, stamp, ok = p.Sent() {
			_, twice := got[id]
			if twice || stamp.Source == timebase.Hardware && int64(stamp.PHC) != n.left[byte(id)] {
				t.Errorf("frame %d left at %d, and got %+v (a second time: %v)", id, n.left[byte(id)], stamp, twice)
			}
			got[id] = stamp
		}
	}
	return got
}

// exchange passes enough timed frames each way for a verdict, and returns their
// stamps' source if all have the same one.
func exchange(t *testing.T, p *port, n *nic) (out, in timebase.Source) {
	t.Helper()
	agree := func(sources map[timebase.Source]int) timebase.Source {
		for source, count := range sources {
			if count == evidence {
				return source
			}
		}
		return timebase.NoStamp
	}
	outs, ins := map[timebase.Source]int{}, map[timebase.Source]int{}
	for _, stamp := range sendAll(t, p, n, evidence, 50*time.Millisecond) {
		outs[stamp.Source]++
	}
	for range evidence {
		truth := n.arrive(frameOf(0, 1, frame.Timed, p.Info().PTPShape, 1))
		_, stamp := receive(t, p)
		if ins[stamp.Source]++; (stamp.Source == timebase.Hardware) != (stamp.PHC == truth) {
			t.Errorf("arrived at %d, stamped %+v", truth, stamp)
		}
	}
	return agree(outs), agree(ins)
}

func wantSource(t *testing.T, p *port, n *nic, want timebase.Source) {
	t.Helper()
	if out, in := exchange(t, p, n); out != want || in != want || p.Info().Timestamps != want {
		t.Errorf("stamps %v out and %v in, want %v; %+v", out, in, want, p.Info())
	}
}

func TestEveryTimedFrameIsStampedWhateverTheFilter(t *testing.T) {
	for _, accepted := range []int32{filterAll, filterEvent, filterL2Event} {
		n := newNIC(accepted)
		p := mustOpenFake(t, n, nil)
		if p.Info().PTPShape != (accepted != filterAll) {
			t.Errorf("filter %d: %+v", accepted, p.Info())
		}
		wantSource(t, p, n, timebase.Hardware)
		if problems := p.Check(); problems != nil {
			t.Errorf("filter %d: %q", accepted, problems)
		}
	}
}

func TestFramesOfTheWrongShapeGetNoHardwareStampAndProveNothing(t *testing.T) {
	n := newNIC(filterL2Event)
	p := mustOpenFake(t, n, nil)
	for i := range 2 * evidence {
		f := frameOf(0, 1, frame.Timed, i%2 == 0, 1)
		f[frame.EthernetSize+1] |= byte(1-i%2) << 4 // PTP version 2.1
		n.arrive(f)
		if _, stamp := receive(t, p); stamp.Source != timebase.Kernel {
			t.Fatalf("stamped %+v", stamp)
		}
	}
	if problems := p.Check(); problems != nil || p.Info().Timestamps != timebase.Hardware {
		t.Errorf("one peer's frames made the link give up: %q", problems)
	}
}

func TestALateStampAndALostOneShiftNoOther(t *testing.T) {
	const late, lost = 2, 4
	n := newNIC(filterAll)
	p := mustOpenFake(t, n, nil)
	n.lateness = func(mark byte) time.Duration {
		return map[byte]time.Duration{late: time.Second, lost: -1}[mark]
	}
	got := sendAll(t, p, n, 8, 100*time.Millisecond)
	if len(got) != 6 || got[late].Source != timebase.NoStamp || got[lost].Source != timebase.NoStamp {
		t.Errorf("at first: %+v", got)
	}
	// The time layer counts the one as late and the other as lost, by their ids.
	if got := sendAll(t, p, n, 0, 2*time.Second); len(got) != 1 || got[late].Source != timebase.Hardware {
		t.Errorf("later: %+v", got)
	}
}

func TestAnotherProgramsStampingIsNeverNarrowed(t *testing.T) {
	all := []int32{filterAll, filterEvent, filterL2Event}
	for _, c := range []struct {
		accepted    []int32
		found, want int32
	}{
		{all, filterAll, filterAll},
		{all, filterEvent, filterEvent},
		{all, filterL4Event, filterAll},
		{[]int32{filterL2Event, filterEvent}, filterL4Event, filterEvent},
		{[]int32{filterL2Event, filterL4Event}, filterL4Event, filterL4Event},
		{[]int32{filterEvent}, unix.HWTSTAMP_FILTER_NTP_ALL, unix.HWTSTAMP_FILTER_NTP_ALL},
	} {
		for _, sending := range []int32{unix.HWTSTAMP_TX_OFF, unix.HWTSTAMP_TX_ON} {
			n := newNIC(c.accepted...)
			n.config = unix.HwTstampConfig{Tx_type: sending, Rx_filter: c.found}
			p := mustOpenFake(t, n, nil)
			want, source := c.want, timebase.Hardware
			if sending == unix.HWTSTAMP_TX_OFF && len(c.accepted) == len(all) {
				want = filterAll
			}
			if want != filterAll && want != filterEvent {
				source = timebase.Kernel
			}
			if n.config.Rx_filter != want || len(n.history) > 1 {
				t.Errorf("%+v: set %+v", c, n.history)
			}
			wantSource(t, p, n, source)
		}
	}
}

func TestNarrowingIsNoticedAndMended(t *testing.T) {
	for _, narrow := range []unix.HwTstampConfig{{}, {Tx_type: unix.HWTSTAMP_TX_ON, Rx_filter: filterL4Event}, {Tx_type: unix.HWTSTAMP_TX_ON, Rx_filter: filterEvent}} {
		n := newNIC(filterAll, filterEvent, filterL4Event)
		p := mustOpenFake(t, n, nil)
		n.config = narrow
		if _, in := exchange(t, p, n); in != timebase.Kernel {
			t.Errorf("%+v: the model still stamps", narrow)
		}
		if problems := strings.Join(p.Check(), ""); !strings.Contains(problems, "narrowed") {
			t.Errorf("%+v: %q", narrow, problems)
		}
		wantSource(t, p, n, timebase.Hardware)
	}
}

func TestANICThatDoesNotStampMeansSoftwareUntilItDoes(t *testing.T) {
	for _, broken := range []string{"sends", "receives"} {
		n := newNIC(filterAll)
		n.mute, n.deaf = broken == "sends", broken == "receives"
		p := mustOpenFake(t, n, nil)
		exchange(t, p, n)
		if problems := strings.Join(p.Check(), ""); !strings.Contains(problems, broken) || !strings.Contains(p.Info().Why, broken) {
			t.Errorf("%s: %q, %+v", broken, problems, p.Info())
		}
		wantSource(t, p, n, timebase.Kernel)
		p.Check()

		n.mute, n.deaf = false, false
		exchange(t, p, n)
		if problems := p.Check(); problems != nil {
			t.Errorf("%s, mended: %q", broken, problems)
		}
		wantSource(t, p, n, timebase.Hardware)
	}
}

func TestTheOptionsAreObeyed(t *testing.T) {
	n := newNIC(filterAll)
	for why, change := range map[string]func(*Options){
		"asked for":     func(o *Options) { o.Timestamps = "software" },
		"not the clock": func(o *Options) { o.PHCIndex = 0 },
	} {
		p, err := openFake(t, n, nil, change)
		if err != nil || !strings.Contains(p.Info().Why, why) || n.history != nil {
			t.Fatalf("%s: %v, %+v, set %+v", why, err, p.Info(), n.history)
		}
		wantSource(t, p, n, timebase.Kernel)
	}
	n.mute = true
	if _, err := openFake(t, n, nil, func(o *Options) { o.Timestamps = "hardware" }); err == nil || !strings.Contains(err.Error(), "stamps no frame") {
		t.Errorf("demanding hardware stamps of a NIC that makes none: %v", err)
	}
}

func TestStampsComeThroughAFXDPOnlyWhileTheyReallyDo(t *testing.T) {
	n := newNIC(filterAll)
	r := &ring{nic: n, stamps: true}
	p := mustOpenFake(t, n, r)
	arrive := func(source timebase.Source, value int64) timebase.HostStamp {
		f := frameOf(0, 1, frame.Timed, false, 1)
		prefixOf(f)[frame.OffStampSource] = byte(source)
		binary.NativeEndian.PutUint64(prefixOf(f)[frame.OffStamp:], uint64(value))
		r.frames = append(r.frames, f)
		_, stamp := receive(t, p)
		return stamp
	}
	if got := sendAll(t, p, n, evidence, 10*time.Millisecond); len(got) != evidence || got[1].Source != timebase.Hardware {
		t.Errorf("sent: %+v", got)
	}
	if stamp := arrive(timebase.Hardware, 77); stamp != (timebase.HostStamp{Source: timebase.Hardware, PHC: 77}) {
		t.Errorf("received: %+v", stamp)
	}
	p.Check()
	if why := p.Info().Why; r.passTimed || !strings.Contains(why, "sent by AF_XDP, received by AF_XDP") {
		t.Errorf("%s; passing: %v", why, r.passTimed)
	}

	r.stamps = false
	if got := sendAll(t, p, n, evidence, 50*time.Millisecond); len(got) != 0 {
		t.Errorf("stamps from nowhere: %+v", got)
	}
	for range 2 * evidence {
		if stamp := arrive(timebase.XDP, n.time); stamp.Source != timebase.XDP {
			t.Errorf("received: %+v", stamp)
		}
		p.Check()
		if r.passTimed {
			break
		}
	}
	if why := p.Info().Why; !r.passTimed || !strings.Contains(why, "sent by AF_PACKET, received by AF_PACKET") {
		t.Errorf("%s; passing: %v", why, r.passTimed)
	}
	wantSource(t, p, n, timebase.Hardware)

	if why := mustOpenFake(t, n, &ring{nic: n}).Info().Why; !strings.Contains(why, "sent by AF_PACKET, received by AF_XDP") {
		t.Errorf("a driver that ignores transmit metadata: %s", why)
	}
}

func TestNoStampWaitsUnreadWhileATimedFrameLeaves(t *testing.T) {
	const burst = 63
	n := newNIC()
	p := mustOpenFake(t, n, nil)
	for id := range uint32(burst) {
		p.Send(frameOf(1, 0, frame.Timed, false, byte(id)), id+1)
		if unread := len(n.queued[timedFD]); unread != 2 {
			t.Fatalf("%d stamps wait after frame %d; want its own and its last warm-up's", unread, id)
		}
	}
	for want := range uint32(burst) {
		if id, stamp, _ := p.Sent(); id != want+1 || stamp.Source != timebase.Kernel {
			t.Fatalf("got %+v for frame %d, want a stamp for frame %d", stamp, id, want+1)
		}
	}
}
