package xdp

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

var (
	native   = variant{name: "native", transport: "xdp", way: pathFor(Options{Transport: "xdp"}, Offer{}), receives: timebase.XDP}
	generic  = variant{name: "generic", transport: "xdp", way: pathFor(Options{Transport: "xdp"}, Offer{Driver: "veth"}), receives: timebase.Kernel}
	filtered = variant{name: "packet", transport: "packet", way: pathFor(Options{Transport: "packet"}, Offer{}), receives: timebase.Kernel}
	gated    = variant{name: "packet without BPF", transport: "auto", way: generic.way, receives: timebase.Kernel, keep: []int{unix.CAP_NET_RAW}}
)

func eachVariant(t *testing.T, test func(*testing.T, variant)) {
	for _, v := range []variant{native, generic, filtered, gated} {
		t.Run(v.name, func(t *testing.T) {
			t.Parallel()
			test(t, v)
		})
	}
}

func pair(t *testing.T, v variant, change func(*Options)) (a, b *port, hosts []*segment.Host) {
	hosts = newHosts(t, 2, 1)
	options := []Options{optionsOf(0, 3), optionsOf(1, 3)}
	if change != nil {
		change(&options[0])
		change(&options[1])
	}
	return openOn(t, hosts[0], options[0], v), openOn(t, hosts[1], options[1], v), hosts
}

// withoutStamp is a copy of a frame, less the fields that links write in.
func withoutStamp(f []byte) []byte {
	f = slices.Clone(f)
	prefix := prefixOf(f)
	prefix[frame.OffStampSource] = 0
	clear(prefix[frame.OffStamp:])
	return f
}

// inject sends frames as they are, past a link's checks, and then one marked 0xEE
// from node 2. It returns the marks of those that came before that one.
func inject(t *testing.T, from, to *port, frames ...[]byte) (marks []byte) {
	t.Helper()
	for _, f := range append(frames, frameOf(2, 1, frame.Control, false, 0xEE)) {
		if _, err := unix.Write(from.frames, f); err != nil {
			t.Fatal(err)
		}
	}
	for {
		f, _ := receive(t, to)
		if f[len(f)-1] == 0xEE {
			return marks
		}
		marks = append(marks, f[len(f)-1])
	}
}

func TestFramesArriveWholeWithTheirStamps(t *testing.T) {
	eachVariant(t, func(t *testing.T, v variant) {
		for _, vlan := range []int{0, 7} {
			a, b, _ := pair(t, v, func(o *Options) { o.VLAN = vlan })
			if info := b.Info(); info.Timestamps != v.receives || !strings.Contains(info.Why, "veth") || (b.limiter != nil) != (v.keep != nil) {
				t.Errorf("info: %+v", info)
			}
			// The kernel turns its receive stamps on some time after it is asked to.
			eventually(t, "stamps begin", func() bool {
				a.Send(frameOf(0, 1, frame.Timed, false, 1), 1)
				sent(t, a)
				_, stamp := receive(t, b)
				return stamp.Source == v.receives
			})
			long := append(frameOf(0, 1, frame.Bulk, false, 1), make([]byte, frame.MaxSize)...)[:frame.MaxSize]
			for _, want := range [][]byte{frameOf(0, 1, frame.Control, false, 1), long} {
				a.Send(want, 0)
				a.Flush()
				if got, _ := receive(t, b); !bytes.Equal(withoutStamp(got), want) {
					t.Errorf("VLAN %d: got %x, want %x", vlan, got, want)
				}
			}
			for i, ptp := range []bool{false, true} {
				want := frameOf(0, 1, frame.Timed, ptp, 2)
				// The sender's claim of a hardware stamp must count for nothing.
				forged := slices.Clone(want)
				prefixOf(forged)[frame.OffStampSource] = byte(timebase.Hardware)
				before := hostclock.Now()
				a.Send(forged, uint32(40+i))
				id, left := sent(t, a)
				got, came := receive(t, b)
				if !bytes.Equal(withoutStamp(got), want) || id != uint32(40+i) {
					t.Errorf("VLAN %d: id %d, got %x, want %x", vlan, id, got, want)
				}
				if left.Source != timebase.Kernel || came.Source != v.receives ||
					!slices.IsSorted([]timebase.Host{before, left.Host, came.Host, hostclock.Now()}) {
					t.Errorf("VLAN %d: sent after %d, stamped %+v and %+v", vlan, before, left, came)
				}
			}
			a.Wait(1)
			b.Wait(1)
			_, _, moreStamps := a.Sent()
			if _, _, moreFrames := b.Receive(); moreStamps || moreFrames {
				t.Errorf("a warm-up or the bridge's own stamp got through: stamp %v, frame %v", moreStamps, moreFrames)
			}
			for _, drained := range []*port{a, b} {
				if drained.Wait(1); slices.ContainsFunc(drained.polled[polledTimer+1:], func(fd unix.PollFd) bool { return fd.Revents != 0 }) {
					t.Errorf("a drained link would not let its loop sleep: %+v", drained.polled)
				}
			}
		}
	})
}

