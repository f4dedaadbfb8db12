package wire

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/scramble"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func TestMessagesArriveOnceAndInOrder(t *testing.T) {
	for _, loss := range []float64{0, 0.05} {
		p := newPair(t)
		random := rand.New(rand.NewPCG(1, 2))
		p.lose = func(int, []byte) bool { return random.Float64() < loss }
		const total = 2000
		for i := range total {
			p.ends[0].Send(p.now, 1, fmt.Appendf(nil, "%04d", i))
			// The gaps range from bursts that overflow the outbox to a quiet link.
			if i > 200 {
				p.run(time.Duration(random.Int64N(int64(2 * d))))
			}
		}
		p.run(d)
		got := p.ends[1].messages
		for i := 1; i < len(got); i++ {
			if bytes.Compare(got[i-1], got[i]) >= 0 {
				t.Fatalf("loss %v: %s came after %s", loss, got[i], got[i-1])
			}
		}
		// With no repeats, 5% loss would cost a hundred.
		if missing := total - len(got); missing > int(loss*100) {
			t.Errorf("loss %v: %d of %d messages never came", loss, missing, total)
		}
	}
}

func TestALostFrameIsMadeGoodWithinD(t *testing.T) {
	for size, losses := range map[int]int{1: repeats, 1000: 1} {
		p := newPair(t)
		p.lose = func(int, []byte) bool { losses--; return losses >= 0 }
		p.ends[0].Send(p.now, 1, make([]byte, size))
		p.run(d)
		if got := len(p.ends[1].messages); got != 1 {
			t.Errorf("a message of %d bytes came %d times", size, got)
		}
	}
}

func TestAFrameThatOvertakesCostsNoMessage(t *testing.T) {
	for _, size := range []int{1, 1000} {
		p := newPair(t)
		p.delay = d - 1
		first := bytes.Repeat([]byte{1}, size)
		p.ends[0].Send(p.now, 1, first)
		p.run(d * 3 / 4)
		rushed := p.capture(func(e *end) { e.Send(p.now, 1, make([]byte, size)) })[0]
		p.ends[1].Receive(p.now, rushed, timebase.Stamp{})
		if p.run(2 * d); p.ends[1].count(string(first)) == 0 {
			t.Errorf("a message of %d bytes was lost", size)
		}
	}
}

func TestAnAcknowledgedMessageIsNotRepeated(t *testing.T) {
	p := newPair(t)
	p.ends[0].sent = nil
	p.ends[0].Send(p.now, 1, []byte("ping"))
	p.run(d / 10)
	p.ends[1].Send(p.now, 0, []byte("pong"))
	p.run(d)
	if got := len(p.ends[0].sent); got != 1 {
		t.Errorf("sent %d frames, want 1", got)
	}
}

func TestARestartedPeerIsBackAtOnceDespiteReplays(t *testing.T) {
	p := newPair(t)
	p.run(200 * d)
	recorded := [2][][]byte{p.ends[1].sent, p.ends[0].sent} // by receiver
	replay := func(length time.Duration) {
		for i := range int(8 * length / d) {
			for to, frames := range recorded {
				p.ends[to].Receive(p.now, frames[i%len(frames)], timebase.Stamp{})
			}
			p.run(d / 8)
		}
	}
	replay(100 * d)
	if !p.works() {
		t.Fatal("replays cut a working link")
	}
	p.boot(t, p.ends[0].cfg)
	replay(2 * d)
	if !p.works() {
		t.Error("replays kept a restarted peer out")
	}
}

func TestRepliesToStaleFramesAreLimited(t *testing.T) {
	p := newPair(t)
	old := p.ends[0].sent[0]
	p.run(100 * d)
	p.ends[1].sent = nil
	for range 1000 {
		p.ends[1].Receive(p.now, old, timebase.Stamp{})
	}
	if got := len(p.ends[1].sent); got < 1 || got > 2 {
		t.Errorf("1000 stale frames drew %d replies, want 1 or 2", got)
	}
}

