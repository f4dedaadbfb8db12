package adversary

import (
	"slices"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// replay records every frame and message that it meets, and sends them again at
// every age: frames as they were, and messages as its own.
type replay struct {
	honest
	*liar
	frames, messages tape
	next             timebase.Local
}

// tape keeps recordings of all ages in bounded memory: each shelf takes one in
// eight of what the shelf before it takes.
type tape struct {
	shelves [5][8][]byte
	count   int
}

func (t *tape) record(b []byte) {
	t.count++
	for shelf, n := 0, t.count; shelf < len(t.shelves); shelf, n = shelf+1, n/8 {
		place := &t.shelves[shelf][n%8]
		*place = append((*place)[:0], b...)
		if n%8 != 1 {
			return
		}
	}
}

// pick returns a recording, or nothing.
func (t *tape) pick(l *liar) []byte {
	return t.shelves[l.random.IntN(len(t.shelves))][l.random.IntN(8)]
}

func init() { register(func(l *liar) tactic { return &replay{liar: l} }, "replay") }

func (r *replay) received(_ timebase.Local, b []byte) bool {
	if len(b) >= frame.EthernetSize && len(b) <= frame.MaxSize {
		r.frames.record(b)
	}
	return true
}

func (r *replay) sending(now timebase.Local, _ int, b []byte) bool { return r.received(now, b) }

func (r *replay) Heard(_ timebase.Local, _ int, message []byte) { r.messages.record(message) }

func (r *replay) Say(_ timebase.Local, _ int, message []byte) []byte {
	if !ofBeat(message) {
		return message
	}
	r.messages.record(message)
	return nil
}

func (r *replay) advance(now timebase.Local) timebase.Local {
	if r.alone() {
		return timebase.Never
	}
	if now < r.next {
		return r.next
	}
	r.next = now.Add(r.upTo(8 * r.d))
	to := r.anyPeer()
	for range 4 {
		r.node.Inject(now, to, r.messages.pick(r.liar))
		if b := r.frames.pick(r.liar); b != nil {
			r.resend(slices.Clone(b))
		}
	}
	return r.next
}

// resend sends a frame where it went before. One that came to this node is
// reflected to its sender, or passed to a third.
func (r *replay) resend(b []byte) {
	to := r.owner(frame.MAC(b))
	if to == r.cfg.Self || to < 0 {
		if to = r.owner(frame.MAC(b[6:])); to == r.cfg.Self || to < 0 || r.random.IntN(2) == 0 {
			to = r.anyPeer()
		}
		copy(b, r.cfg.Peers[to].MAC[:])
	}
	r.out.Frame(to, b, 0)
}

// owner returns the member with an address, or -1.
func (l *liar) owner(address frame.MAC) int {
	for node := range l.cfg.Peers {
		if l.cfg.Peers[node].MAC == address {
			return node
		}
	}
	return -1
}
