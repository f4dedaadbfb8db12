package adversary

import (
	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// repeatStart keeps its START fresh at every level, and says nothing else. It
// would hold the others out of phase for ever if nodes in run echoed it.
type repeatStart struct {
	mute
	*liar
	next timebase.Local
}

func init() { register(func(l *liar) tactic { return &repeatStart{liar: l} }, "repeat-start") }

func (r *repeatStart) advance(now timebase.Local) timebase.Local {
	if now >= r.next {
		// An echo stays alive only if a START prompts it in the 2d between its being due and its going stale.
		r.next = now.Add(r.d + r.upTo(r.d))
		for _, level := range r.path[:len(r.path)-1] {
			to := everyone
			if r.plot.Seed%4 == 3 && r.mood%2 == 0 {
				to = r.faction(level, 0)
			}
			r.signal(level, beat.KindStart, to)
		}
	}
	return r.next
}
