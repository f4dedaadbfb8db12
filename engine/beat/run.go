package beat

import (
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// run is one consensus run: the pulser's routine and its riders, in the same rounds.
type run struct {
	slots []slot
	// round is the last one sent: 0 before the first tick.
	round int
	input bool
	// divider is a block's timer X, and due whether it had ended when the run began.
	divider timer
	due     bool
}

// slot is a routine with its mail. A peer can be one tick ahead, so there is an
// inbox for odd rounds and one for even.
type slot struct {
	routine consensus.Routine
	inboxes [2]inbox
	outbox  outbox `scramble:"-"`
}

func (in *instance) buildRoutines(random consensus.Random) error {
	l := in.level
	group := consensus.Group{Nodes: l.Nodes, Faults: l.Faults, Self: in.self - l.First}
	own, err := consensus.NewSilent(in.plan.Params.Consensus, group, random)
	if err != nil {
		return err
	}
	routines := []consensus.Routine{own}
	switch {
	case in.parent != nil:
		divider, err := consensus.NewSilent(consensus.PhaseKing, group, nil)
		if err != nil {
			return err
		}
		routines = append(routines, divider)
	case in.passenger != nil:
		reset, err := consensus.NewSilent(consensus.PhaseKing, group, nil)
		if err != nil {
			return err
		}
		routines = append(routines, reset, consensus.NewMedian(group))
	}
	in.run.slots = make([]slot, len(routines))
	for i, routine := range routines {
		size := routine.MaxMessage()
		in.run.slots[i] = slot{
			routine: routine,
			inboxes: [2]inbox{newInbox(l.Nodes, size), newInbox(l.Nodes, size)},
			outbox:  outbox{wiring: in.wiring, level: l, slot: uint8(i)},
		}
	}
	return nil
}

func (in *instance) carriesPassenger() bool { return in.parent == nil && in.passenger != nil }

func (in *instance) startRun(now timebase.Local, input bool) {
	in.run.input, in.run.due = input, !in.run.divider.running(now)
	if in.carriesPassenger() {
		in.passenger.RunStarts(now)
	}
}

func (r *run) forget() {
	r.round = 0
	for i := range r.slots {
		r.slots[i].inboxes[0].clear()
		r.slots[i].inboxes[1].clear()
	}
}

func (in *instance) admitsRound(m *Message) bool {
	if m.Round < 1 || int(m.Round) > in.level.Rounds {
		return false
	}
	if int(m.Slot) >= len(in.run.slots) {
		// A peer may carry a passenger although this node does not.
		return in.parent == nil
	}
	return max(len(m.Payload), int(m.Length)) <= in.run.slots[m.Slot].inboxes[0].size
}

func (in *instance) onRound(member int, m *Message) {
	r, round := &in.run, int(m.Round)
	if in.aux.state != auxRun || int(m.Slot) >= len(r.slots) || round != r.round && round-1 != r.round {
		return
	}
	box := &r.slots[m.Slot].inboxes[round%2]
	if m.Kind == KindRound {
		box.put(member, m.Payload)
	} else {
		box.putFragment(member, m)
	}
}

// tick closes the current round, and opens the next or ends the run.
func (in *instance) tick(now timebase.Local) {
	r := &in.run
	if r.round < 1 || r.round > in.level.Rounds {
		r.round = 0
		in.startRoutines(now)
	} else {
		for i := range r.slots {
			box := &r.slots[i].inboxes[r.round%2]
			r.slots[i].routine.Receive(r.round, box)
			box.clear()
		}
	}
	if r.round == in.level.Rounds {
		in.finishRun(now)
		return
	}
	r.round++
	for i := range r.slots {
		s := &r.slots[i]
		s.outbox.round, s.outbox.own = uint16(r.round), &s.inboxes[r.round%2]
		s.routine.Send(r.round, &s.outbox)
	}
}

func (in *instance) startRoutines(now timebase.Local) {
	r := &in.run
	r.slots[SlotPulser].routine.Start(bit(r.input))
	switch {
	case in.parent != nil:
		r.slots[SlotRider].routine.Start(bit(r.due))
	case in.passenger != nil:
		reset, reading := in.passenger.FirstTick(now)
		r.slots[SlotRider].routine.Start(bit(reset))
		r.slots[SlotValue].routine.Start(reading)
	}
}

func (in *instance) finishRun(now timebase.Local) {
	r := &in.run
	if in.carriesPassenger() {
		in.passenger.Decided(now, r.gaveOne(SlotRider), r.slots[SlotValue].routine.Output())
	}
	in.leaveRun(now, r.gaveOne(SlotPulser))
}

// pulse is this level's beat. A block passes on only those that its divider chose.
func (in *instance) pulse(now timebase.Local) {
	switch {
	case in.parent == nil:
		in.host.Beat(now)
	case in.run.gaveOne(SlotRider):
		in.run.divider.start(now, in.level.X)
		in.parent.broadcast(now, KindBlock)
	}
}

func (r *run) gaveOne(slot int) bool { return r.slots[slot].routine.Output() == 1 }

func bit(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