func TestBadFramesAreCountedAndDropped(t *testing.T) {
	eachVariant(t, func(t *testing.T, v variant) {
		a, b, _ := pair(t, v, nil)
		impostor, stranger := frameOf(0, 1, frame.Control, false, 1), frameOf(9, 1, frame.Timed, true, 2)
		prefixOf(impostor)[frame.OffCookie]++
		noCookie := frameOf(9, 1, frame.Control, false, 3)
		clear(prefixOf(noCookie)[frame.OffCookie:])
		short := frameOf(0, 1, frame.Control, false, 4)[:frame.EthernetSize+frame.PrefixSize-1]
		if marks := inject(t, a, b, impostor, stranger, noCookie, short, frameOf(0, 1, frame.Control, false, 5)); !bytes.Equal(marks, []byte{5}) {
			t.Errorf("let in %v", marks)
		}
		if s := b.Stats(); s.Unknown != 3 || s.Malformed != 1 || !slices.Equal(s.WrongCookie, []uint64{1, 0, 0}) {
			t.Errorf("counted %+v", s)
		}
		a.Send(make([]byte, frame.MaxSize+1), 0)
		a.Send([]byte{1}, 1)
		if s := a.Stats(); s.SendFailed != 2 {
			t.Errorf("counted %+v", s)
		}
	})
}

