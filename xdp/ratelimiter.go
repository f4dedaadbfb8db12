package xdp

import (
	"sync/atomic"

	"github.com/pulseapp/pulseapp/bpf"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// rateLimiter applies the rules of package bpf in this process, for a node that may
// not load programs. It spares the loop the work of a flood, but a flood can
// still fill the socket's buffer.
type rateLimiter struct {
	spacing, burst     int64
	byCookie           map[frame.Cookie]*bucket
	byAddress          map[frame.MAC]*bucket
	senders            []bucket
	unknown, malformed atomic.Uint64
}

type bucket struct {
	due, warmUpDue       int64
	limited, wrongCookie atomic.Uint64
}

func newRateLimiter(rules bpf.Rules) *rateLimiter {
	l := &rateLimiter{
		spacing: int64(rules.Spacing), burst: int64(rules.Spacing) * int64(rules.Burst),
		byCookie: map[frame.Cookie]*bucket{}, byAddress: map[frame.MAC]*bucket{},
		senders: make([]bucket, len(rules.Senders)),
	}
	for i, s := range rules.Senders {
		if s.Cookie != (frame.Cookie{}) {
			l.byCookie[s.Cookie], l.byAddress[s.MAC] = &l.senders[i], &l.senders[i]
		}
	}
	return l
}

// admit judges an untagged frame that has our magic, and came at now.
func (l *rateLimiter) admit(f []byte, now int64) bool {
	prefix := prefixOf(f)
	if prefix == nil || len(f) > frame.MaxSize {
		l.malformed.Add(1)
		return false
	}
	sender := l.byCookie[frame.Cookie(prefix[frame.OffCookie:])]
	if sender == nil {
		l.unknown.Add(1)
		if member := l.byAddress[frame.MAC(f[len(frame.MAC{}):])]; member != nil {
			member.wrongCookie.Add(1)
		}
		return false
	}
	due, warmUp := &sender.due, laneOf(prefix) == frame.WarmUp
	if warmUp {
		due = &sender.warmUpDue
	}
	next := max(*due, now)
	if next-now >= l.burst {
		sender.limited.Add(1)
		return false
	}
	*due = next + l.spacing
	return !warmUp
}

func (l *rateLimiter) drops() bpf.Drops {
	d := bpf.Drops{Unknown: l.unknown.Load(), Malformed: l.malformed.Load()}
	for i := range l.senders {
		d.Limited = append(d.Limited, l.senders[i].limited.Load())
		d.WrongCookie = append(d.WrongCookie, l.senders[i].wrongCookie.Load())
	}
	return d
}
