package xdp

import (
	"sync/atomic"

	"github.com/pulseapp/pulseapp/bpf"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// gate applies the rules of package bpf in this process, for a node that may
// not load programs. It spares the loop the work of a flood, but a flood can
// still fill the socket's buffer.
type gate struct {
	spacing, burst     int64
	byCookie           map[frame.Cookie]*allowance
	byAddress          map[frame.MAC]*allowance
	senders            []allowance
	unknown, malformed atomic.Uint64
}

type allowance struct {
	due, warmUpDue       int64
	limited, wrongCookie atomic.Uint64
}

func newGate(rules bpf.Rules) *gate {
	g := &gate{
		spacing: int64(rules.Spacing), burst: int64(rules.Spacing) * int64(rules.Burst),
		byCookie: map[frame.Cookie]*allowance{}, byAddress: map[frame.MAC]*allowance{},
		senders: make([]allowance, len(rules.Senders)),
	}
	for i, s := range rules.Senders {
		if s.Cookie != (frame.Cookie{}) {
			g.byCookie[s.Cookie], g.byAddress[s.MAC] = &g.senders[i], &g.senders[i]
		}
	}
	return g
}

// admit judges an untagged frame that has our magic, and came at now.
func (g *gate) admit(f []byte, now int64) bool {
	prefix := prefixOf(f)
	if prefix == nil || len(f) > frame.MaxSize {
		g.malformed.Add(1)
		return false
	}
	sender := g.byCookie[frame.Cookie(prefix[frame.OffCookie:])]
	if sender == nil {
		g.unknown.Add(1)
		if member := g.byAddress[frame.MAC(f[len(frame.MAC{}):])]; member != nil {
			member.wrongCookie.Add(1)
		}
		return false
	}
	due, warmUp := &sender.due, laneOf(prefix) == frame.WarmUp
	if warmUp {
		due = &sender.warmUpDue
	}
	next := max(*due, now)
	if next-now >= g.burst {
		sender.limited.Add(1)
		return false
	}
	*due = next + g.spacing
	return !warmUp
}

func (g *gate) drops() bpf.Drops {
	d := bpf.Drops{Unknown: g.unknown.Load(), Malformed: g.malformed.Load()}
	for i := range g.senders {
		d.Limited = append(d.Limited, g.senders[i].limited.Load())
		d.WrongCookie = append(d.WrongCookie, g.senders[i].wrongCookie.Load())
	}
	return d
}
