package adversary

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// flood sends the frames that cost a receiver most: authentic and fresh, either
// full of valid signals or as long as a frame can be.
type flood struct {
	mute
	*liar
	next timebase.Local
	long []byte
}

const (
	defaultFloodRate = 1
	// floodBurst frames go to one peer at a time.
	floodBurst = 16
)

func init() {
	register(func(l *liar) tactic {
		m := beat.Message{Kind: beat.KindRound, Round: 1}
		long := m.Append(nil)
		return &flood{liar: l, long: append(long, make([]byte, frame.MaxMessage-len(long))...)}
	}, "flood")
}

func (f *flood) advance(now timebase.Local) timebase.Local {
	if f.alone() {
		return timebase.Never
	}
	if now < f.next {
		return f.next
	}
	if rate := f.plot.FloodRate; rate != Unlimited {
		f.next = now.Add(floodBurst * f.d / time.Duration(max(rate, defaultFloodRate)))
	}
	to := f.anyPeer()
	for _, level := range f.path {
		for kind := beat.KindLead; kind < beat.KindRound && level.Has(to); kind++ {
			f.send(to, beat.Message{Kind: kind, Depth: uint8(level.Depth)})
		}
	}
	for range floodBurst - 1 {
		// The shortest message that gets a frame of its own, or the longest.
		f.node.Inject(now, to, f.long[:[]int{frame.MaxOrdered + 1, frame.MaxMessage}[f.random.IntN(8)/7]])
	}
	return f.next
}