func TestOtherTrafficGoesToTheKernel(t *testing.T) {
	eachVariant(t, func(t *testing.T, v variant) {
		a, b, hosts := pair(t, v, nil)
		var tap int
		err := hosts[1].Do(func() (err error) {
			tap, err = openPacket(b.system.(*linux).ifindex, unix.ETH_P_ALL, nil, 1<<16)
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
		defer unix.Close(tap)

		realPTP, experiment, otherType := frameOf(0, 1, 0, true, 1), frameOf(0, 1, 0, false, 2), frameOf(0, 1, 0, false, 3)
		clear(prefixOf(realPTP))
		clear(prefixOf(experiment))
		otherType[offType+1]++
		broadcast := frameOf(0, 1, frame.Control, false, 4)
		copy(broadcast, bytes.Repeat([]byte{0xFF}, 6))
		if marks := inject(t, a, b, realPTP, experiment, otherType, broadcast); marks != nil {
			t.Errorf("took %v", marks)
		}
		buffer := make([]byte, bufferSize)
		for missing, start := []byte{1, 2, 3, 4}, time.Now(); len(missing) > 0; {
			if n, _ := unix.Read(tap, buffer); n > 0 {
				missing = slices.DeleteFunc(missing, func(mark byte) bool { return mark == buffer[n-1] })
			} else if time.Since(start) > patience {
				t.Fatalf("the kernel never got %v", missing)
			}
		}
		if s := b.Stats(); s.Unknown+s.Malformed != 0 {
			t.Errorf("counted %+v", s)
		}
	})
}

func TestEachSenderHasItsOwnAllowance(t *testing.T) {
	eachVariant(t, func(t *testing.T, v variant) {
		const burst, flood = 10, 50
		a, b, _ := pair(t, v, func(o *Options) { o.FramesPerSecond, o.Burst = 1, burst })
		start := time.Now()
		// Warm-ups neither use up the allowance nor restore it.
		warmUps := slices.Repeat([][]byte{frameOf(0, 1, frame.WarmUp, false, 9)}, flood)
		frames := slices.Repeat([][]byte{frameOf(0, 1, frame.Control, false, 1)}, flood/2)
		marks := inject(t, a, b, slices.Concat(warmUps[:flood/2], frames, warmUps[flood/2:], frames)...)
		// Each second that a slow machine takes earns one more of each kind.
		earned := 1 + int(time.Since(start).Seconds())
		if len(marks) < burst || len(marks) > burst+earned || slices.Contains(marks, 9) {
			t.Errorf("let in %v", marks)
		}
		if s := b.Stats(); int(s.Limited[0]) < 2*(flood-burst-earned) || s.Limited[2] != 0 {
			t.Errorf("counted %+v", s)
		}
	})
}

func TestTheRingsGoRoundAndAllocateNothing(t *testing.T) {
	for _, v := range []variant{native, generic, filtered, gated} {
		a, b, _ := pair(t, v, nil)
		control, timed := frameOf(0, 1, frame.Control, false, 1), frameOf(0, 1, frame.Timed, false, 2)
		const rounds, each = 30, 100
		allocations := testing.AllocsPerRun(rounds, func() {
			for range each {
				a.Send(control, 0)
			}
			a.Flush()
			a.Send(timed, 1)
			sent(t, a)
			for range each + 1 {
				receive(t, b)
			}
		})
		if s := a.Stats(); allocations != 0 || s.SendFailed != 0 {
			t.Errorf("%s: %v allocations a round, %+v", v.name, allocations, s)
		}
	}
}

func TestAFullRingIsCounted(t *testing.T) {
	a, b, _ := pair(t, generic, nil)
	for range b.backlog() + 5 {
		a.Send(frameOf(0, 1, frame.Control, false, 1), 0)
	}
	a.Flush()
	eventually(t, "five frames overflow", func() bool { return b.Stats().Overflow == 5 })
}

func TestEveryReceiveQueueIsRead(t *testing.T) {
	// Only three flows differ here, and with few queues some boots hash them all to one.
	const queues = 64
	hosts := newHosts(t, 2, queues)
	b := openOn(t, hosts[1], optionsOf(1, 2), native)
	if mode := b.Info().Mode; mode != "native, copy, 64 queues" {
		t.Errorf("mode %q", mode)
	}
	// The bridge picks a queue by a hash of the flow, and a frame that is not IP
	// has only its VLAN and its EtherType to tell flows apart.
	a := openOn(t, hosts[0], optionsOf(0, 2), filtered)
	used := map[int]bool{}
	for vlan := range 64 {
		a.options.VLAN = vlan
		a.Send(frameOf(0, 1, frame.Control, vlan%2 == 1, 1), 0)
		a.Flush()
		eventually(t, "a ring has the frame", func() bool {
			i := slices.IndexFunc(b.queues, func(q queue) bool { return q.Receive() != nil })
			used[i] = true
			return i >= 0
		})
	}
	if delete(used, -1); len(used) < 2 {
		t.Errorf("frames came only on %v, which proves nothing", used)
	}
}

func TestALinkCarriesOnAfterGoingDown(t *testing.T) {
	eachVariant(t, func(t *testing.T, v variant) {
		a, b, hosts := pair(t, v, nil)
		setUp := func(up bool) error {
			return hosts[0].Do(func() error {
				nic := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: segment.Interface}}
				if up {
					return netlink.LinkSetUp(nic)
				}
				return netlink.LinkSetDown(nic)
			})
		}
		for problem, set := range map[string]func(bool) error{"no carrier": hosts[0].SetCarrier, "is down": setUp} {
			if err := set(false); err != nil {
				t.Fatal(err)
			}
			eventually(t, problem, func() bool { return strings.Contains(strings.Join(a.Check(), ""), problem) })
			for i := range 2 * sendBuffers {
				a.Send(frameOf(0, 1, frame.Control, false, 1), uint32(i%2))
				a.Flush()
			}
			a.Wait(1)
			a.Receive()
			a.Sent()
			if start := time.Now(); a.Wait(int64(time.Millisecond)) || a.polled[polledFrames].Revents != 0 {
				t.Errorf("%s: the loop would spin: woken after %v", problem, time.Since(start))
			}
			if err := set(true); err != nil {
				t.Fatal(err)
			}
			eventually(t, "the problem goes", func() bool { return a.Check() == nil })
			for _, lane := range []frame.Lane{frame.Control, frame.Timed} {
				eventually(t, "frames pass out", passes(a, b, frameOf(0, 1, lane, false, 7+byte(lane)), uint32(lane)))
				eventually(t, "frames pass in", passes(b, a, frameOf(1, 0, lane, false, 7+byte(lane)), uint32(lane)))
			}
		}
		if a.Stats().SendFailed == 0 {
			t.Error("no frame was counted as lost")
		}
		if err := hosts[0].ReplaceNIC(macOf(8)); err != nil {
			t.Fatal(err)
		}
		if problems := strings.Join(a.Check(), ""); !strings.Contains(problems, "is gone") {
			t.Errorf("with its NIC removed: %q", problems)
		}
	})
}

