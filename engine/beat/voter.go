package beat

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// voter makes a block's pulse common knowledge: if one correct node signals go,
// all signal go or fail at about that time.
type voter struct {
	active        bool
	timer         timer // Tvote, while active
	voted, passed bool
	blocks, votes arrivals
}

func (in *instance) onBlock(now timebase.Local, from int) {
	h := in.level.BlockOf(from)
	v, block := &in.voters[h], &in.level.Blocks[h]
	v.blocks[from-block.First] = now
	if pulsed := v.blocks.within(in.level.Tidle, now) >= block.Nodes-block.Faults; !pulsed {
		return
	}
	if !v.active {
		in.activate(now, v)
	}
	if !v.voted {
		v.voted = true
		in.broadcast(now, KindVote0+Kind(h))
	}
}

func (in *instance) onVote(now timebase.Local, h, member int) {
	v := &in.voters[h]
	v.votes[member] = now
	if !v.active && v.votes.within(in.level.Tatt, now) > in.level.Faults {
		in.activate(now, v)
	}
	if v.active && v.votes.within(in.level.Tvote, now) >= in.quorum() {
		v.passed = true
	}
}

func (in *instance) activate(now timebase.Local, v *voter) {
	v.active, v.voted, v.passed = true, false, false
	v.timer.start(now, in.level.Tvote)
}

func (in *instance) stepVoter(now timebase.Local, h int) {
	v := &in.voters[h]
	if v.deadline() > now {
		return
	}
	v.active = false
	v.blocks.forget()
	v.votes.forget()
	in.onSignal(now, h, v.passed)
}

func (v *voter) deadline() timebase.Local {
	if v.active {
		return v.timer.end
	}
	return timebase.Never
}

func (in *instance) repairVoter(now timebase.Local, h int) {
	v := &in.voters[h]
	v.blocks.dropFuture(now)
	v.votes.dropFuture(now)
	v.timer.cut(now, in.level.Tvote)
}
