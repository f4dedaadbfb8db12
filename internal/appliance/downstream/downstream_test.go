package downstream

import (
	"encoding/binary"
	"errors"
	"log/slog"
	"math"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/interval"
)

// The table inserts a second at the first of these, and deletes one at the second.
var (
	leaps     = leap.Open("../../base/leap/testdata/invented.list")
	insertion = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	deletion  = time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC)
	ordinary  = insertion.AddDate(0, -1, 0)
	quiet     = slog.New(slog.DiscardHandler)
)

func lockedAt(utc time.Time) status.Node {
	return status.Node{State: "locked", BoundNS: 80, Reading: status.Reading{
		Valid: true, HostNS: int64(hostclock.Now()), TimeNS: int64(leaps.Table().TAI(utc)), BoundNS: 80,
	}}
}

func listen(t *testing.T, path string) *net.UnixConn {
	t.Helper()
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestChronySamples(t *testing.T) {
	for agreed, leapFlag := range map[time.Time]uint32{ordinary: 0, insertion.Add(-time.Hour): 1, deletion.Add(-time.Hour): 2} {
		system := agreed.Add(-250 * time.Millisecond)
		data, order := encodeChronySample(system, agreed, leaps.Table()), binary.NativeEndian
		if len(data) != 40 || int64(order.Uint64(data)) != system.Unix() || order.Uint64(data[8:]) != 750_000 ||
			math.Float64frombits(order.Uint64(data[16:])) != 0.25 || order.Uint32(data[28:]) != leapFlag || order.Uint32(data[36:]) != 0x534f434b {
			t.Errorf("%v: %x", agreed, data)
		}
	}
	if encodeChronySample(insertion, insertion, leaps.Table()) != nil {
		t.Error("a sample at a leap second")
	}
}

func TestChronyHearsNothingOfAnUntrustedClock(t *testing.T) {
	feed := chronyFeed{filepath.Join(t.TempDir(), "chrony")}
	chrony, hung := listen(t, feed.path), lockedAt(ordinary)
	hung.Reading.HostNS -= int64(lifetime)
	for _, node := range []status.Node{{State: "acquiring"}, hung, lockedAt(time.Now().Add(time.Hour))} {
		if err := feed.update(node, leaps.Table()); err != nil {
			t.Fatal(err)
		}
	}
	first := make([]byte, 40)
	_ = chrony.SetDeadline(time.Now().Add(5 * time.Second))
	_, err := chrony.Read(first)
	if offset := math.Float64frombits(binary.NativeEndian.Uint64(first[16:])); err != nil || math.Abs(offset-3600) > 5 {
		t.Errorf("the first sample has the offset %v: %v", offset, err)
	}
}

func TestConsumersThatAreAbsentOrDeaf(t *testing.T) {
	dir := t.TempDir()
	chrony, ptp4l := chronyFeed{filepath.Join(dir, "chrony")}, &ptp4lFeed{client: ptp4lClient{path: filepath.Join(dir, "ptp4l")}}
	expect := func(c consumer, want string) {
		t.Helper()
		var err error
		for i := 0; err == nil && i < 10_000; i++ {
			err = c.update(lockedAt(ordinary), leaps.Table())
		}
		if err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), dir) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	expect(chrony, "start chronyd with")
	expect(ptp4l, "start ptp4l with")
	listen(t, chrony.path)
	listen(t, ptp4l.client.path)
	expect(chrony, "is not reading")
	expect(ptp4l, "does not answer in domain 0")
}

