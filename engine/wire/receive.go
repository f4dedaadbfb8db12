package wire

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Receive takes one untagged Ethernet frame. Unless that is authentic and fresh,
// it is counted and changes nothing that the protocol reads.
func (l *Link) Receive(now timebase.Local, b []byte, stamp timebase.Stamp) {
	start, why, ok := locate(b)
	if !ok {
		l.drops[why]++
		return
	}
	from, known := l.byCookie[frame.Cookie(b[start+frame.OffCookie:])]
	if !known {
		l.drops[Unknown]++
		l.blameAddress(frame.MAC(b[6:]))
		return
	}
	p := &l.peers[from]
	var e envelope
	if !l.codec.open(b, start, &l.cfg.Peers[from], &e) {
		l.drops[Forged]++
		p.status.Forged++
		return
	}
	if !wellShaped(&e) {
		l.drops[Malformed]++
		return
	}

	// Stamps run a few nanoseconds ahead of the clock when many are taken at once.
	if e.echoBoot != l.boot || !e.echo.Within(echoWindow*l.cfg.MaxDelay, l.latest(p, now)) {
		l.drops[Stale]++
		if !e.reply && p.replies.allow(now, l.cfg.MaxDelay, &e) {
			l.sendControl(now, from, &e)
		}
		return
	}
	slot, taken := p.marks.find(now, markExpiry*l.cfg.MaxDelay, &e)
	switch {
	case slot != nil && e.sent > taken:
		*slot = mark{boot: e.boot, sent: e.sent, at: now}
		l.heard(now, from, &e)
	case slot != nil && e.lane == frame.Bulk && e.sent < taken &&
		e.sent.Within(l.inFlight(), taken) && slot.at.Within(l.inFlight(), now):
		// Overtaken a moment ago. No later frame holds its message, and a duplicate is harmless.
	default:
		l.drops[Replayed]++
		return
	}
	if !l.deliver(now, from, &e, taken, stamp) {
		l.drops[Malformed]++
	}
}

func wellShaped(e *envelope) bool {
	switch e.lane {
	case frame.Control:
		return wellFormed(e.body, e.sent)
	case frame.Timed:
		return !e.reply
	case frame.Bulk:
		return !e.reply && len(e.body) > frame.MaxOrdered && len(e.body) <= frame.MaxMessage
	default:
		return false
	}
}

// blameAddress counts a frame with an unknown cookie against the member whose
// address it bears. That is how a wrong key in a cluster file gets a name.
func (l *Link) blameAddress(source frame.MAC) {
	for i := range l.cfg.Peers {
		if i != l.cfg.Self && l.cfg.Peers[i].MAC == source {
			l.peers[i].status.Forged++
		}
	}
}

// heard updates a link from a frame that was taken.
func (l *Link) heard(now timebase.Local, from int, e *envelope) {
	p := &l.peers[from]
	p.heardAt, p.wantsPTP = now, e.wantsPTP
	p.status.Frames++
	l.setStatus(now, from, true, e.digest)
	if !e.reply {
		p.outbox.keep(e.echo, timebase.Never)
	}
	if e.lane == frame.Control {
		// The peer takes nothing from us until we echo it, so do that at once.
		if e.reply || e.boot != p.echoBoot {
			l.owe(from)
		}
		p.echoBoot, p.echo, p.echoAt = e.boot, e.sent, now
	}

	elapsed := now.Sub(e.echo)
	if e.held < 0 || time.Duration(e.held) > elapsed {
		return
	}
	p.status.RoundTrip = elapsed - time.Duration(e.held)
	// Two clocks measured this, and they may drift apart at twice the limit.
	if slack := time.Duration(float64(elapsed) * 2e-6 * l.cfg.DriftPPM); p.status.RoundTrip > 2*l.cfg.MaxDelay+slack {
		p.status.DelayBroken++
		l.handler.Slow(now, from, p.status.RoundTrip)
	}
}

// deliver hands on what a frame holds, less the messages stamped up to taken.
func (l *Link) deliver(now timebase.Local, from int, e *envelope, taken timebase.Local, stamp timebase.Stamp) bool {
	switch {
	case e.lane == frame.Timed:
		return l.handler.Timed(now, from, e.boot, e.body, stamp)
	case e.digest != l.cfg.Digest:
		return true
	case e.lane == frame.Bulk:
		return l.handler.Message(now, from, e.body)
	}
	ok := true
	for body := e.body; len(body) > 0; {
		queued, message, rest, _ := nextEntry(body)
		if queued > taken && !l.handler.Message(now, from, message) {
			ok = false
		}
		body = rest
	}
	return ok
}
