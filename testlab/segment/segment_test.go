package segment

import (
	"encoding/binary"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSegment(t *testing.T) *Segment {
	if err := Check(); err != nil {
		t.Skip(err)
	}
	s := must(New())(t)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

type station struct {
	*Host
	conn *packet.Conn
}

func newStation(t *testing.T, s *Segment) *station {
	st := &station{Host: must(s.Add(NIC{}))(t)}
	st.listen(t)
	return st
}

func (st *station) listen(t *testing.T) {
	check(t, st.Do(func() error {
		nic, err := net.InterfaceByName(Interface)
		if err == nil {
			st.conn, err = packet.Listen(nic, packet.Raw, frame.EtherType, nil)
		}
		return err
	}))
	conn := st.conn
	t.Cleanup(func() { _ = conn.Close() })
}

// send sends numbered frames, and returns the numbers and delays of those that arrive.
func (st *station) send(t *testing.T, source frame.MAC, to *station, count int) (numbers []int, delays []time.Duration) {
	destination, start := to.MAC(), time.Now()
	data := make([]byte, 64)
	copy(data, destination[:])
	copy(data[6:], source[:])
	binary.BigEndian.PutUint16(data[12:], frame.EtherType)
	for i := range count {
		data[14] = byte(i)
		binary.BigEndian.PutUint64(data[15:], uint64(time.Since(start)))
		_, _ = st.conn.WriteTo(data, &packet.Addr{HardwareAddr: destination[:]})
	}
	for len(numbers) < count {
		check(t, to.conn.SetReadDeadline(time.Now().Add(400*time.Millisecond)))
		if _, _, err := to.conn.ReadFrom(data); err != nil {
			break
		}
		numbers = append(numbers, int(data[14]))
		delays = append(delays, time.Since(start)-time.Duration(binary.BigEndian.Uint64(data[15:])))
	}
	return numbers, delays
}

func (st *station) expect(t *testing.T, to *station, least, most int, when string) {
	t.Helper()
	if got, _ := st.send(t, st.MAC(), to, 100); len(got) < least || len(got) > most {
		t.Errorf("%s: %d of 100 frames arrived, want %d to %d", when, len(got), least, most)
	}
}

func TestLossAndCutsTouchOneDirectionOfOneLink(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	a, b, c := newStation(t, s), newStation(t, s), newStation(t, s)
	a.expect(t, b, 100, 100, "bare bridge")
	check(t, s.SetLink(a.Host, b.Host, Link{Loss: 1}))
	a.expect(t, b, 0, 0, "cut")
	b.expect(t, a, 100, 100, "the way back")
	a.expect(t, c, 100, 100, "another link")
	if got, _ := a.send(t, c.MAC(), b, 10); len(got) != 0 {
		t.Error("a forged source address crossed the cut")
	}
	check(t, s.SetLink(a.Host, b.Host, Link{Loss: 0.5}))
	a.expect(t, b, 20, 80, "half lost")
	check(t, s.SetLink(a.Host, b.Host, Link{}))
	a.expect(t, b, 100, 100, "healed")
}

func TestTheWireDelaysAndKeepsOrder(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	a, b := newStation(t, s), newStation(t, s)
	const delay = 100 * time.Millisecond
	check(t, s.SetLink(a.Host, b.Host, Link{Delay: delay, Jitter: 5 * time.Millisecond}))
	numbers, delays := a.send(t, a.MAC(), b, 100)
	if len(numbers) != 100 || !slices.IsSorted(numbers) || slices.Min(delays) < delay {
		t.Errorf("got frames %v after %v", numbers, delays)
	}
	if _, back := b.send(t, b.MAC(), a, 10); slices.Min(back) >= delay {
		t.Errorf("the way back took %v", back)
	}
	check(t, s.SetLink(a.Host, b.Host, Link{Delay: time.Millisecond, Loss: 0.5}))
	a.expect(t, b, 20, 80, "delayed, half lost")
}

func TestAForgedAddressDoesNotMisleadTheBridge(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	a, b, forger := newStation(t, s), newStation(t, s), newStation(t, s)
	forger.send(t, b.MAC(), a, 5)
	a.expect(t, b, 100, 100, "after the forgery")
}

func TestCarrierAndNICReplacement(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	a, b := newStation(t, s), newStation(t, s)
	check(t, b.SetCarrier(false))
	a.expect(t, b, 0, 0, "unplugged")
	check(t, b.SetCarrier(true))
	a.expect(t, b, 100, 100, "plugged in")
	check(t, b.ReplaceNIC(frame.MAC{2, 9, 9, 9, 9, 9}))
	b.listen(t)
	a.expect(t, b, 100, 100, "new NIC")
}

func TestCloseEndsProcessesAndRemovesTheDirectory(t *testing.T) {
	t.Parallel()
	s := newSegment(t)
	h := must(s.Add(NIC{Queues: 2}))(t)
	p := must(h.Start(exec.Command("sleep", "60")))(t)
	if _, err := h.Start(exec.Command("/no/such/program")); err == nil {
		t.Error("a missing program started")
	}
	check(t, s.Close())
	if p.Wait() == nil {
		t.Error("the process ran to its end")
	}
	if _, err := os.Stat(s.Dir()); err == nil {
		t.Errorf("%s is left", s.Dir())
	}
}

func TestOnlyADeadLabsDirectoryIsSwept(t *testing.T) {
	parent := t.TempDir()
	t.Setenv("TMPDIR", parent)
	users := filepath.Join(parent, "pulseapp-lab-results")
	check(t, os.Mkdir(users, 0o700))
	living, dead := must(newScratch())(t), must(newScratch())(t)
	check(t, dead.lock.Close())
	check(t, must(newScratch())(t).remove())
	for path, want := range map[string]bool{users: true, living.path: true, dead.path: false} {
		if _, err := os.Stat(path); (err == nil) != want {
			t.Errorf("%s exists: %v, want %v", path, err == nil, want)
		}
	}
	check(t, living.remove())
}
