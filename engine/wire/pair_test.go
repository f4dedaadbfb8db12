package wire

import (
	"bytes"
	"crypto/ecdh"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const d = time.Millisecond

// end is one side of a pair of links, and a record of what it was handed.
type end struct {
	*Link
	pair     *pair
	cfg      Config
	messages [][]byte
	timed    [][]byte
	sent     [][]byte
	slow     int
}

type flight struct {
	to    int
	at    timebase.Local
	frame []byte
}

// pair is two nodes on a wire with a fixed delay.
type pair struct {
	ends    [2]*end
	now     timebase.Local
	delay   time.Duration
	flights []flight
	lose    func(to int, frame []byte) bool
	boots   uint64
}

func testKey(t testing.TB, seed byte) *ecdh.PrivateKey {
	key, err := ecdh.X25519().NewPrivateKey(bytes.Repeat([]byte{seed}, 32))
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func testConfig(t testing.TB, self int) Config {
	cfg := Config{Self: self, MaxDelay: d, DriftPPM: 100, Digest: 7, BulkBytes: 4096, PTPShape: true}
	for i := range 2 {
		public := [32]byte(testKey(t, byte(i+1)).PublicKey().Bytes())
		peer, err := NewPeer(testKey(t, byte(self+1)), public, frame.MAC{2, 0, 0, 0, 0, byte(i)})
		if err != nil {
			t.Fatal(err)
		}
		cfg.Peers = append(cfg.Peers, peer)
	}
	return cfg
}

// newPair returns two nodes that have shaken hands.
func newPair(t testing.TB) *pair {
	p := &pair{now: timebase.Local(time.Hour), delay: d / 20}
	for i := range p.ends {
		p.boot(t, testConfig(t, i))
	}
	p.run(4 * d)
	return p
}

func (p *pair) boot(t testing.TB, cfg Config) {
	p.boots++
	e := &end{pair: p, cfg: cfg}
	var err error
	if e.Link, err = New(cfg, e, p.boots*0x9E3779B97F4A7C15, p.now); err != nil {
		t.Fatal(err)
	}
	p.ends[cfg.Self] = e
}

func (p *pair) run(length time.Duration) {
	for stop := p.now.Add(length); ; {
		next := min(stop, p.ends[0].Advance(p.now), p.ends[1].Advance(p.now))
		if len(p.flights) > 0 && p.flights[0].at <= next {
			f := p.flights[0]
			p.flights, p.now = p.flights[1:], max(p.now, f.at)
			p.ends[f.to].Receive(p.now, f.frame, timebase.Stamp{})
			continue
		}
		if p.now = next; next == stop {
			return
		}
	}
}

// works reports whether a message on each lane now crosses in both directions.
func (p *pair) works() bool {
	long := bytes.Repeat([]byte{9}, 200)
	for i, e := range p.ends {
		e.messages, e.timed = nil, nil
		e.Send(p.now, 1-i, []byte("short"))
		e.Send(p.now, 1-i, long)
		e.SendTimed(p.now, 1-i, []byte("timed"), 1)
	}
	p.run(2 * d)
	return !slices.ContainsFunc(p.ends[:], func(e *end) bool {
		return e.count("short") != 1 || e.count(string(long)) == 0 || len(e.timed) != 1
	})
}

// capture returns the frames that send makes node 0 put out, and keeps them off the wire.
func (p *pair) capture(send func(*end)) [][]byte {
	from := p.ends[0]
	from.sent = nil
	p.lose = func(int, []byte) bool { return true }
	send(from)
	from.Advance(p.now)
	p.lose = nil
	return from.sent
}

func (e *end) count(message string) (n int) {
	for _, m := range e.messages {
		if string(m) == message {
			n++
		}
	}
	return n
}

func (e *end) Frame(to int, frame []byte, _ uint32) {
	frame = bytes.Clone(frame)
	e.sent = append(e.sent, frame)
	if p := e.pair; p.lose == nil || !p.lose(to, frame) {
		p.flights = append(p.flights, flight{to, p.now.Add(p.delay), frame})
	}
}

func (e *end) Message(_ timebase.Local, _ int, message []byte) bool {
	e.messages = append(e.messages, bytes.Clone(message))
	return true
}

func (e *end) Timed(_ timebase.Local, _ int, _ uint64, body []byte, _ timebase.Stamp) bool {
	e.timed = append(e.timed, bytes.Clone(body))
	return true
}

func (e *end) Changed(timebase.Local, int, PeerStatus, PeerStatus) {}

func (e *end) Slow(timebase.Local, int, time.Duration) { e.slow++ }