func TestLinksRecoverFromAnyState(t *testing.T) {
	brokenAtFirst := 0
	for seed := range uint64(500) {
		p := newPair(t)
		p.delay = d - 1
		garbage := scramble.Garbage{Rand: rand.New(rand.NewPCG(seed, 0)), Now: p.now, Span: 200 * d}
		for _, e := range p.ends {
			boot := e.boot
			if err := garbage.Fill(e.Link); err != nil {
				t.Fatal(err)
			}
			if seed%2 == 0 {
				e.boot = boot
			}
		}
		// The worst mark is a live one, for the peer's true boot, far ahead.
		p.ends[1].peers[0].marks[seed%3][0] = mark{boot: p.ends[0].boot, sent: timebase.Never, at: p.now}
		start := p.now
		if p.run(10 * d); !p.works() {
			brokenAtFirst++
		}
		if p.run(start.Add(Handshake(d)).Sub(p.now)); !p.works() {
			t.Fatalf("seed %d: no link after the handshake's time", seed)
		}
	}
	if brokenAtFirst != 500 {
		t.Errorf("only %d of 500 corrupt marks were seen to break the link", brokenAtFirst)
	}
}

func TestAMarkFromTheFutureNeverComesTrue(t *testing.T) {
	p := newPair(t)
	for lane := range p.ends[1].peers[0].marks {
		p.ends[1].peers[0].marks[lane][0] = mark{boot: p.ends[0].boot, sent: timebase.Never, at: p.now.Add(1000 * d)}
	}
	if p.run(1001 * d); !p.works() {
		t.Error("the link broke when its clock reached the mark")
	}
}

func TestASlowLinkIsReported(t *testing.T) {
	for delay, broken := range map[time.Duration]bool{d - 1: false, d + d/10: true} {
		p := newPair(t)
		p.delay = delay
		p.run(200 * d)
		e := p.ends[0]
		if got := e.Peer(1); (got.DelayBroken > 0) != broken || (e.slow > 0) != broken || (got.RoundTrip-2*delay).Abs() > 10 {
			t.Errorf("delay %v: %+v, %d reports", delay, got, e.slow)
		}
	}
}

func TestOnlyTimedFramesCountBetweenDifferentClusterFiles(t *testing.T) {
	p := newPair(t)
	cfg := p.ends[0].cfg
	cfg.Digest, cfg.MaxDelay = 8, 10*d
	p.boot(t, cfg)
	p.run(1000 * d)
	p.works()
	for i, e := range p.ends {
		if got := e.Peer(1 - i); !got.Mismatch || !got.Reachable || len(e.messages) != 0 || len(e.timed) != 1 {
			t.Errorf("node %d: %+v, %d messages, %d timed", i, got, len(e.messages), len(e.timed))
		}
	}
}

func TestASilentPeerBecomesUnreachable(t *testing.T) {
	p := newPair(t)
	if !p.ends[0].Peer(1).Reachable {
		t.Fatal("not reachable after the handshake")
	}
	p.lose = func(int, []byte) bool { return true }
	if p.run(time.Second); p.ends[0].Peer(1).Reachable {
		t.Error("still reachable after a second's silence")
	}
	p.lose = nil
	if p.run(Handshake(d)); !p.ends[0].Peer(1).Reachable || !p.works() {
		t.Error("not back after the partition healed")
	}
}

func TestKeepalivesGoWithTimedFramesOnceHalfDue(t *testing.T) {
	for left, want := range map[time.Duration]int{12 * d: 1, 4 * d: 2} {
		p := newPair(t)
		p.run(handshake * d)
		p.run(p.ends[0].keepaliveAt.Sub(p.now) + keepalive*d - left)
		if sent := p.capture(func(e *end) { e.SendTimed(p.now, 1, []byte("timed"), 1) }); len(sent) != want {
			t.Errorf("%v before a keepalive, a timed frame made %d frames, want %d", left, len(sent), want)
		}
	}
}
