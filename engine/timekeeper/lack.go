package timekeeper

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// Lack is the first thing that is missing for a fresh estimate of a peer. It is
// only reported: nothing that a node does depends on it.
type Lack uint8

// What can be lacking, in the order in which an exchange needs it.
const (
	LacksNothing     Lack = iota
	LacksOwnClock         // this node has no steady readings of its clock
	LacksFrames           // none of the peer's timed frames has come lately
	LacksPeersClock       // they say that the peer has no steady readings of its clock
	LacksConsecutive      // no two have come in a row, and only the next tells when one left
	LacksEcho             // they tell of no frame of ours
	LacksFit              // frames cross both ways, but their stamps do not make a path
)

// lack is for a peer whose estimate is not fresh.
func (k *Keeper) lack(now timebase.Local, p *peer) Lack {
	if !k.timescales.known || !k.timescales.ready || k.servo.lastJump.recent(k.cfg.stale, now) {
		return LacksOwnClock
	}
	lately := k.timescales.free(now) - timebase.Free(k.cfg.stale)
	switch {
	case p.rx.source == timebase.NoStamp || p.rx.at < lately:
		return LacksFrames
	case !p.last.has(HasClock) || !p.last.has(HasPrevious):
		return LacksPeersClock
	case p.in.received < lately:
		return LacksConsecutive
	case !p.last.has(HasEcho) || p.last.EchoSent < lately:
		return LacksEcho
	}
	return LacksFit
}
