package timekeeper

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func TestNewRefusesWhatCannotWork(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"257 nodes":         func(c *Config) { c.Nodes = 257 },
		"tolerate 2 faults": func(c *Config) { c.Faults = 2 },
		"node 4 is not":     func(c *Config) { c.Self = 4 },
		"interval":          func(c *Config) { c.Interval = 0 },
		"limit":             func(c *Config) { c.Limit = -1 },
		"drift":             func(c *Config) { c.DriftPPM = math.NaN() },
		"reference entries": func(c *Config) { c.References = make([]ReferenceKind, 3) },
		"oscillators for 4": func(c *Config) { c.Oscillators = make([]Oscillator, 3) },
		"longest holdover":  func(c *Config) { c.MaxHoldover = -1 },
		"wrong references":  func(c *Config) { c.ReferenceFaults = -1 },
	} {
		cfg := Config{Nodes: 4, Faults: 1, MaxDelay: testDelay, Interval: time.Second}
		spoil(&cfg)
		if _, err := New(cfg, nil, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %q", err, want)
		}
	}
}

var sampleBody = Body{
	State: Holdover, Flags: HasEcho | WantsStep, Sequence: 1, Epoch: 2, EchoEpoch: 3,
	Previous: 4, EchoSent: 5, EchoReceived: -6, At: 7, Clock: 8, Gap: -9, ReferenceOffset: 10,
	BasePPB: -1, SlewPPB: 0.5, MaxSlewPPB: 2, ReferencePPB: 3,
}

func TestBodyKeepsItsFormat(t *testing.T) {
	const want = "01020082" + "00000001" + "00000002" + "00000003" +
		"0000000000000004" + "0000000000000005" + "fffffffffffffffa" + "0000000000000007" +
		"0000000000000008" + "fffffffffffffff7" + "000000000000000a" +
		"ffffff00" + "00000080" + "00000200" + "00000300"
	encoded := sampleBody.Append(nil)
	if got := fmt.Sprintf("%x", encoded); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	var decoded Body
	if !decoded.Decode(append(encoded, "a later field"...)) || decoded != sampleBody {
		t.Errorf("it decodes to %+v", decoded)
	}
}

func TestTermsFollowTheFirstReleasesFields(t *testing.T) {
	b := sampleBody
	b.Flags |= HasTerms | Anchored
	b.Lead, b.FlywheelPPB, b.DetuningPPB, b.Grant, b.Bound, b.MeanOffset = -2, 1, -0.5, 3*time.Second, 4, 5
	encoded := b.Append(nil)
	if got, want := fmt.Sprintf("%x %x", encoded[2:4], encoded[BodySize:]), "0382 fffffffe00000100ffffff8000000bb80000000400000005"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	var decoded Body
	if !decoded.Decode(encoded) || decoded != b {
		t.Errorf("it decodes to %+v", decoded)
	}
	if !decoded.Decode(encoded[:BodySize]) || decoded.has(HasTerms) || decoded.Grant != 0 {
		t.Errorf("cut short, it decodes to %+v", decoded)
	}
}

func TestMalformedInputIsRefusedAndChangesNothing(t *testing.T) {
	m := lockedCluster(t, 4, false, nil).members[0]
	good, before := sampleBody.Append(nil), m.k.peers[1]
	with := func(at int, value byte) []byte {
		changed := bytes.Clone(good)
		changed[at] = value
		return changed
	}
	for _, body := range [][]byte{nil, good[:BodySize-1], with(0, 2), with(1, 3), with(48, 0x7F), with(80, 0x80)} {
		if m.k.Timed(m.local(), 1, 99, body, m.stamp()) {
			t.Errorf("took the body %x", body)
		}
	}
	for _, from := range []int{-1, 0, 4} {
		if m.k.Timed(m.local(), from, 99, good, m.stamp()) || m.k.Message(m.local(), from, AppendFlag(nil, true)) {
			t.Errorf("took input from node %d", from)
		}
	}
	for _, message := range [][]byte{nil, {flagMessage}, {flagMessage, 3}, {flagMessage + 1, 1}, {flagMessage, 1, 0}} {
		if m.k.Message(m.local(), 1, message) {
			t.Errorf("took the message %x", message)
		}
	}
	if m.k.peers[1] != before {
		t.Error("the peer's state changed")
	}
}