func TestQualityThroughANodesLife(t *testing.T) {
	const known, traceable = flagPTPTimescale | flagUTCOffsetValid, flagTimeTraceable | flagFrequencyTraceable
	node := func(state, following string, utc time.Time) status.Node {
		n := lockedAt(utc)
		n.State, n.Reading.Valid = state, state != "acquiring"
		n.Reference = status.Reference{Kind: following, Following: following != "", OffsetNS: -30}
		return n
	}
	var feed ptp4lFeed
	for i, step := range []struct {
		node status.Node
		want grandmaster
	}{
		{node("locked", "", ordinary), grandmaster{52, 0xFE, 0xFFFF, 37, known, 0xA0}},
		{node("holdover", "", ordinary), grandmaster{187, 0xFE, 0xFFFF, 37, known, 0xA0}},
		{node("locked", "system", ordinary), grandmaster{52, 0xFE, 0xFFFF, 37, known, 0x90}},
		{node("locked", "gnss", insertion.Add(-time.Hour)), grandmaster{6, 0x22, 0xFFFF, 37, known | traceable | flagLeap61, 0x20}},
		{node("holdover", "gnss", deletion.Add(-time.Hour)), grandmaster{7, 0x22, 0xFFFF, 38, known | flagLeap59, 0xA0}},
		{node("locked", "", deletion.AddDate(2, 0, 0)), grandmaster{52, 0xFE, 0xFFFF, 37, flagPTPTimescale, 0xA0}},
	} {
		if got := feed.quality(step.node, leaps.Table()); got != step.want {
			t.Errorf("step %d: %+v, want %+v", i, got, step.want)
		}
	}
	hung := node("locked", "gnss", ordinary)
	hung.Reading.HostNS -= int64(lifetime)
	for _, n := range []status.Node{node("acquiring", "gnss", ordinary), hung} {
		if got := feed.quality(n, leaps.Table()); got.Class != 248 || got.Flags != flagPTPTimescale {
			t.Errorf("%s: %+v", n.State, got)
		}
	}
}

func TestAccuracyCoversTheBound(t *testing.T) {
	for bound, want := range map[time.Duration]uint8{25: 0x20, 26: 0x21, 1000: 0x23, 1001: 0x24, time.Millisecond: 0x29, time.Second: 0x2F, time.Hour: 0xFE} {
		if got := accuracy(bound); got != want {
			t.Errorf("%v: %#x", bound, got)
		}
	}
}

func TestTheUTCIntervalWidensAtALeapSecond(t *testing.T) {
	for utc, want := range map[time.Time][2]int64{ordinary: {37e9, 37e9}, insertion.Add(-2 * time.Second): {37e9, 38e9}, insertion.Add(2 * time.Second): {38e9, 38e9}} {
		if r := promise(lockedAt(utc), leaps.Table()); [2]int64{r.LeastOffset, r.MostOffset} != want {
			t.Errorf("%v: %+v", utc, r)
		}
	}
}

func TestStartWarnsAndCloseWithdraws(t *testing.T) {
	cfg := config.DefaultNode()
	cfg.Socket = filepath.Join(t.TempDir(), "a.sock")
	cfg.Downstream.ChronySocket = cfg.Socket + ".absent"
	source := func() status.Node { return lockedAt(ordinary) }
	feeds, err := Start(cfg, leaps, source, quiet)
	if err != nil {
		t.Fatal(err)
	}
	clock, err := interval.Open(cfg.IntervalPath())
	if err != nil {
		t.Fatal(err)
	}
	for end := time.Now().Add(10 * time.Second); ; time.Sleep(time.Millisecond) {
		if _, err := clock.Now(); err == nil && len(feeds.Warnings()) == 1 {
			break
		} else if time.Now().After(end) {
			t.Fatal(err, feeds.Warnings())
		}
	}

	second, err := Start(cfg, leaps, source, quiet)
	if err != nil {
		t.Fatal("a taken default stopped a second node:", err)
	}
	second.Close()
	cfg.Downstream.IntervalFile = cfg.IntervalPath()
	if _, err := Start(cfg, leaps, source, quiet); err == nil {
		t.Error("a file that was named, and taken, was let pass")
	}

	feeds.Close()
	if _, err := clock.Now(); !errors.Is(err, interval.ErrStopped) {
		t.Errorf("after Close: %v", err)
	}
}
