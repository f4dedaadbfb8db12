package wire

import (
	"testing"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// FuzzFrame sends the same bytes twice: as a stranger's frame, and as the body
// of a frame that a member has sealed.
func FuzzFrame(f *testing.F) {
	seeds := newPair(f)
	f.Add(controlFrame(seeds), byte(0), int64(0), int64(0), false)
	f.Add(timedFrame(seeds), byte(1), int64(-5), int64(1), false)
	f.Add([]byte("\x00\x00\x00\x00\x00\x00\x00\x01\x02hi"), byte(0), int64(1<<40), int64(-1), true)
	configs := [2]Config{testConfig(f, 0), testConfig(f, 1)}

	f.Fuzz(func(t *testing.T, data []byte, lane byte, ahead, held int64, reply bool) {
		p := &pair{now: seeds.now.Add(1000 * d), delay: d / 20}
		p.boot(t, configs[0])
		p.boot(t, configs[1])
		p.run(4 * d)
		from, to := p.ends[0], p.ends[1]

		before := to.Drops()
		to.Receive(p.now, data, timebase.Stamp{})
		if to.Drops() == before || len(to.messages)+len(to.timed) != 0 {
			t.Fatal("a stranger's frame was taken")
		}

		e := envelope{
			lane: frame.Lane(lane), reply: reply, boot: from.boot, sent: p.now + timebase.Local(ahead),
			echoBoot: to.boot, echo: p.now, held: held, digest: from.cfg.Digest, body: data[:min(len(data), maxTimedBody)],
		}
		to.Receive(p.now, new(codec).seal(frame.MAC{}, &from.cfg.Peers[1], &e, lane == 1), timebase.Stamp{})
		if p.run(Handshake(d)); !p.works() {
			t.Fatal("one frame broke the link for good")
		}
	})
}