// FuzzTimed lays the input over everything that one member says.
func FuzzTimed(f *testing.F) {
	for _, at := range []uint8{2, 20, 36, 44, 50, 72, 76, 80, 88, 92, 100, 108} {
		f.Add(at, uint8(1), []byte{0x3F, 0xFF})
	}
	f.Fuzz(func(t *testing.T, at, every uint8, mask []byte) {
		c := newCluster(t, 4, true, nil)
		c.liar, c.forge = 3, func(to int, b *Body) bool {
			encoded := b.Append(nil)
			for i := 0; i < len(mask) && (b.Sequence+uint32(to))%(uint32(every)+1) == 0; i++ {
				encoded[(int(at)+i)%len(encoded)] ^= mask[i]
			}
			return b.Decode(encoded)
		}
		c.run(7 * time.Second)
		c.wantLocked()
		c.wantSkew(time.Microsecond)
	})
}

// wired is the cheapest host: frames arrive at once, and the device is perfect.
type wired struct {
	all    *[]*wired
	k      *Keeper
	now    *timebase.Local
	report device.Report
	frames int
}

func (w *wired) SendTimed(to int, body []byte, id uint32) {
	w.frames++
	noise := timebase.Local(id * 2654435761 >> 24)
	w.k.Sent(*w.now, id, timebase.Stamp{Source: timebase.Kernel, Local: *w.now})
	(*w.all)[to].k.Timed(*w.now, w.k.cfg.Self, 1, body, timebase.Stamp{Source: timebase.Kernel, Local: *w.now + 700 + noise})
}

func (w *wired) Command(c device.Command) {
	w.report.Done = c.ID
	w.report.Pins = w.report.Pins || c.Action == device.PinsOn
	if c.Action == device.Steer {
		w.report.FrequencyPPB, w.report.Since = c.FrequencyPPB, w.k.timescales.phc.read(w.k.timescales.free(*w.now))
	}
}

func (*wired) Send(int, []byte)               {}
func (*wired) Entered(State, string)          {}
func (*wired) Stepping(time.Duration, string) {}

// wire returns n locked keepers, and a function that runs them for one interval.
func wire(t testing.TB, n int) (nodes []*wired, interval func()) {
	now := timebase.Local(time.Hour)
	for i := range n {
		w := &wired{all: &nodes, now: &now, report: device.Report{Valid: true}}
		cfg := Config{Self: i, Nodes: n, Faults: (n - 1) / 3, MaxDelay: testDelay, DriftPPM: 100, Interval: time.Second / 16}
		var err error
		if w.k, err = New(cfg, w, now); err != nil {
			t.Fatal(err)
		}
		nodes = append(nodes, w)
	}
	interval = func() {
		now = now.Add(time.Second / 16)
		for _, w := range nodes {
			w.report.Local, w.report.PHC = now, w.k.timescales.phc.read(w.k.timescales.free(now))
			w.k.Report(now, &w.report)
			w.k.Advance(now)
		}
	}
	for range 80 {
		interval()
	}
	if s := nodes[0].k.Status(now); s.State != Locked {
		t.Fatalf("not locked: %+v", s)
	}
	return nodes, interval
}

func TestNothingIsAllocatedAfterNew(t *testing.T) {
	nodes, interval := wire(t, 7)
	k, now := nodes[0].k, nodes[0].now
	allocations := testing.AllocsPerRun(50, func() {
		interval()
		k.RunStarts(*now)
		_, reading := k.FirstTick(*now)
		k.Decided(*now, true, reading)
		k.Beat(*now)
		k.Status(*now)
		k.Peer(*now, 1)
	})
	if allocations > 0 {
		t.Errorf("%g allocations an interval", allocations)
	}
}

// BenchmarkFrame shares all of the keeper's work, at both ends, among the timed frames.
func BenchmarkFrame(b *testing.B) {
	for _, n := range []int{4, 31, 64, 256} {
		b.Run(fmt.Sprint("n=", n), func(b *testing.B) {
			nodes, interval := wire(b, n)
			nodes[0].frames = 0
			for b.Loop() {
				interval()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(n*nodes[0].frames), "ns/frame")
		})
	}
}