func passes(from, to Link, f []byte, id uint32) func() bool {
	return func() (came bool) {
		from.Send(f, id)
		from.Flush()
		to.Wait(int64(time.Millisecond))
		for got, _, ok := to.Receive(); ok; got, _, ok = to.Receive() {
			came = came || got[len(got)-1] == f[len(f)-1]
		}
		return came
	}
}

func TestWaitEndsForTheEventfdAndForTheRuntime(t *testing.T) {
	wake, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(wake)
	a, _, _ := pair(t, generic, func(o *Options) { o.Wake = wake })
	done := make(chan struct{})
	go func() {
		for !a.Wait(int64(time.Hour)) {
			a.Sent()
		}
		close(done)
	}()
	time.Sleep(10 * time.Millisecond)
	runtime.GC() // would take the hour, if Wait did not yield
	if _, err := unix.Write(wake, binary.NativeEndian.AppendUint64(nil, 1)); err != nil {
		t.Fatal(err)
	}
	select {
	case <-done:
	case <-time.After(patience):
		t.Fatal("the eventfd did not end Wait")
	}
}

func TestASpinningLinkMissesNothing(t *testing.T) {
	eachVariant(t, func(t *testing.T, v variant) {
		wake, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
		if err != nil {
			t.Fatal(err)
		}
		defer unix.Close(wake)
		a, b, _ := pair(t, v, func(o *Options) { o.Spin, o.Wake = true, wake })
		spinUntil := func(what string, holds func(woken bool) bool) {
			for start := time.Now(); !holds(b.Wait(0)); {
				if time.Since(start) > patience {
					t.Fatal("never saw this:", what)
				}
			}
		}
		b.Wait(0) // the first always polls
		for _, lane := range []frame.Lane{frame.Control, frame.Timed} {
			a.Send(frameOf(0, 1, lane, false, 1), uint32(lane))
			a.Flush()
			spinUntil("a frame", func(bool) bool { _, _, ok := b.Receive(); return ok })
		}
		b.Send(frameOf(1, 0, frame.Timed, false, 1), 1)
		spinUntil("a stamp", func(bool) bool { _, _, ok := b.Sent(); return ok })
		if _, err := unix.Write(wake, binary.NativeEndian.AppendUint64(nil, 1)); err != nil {
			t.Fatal(err)
		}
		spinUntil("the eventfd", func(woken bool) bool { return woken })
	})
}

func TestAShortWaitIsNotHeldByAnEarlierLongOne(t *testing.T) {
	a, b, _ := pair(t, generic, nil)
	a.Send(frameOf(0, 1, frame.Control, false, 1), 0)
	a.Flush()
	b.Wait(int64(time.Hour))
	receive(t, b)
	const naps, nap = 20, time.Millisecond
	start := time.Now()
	for range naps {
		b.Wait(int64(nap))
	}
	// Signals end some waits early.
	if took := time.Since(start); took < naps*nap/4 || took > patience {
		t.Errorf("%d waits of %v took %v", naps, nap, took)
	}
}
