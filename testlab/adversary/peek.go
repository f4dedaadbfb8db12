package adversary

import (
	"slices"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Rounds of the silent Feldman–Micali routine.
const (
	lastSilentRound = 2
	lastBallotRound = 4
	dealRound       = 5
	nominationRound = 12
)

// noVote heads a message that carries only a part of the toss.
const noVote = 2

// peek keeps the inputs of the top level's routine mixed, so that it tosses its
// coin, and hurries one node through the toss. If that node's shares come while
// the others still take nominations, it opens the secrets and nominates the
// dealers that make it win. As the winner it offers both sides.
type peek struct {
	mute
	*liar
	top      *beat.Level
	victims  []int
	lottery  *lottery
	proposed []timebase.Local // when, by node
	hurried  timebase.Local

	tossing bool
	// waits is set once shares have come right after the nominations. Until
	// then it nominates blindly, since a late nomination would not stand.
	waits bool
}

func init() {
	register(func(l *liar) tactic {
		top := l.path[0]
		return &peek{liar: l, top: top, victims: l.correct(top), lottery: newLottery(l), proposed: make([]timebase.Local, top.Nodes)}
	}, "peek")
}

func (p *peek) Heard(now timebase.Local, from int, message []byte) {
	var m beat.Message
	switch {
	case p.colluders[from]:
		p.lottery.hearColluder(from, message)
	case p.decode(message, &m) != p.top:
	case m.Kind == beat.KindPulse:
		p.signal(p.top, m.Kind, only(from))
	case m.Kind == beat.KindWait:
		p.signal(p.top, m.Kind, everyone)
	case m.Kind == beat.KindPropose:
		p.pace(now, from)
	case m.Kind != beat.KindRound || m.Slot != beat.SlotPulser:
	case m.Round <= lastSilentRound, m.Round <= lastBallotRound && !p.allInRun(now):
		// While a node is away, the others need its votes to keep their beat.
		p.tossing = false
		p.node.Inject(now, from, message)
	case p.cfg.Plan.Params.Consensus == consensus.FeldmanMicali:
		p.toss(from, m.Round, m.Payload[1:])
	}
}

// pace answers every PROPOSE, but in a toss only each round's first.
func (p *peek) pace(now timebase.Local, from int) {
	p.proposed[from] = now
	if first := !p.hurried.Within(p.top.S2, now); first {
		p.hurried = now
	} else if p.tossing {
		return
	}
	p.signal(p.top, beat.KindPropose, only(from))
}

func (p *peek) allInRun(now timebase.Local) bool {
	return !slices.ContainsFunc(p.victims, func(node int) bool { return !p.proposed[node].Within(2*(p.top.S2+p.top.S3), now) })
}

func (p *peek) toss(from int, round uint16, part []byte) {
	switch {
	case round == dealRound && p.lottery.hearDeal(from, part):
		p.tossing = true
		p.answer(from, round, p.lottery.deal())
	case round == nominationRound && !p.waits:
		p.lottery.nominateAll()
		p.answer(from, round, p.lottery.nominations[p.cfg.Self])
	case round > nominationRound && len(part) > p.lottery.gridBytes():
		if p.tossing && p.waits {
			p.lottery.nominateLowest(from, part)
			for _, to := range p.victims {
				p.answer(to, nominationRound, p.lottery.nominations[p.cfg.Self])
			}
		}
		p.tossing, p.waits = false, round == nominationRound+1
		// With the liars, these nodes are just enough to keep the next run's inputs mixed.
		p.answer(from, round, p.lottery.reveal(slices.Index(p.victims, from) < p.top.Nodes-2*p.top.Faults))
	}
}

func (p *peek) answer(to int, round uint16, part []byte) {
	p.send(to, beat.Message{Kind: beat.KindRound, Slot: beat.SlotPulser, Round: round, Payload: append([]byte{noVote}, part...)})
}
