package wire

import (
	"math/bits"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// repeats is how often an unacknowledged ordered message is sent again, d/4 apart.
const repeats = 2

// minSilence is the least silence after which a peer counts as unreachable. A
// peer that has been given a larger d sends keepalives less often than we do.
const minSilence = 500 * time.Millisecond

// Send queues a message, which leaves by the end of the next Advance. One that
// is empty, longer than frame.MaxMessage or not for a peer is ignored.
func (l *Link) Send(now timebase.Local, to int, message []byte) {
	if !l.isPeer(to) || len(message) == 0 || len(message) > frame.MaxMessage {
		return
	}
	p := &l.peers[to]
	p.status.Bytes += uint64(len(message))
	if len(message) > frame.MaxOrdered {
		l.emit(now, to, &envelope{lane: frame.Bulk, body: message}, 0)
		p.spool.add(message, now.Add(l.cfg.MaxDelay/2))
		l.deadline = min(l.deadline, p.spool.due)
		return
	}
	l.forgetOld(p, now)
	if !p.outbox.fits(message) {
		l.sendControl(now, to, nil)
		p.outbox.used = 0
	}
	p.outbox.add(l.nextStamp(p, now), message)
	l.owe(to)
}

// SendTimed sends a timed frame at once, and asks for its transmit stamp.
func (l *Link) SendTimed(now timebase.Local, to int, body []byte, id uint32) {
	if l.isPeer(to) && len(body) <= maxTimedBody {
		l.emit(now, to, &envelope{lane: frame.Timed, body: body}, id)
	}
	// Keepalives that go with timed frames wake nobody, at either end.
	if pending(l.keepaliveAt, keepalive/2*l.cfg.MaxDelay, now) {
		l.keepaliveAt = now
	}
}

// Advance sends what is queued or due, and returns the next deadline.
func (l *Link) Advance(now timebase.Local) timebase.Local {
	for word, owed := range l.unsent {
		l.unsent[word] = 0
		for ; owed != 0; owed &= owed - 1 {
			if to := 64*word + bits.TrailingZeros64(owed); l.isPeer(to) {
				l.sendControl(now, to, nil)
				l.awaitRepeat(now, &l.peers[to], repeats)
			}
		}
	}
	if length := keepalive * l.cfg.MaxDelay; !pending(l.deadline, length, now) || !pending(l.keepaliveAt, length, now) {
		l.runTimers(now)
	}
	return l.deadline
}

// pending reports whether a timer of the given length is still running. One that
// claims more than its length is corrupt, and counts as due.
func pending(due timebase.Local, length time.Duration, now timebase.Local) bool {
	return due > now && due <= now.Add(length)
}

func (l *Link) runTimers(now timebase.Local) {
	d := l.cfg.MaxDelay
	// One timer serves all peers, so that keepalives cost one wake-up.
	keepaliveDue := !pending(l.keepaliveAt, keepalive*d, now)
	if keepaliveDue {
		l.keepaliveAt = now.Add(keepalive * d)
	}
	l.deadline = l.keepaliveAt
	for to := range l.peers {
		if to == l.cfg.Self {
			continue
		}
		p := &l.peers[to]
		l.repeatOrdered(now, to)
		if p.spool.used != 0 && pending(p.spool.due, d/2, now) {
			l.deadline = min(l.deadline, p.spool.due)
		} else if p.spool.used != 0 {
			p.spool.drain(func(message []byte) { l.emit(now, to, &envelope{lane: frame.Bulk, body: message}, 0) })
		}
		if !keepaliveDue {
			continue
		}
		p.sweep(now)
		if !p.controlAt.Within(keepalive/4*d, now) {
			l.sendControl(now, to, nil)
		}
		if !p.heardAt.Within(max(echoWindow*d, minSilence), now) {
			l.setStatus(now, to, false, l.cfg.Digest)
		}
	}
}

func (l *Link) repeatOrdered(now timebase.Local, to int) {
	switch p := &l.peers[to]; {
	case p.outbox.used == 0 || p.repeats <= 0 || p.repeats > repeats:
	case pending(p.repeatAt, l.repeatGap(), now):
		l.deadline = min(l.deadline, p.repeatAt)
	default:
		l.sendControl(now, to, nil)
		l.awaitRepeat(now, p, p.repeats-1)
	}
}

func (l *Link) repeatGap() time.Duration { return max(1, l.cfg.MaxDelay/4) }

func (l *Link) awaitRepeat(now timebase.Local, p *peer, left int) {
	p.repeats, p.repeatAt = left, now.Add(l.repeatGap())
	if left > 0 && p.outbox.used != 0 {
		l.deadline = min(l.deadline, p.repeatAt)
	}
}

// sendControl sends the outbox: as the reply to a stale frame, if one is given.
func (l *Link) sendControl(now timebase.Local, to int, stale *envelope) {
	p := &l.peers[to]
	l.forgetOld(p, now)
	e := envelope{lane: frame.Control, body: p.outbox.bytes()}
	if stale != nil {
		e.reply, e.echoBoot, e.echo = true, stale.boot, stale.sent
	} else {
		p.controlAt = now
	}
	l.emit(now, to, &e, 0)
}

// forgetOld drops the messages whose first frame must have arrived. Until then
// every control frame carries them, since one that overtook it would move the mark past them.
func (l *Link) forgetOld(p *peer, now timebase.Local) {
	stamp := l.latest(p, now)
	p.outbox.keep(stamp.Add(-l.inFlight()), stamp)
}

// inFlight is d, as the fastest clock measures it.
func (l *Link) inFlight() time.Duration { return l.cfg.MaxDelay + l.cfg.MaxDelay/64 }

func (l *Link) emit(now timebase.Local, to int, e *envelope, id uint32) {
	p := &l.peers[to]
	e.boot, e.sent, e.digest = l.boot, l.nextStamp(p, now), l.cfg.Digest
	if !e.reply {
		e.echoBoot, e.echo, e.held = p.echoBoot, p.echo, int64(now.Sub(p.echoAt))
	}
	e.wantsPTP = l.cfg.PTPShape
	ptpShape := e.lane == frame.Timed && (e.wantsPTP || p.wantsPTP)
	l.handler.Frame(to, l.codec.seal(l.cfg.Peers[l.cfg.Self].MAC, &l.cfg.Peers[to], e, ptpShape), id)
}

// latest is the later of now and the last stamp given out, unless that is corrupt.
func (l *Link) latest(p *peer, now timebase.Local) timebase.Local {
	if pending(p.stamp, l.cfg.MaxDelay, now) {
		return p.stamp
	}
	return now
}

// nextStamp is the local time, made to rise strictly. Taking the clock for a
// sequence number leaves no counter that could be corrupted for long.
func (l *Link) nextStamp(p *peer, now timebase.Local) timebase.Local {
	p.stamp = l.latest(p, now) + 1
	return p.stamp
}

func (l *Link) owe(to int) { l.unsent[to/64] |= 1 << (to % 64) }

func (l *Link) isPeer(i int) bool { return i >= 0 && i < len(l.peers) && i != l.cfg.Self }
