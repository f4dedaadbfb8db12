package consensus

import "slices"

// With one liar, two rounds suffice: everyone sends its value, then reports
// what the others sent (Pease, Shostak and Lamport). A node's own report on
// itself is never read. So the reports on the liar all come from correct nodes
// and are the same everywhere, and on a correct node all but one are true.
const (
	roundTell   = 1
	roundReport = 2
)

// oneFaultNodes is the least group that tolerates a fault.
const oneFaultNodes = 4

func (g Group) agreesInTwoRounds() bool { return g.Faults == 1 && g.Nodes >= oneFaultNodes }

// mostMissed is how many nodes a report can name. A node that missed more has
// missed two correct ones, so nobody can count n−1 ones and no report is needed.
const (
	mostMissed  = 2
	reportBytes = 1 + mostMissed
)

// twoRoundBit is a silent binary routine for f = 1. It gives 1 if n−1 nodes
// count as having sent 1. Only ones are sent, and a report is a 1 followed by
// the nodes from which none came. The liar alone cannot draw a report.
type twoRoundBit struct {
	group Group `scramble:"-"`

	input  bool
	missed uint
	report [reportBytes]byte
	enough bool
}

func (b *twoRoundBit) Rounds() int     { return roundReport }
func (b *twoRoundBit) MaxMessage() int { return len(b.report) }
func (b *twoRoundBit) Output() int64   { return bitValue(b.takesPart() && b.enough) }
func (b *twoRoundBit) takesPart() bool { return b.missed <= mostMissed }

func (b *twoRoundBit) Start(input int64) {
	*b = twoRoundBit{group: b.group, input: input == 1, missed: uint(b.group.Nodes)}
}

func (b *twoRoundBit) Send(round int, out Outbox) {
	switch {
	case round == roundTell && b.input:
		out.Broadcast(oneMessage)
	case round == roundReport && b.takesPart():
		out.Broadcast(b.report[:1+b.missed])
	}
}

func (b *twoRoundBit) Receive(round int, in Inbox) {
	switch round {
	case roundTell:
		b.missed, b.report[0] = 0, 1
		for sender := range b.group.Nodes {
			if isBit(in.From(sender), 1) {
				continue
			}
			if b.missed++; b.takesPart() {
				b.report[b.missed] = byte(sender)
			}
		}
	case roundReport:
		ones := 0
		for source := range b.group.Nodes {
			if b.sentOne(source, in) {
				ones++
			}
		}
		b.enough = ones >= b.group.quorum()
	}
}

// sentOne says whether more than f other nodes report a 1 from the source.
func (b *twoRoundBit) sentOne(source int, in Inbox) bool {
	witnesses := 0
	for sender := 0; sender < b.group.Nodes && witnesses <= b.group.Faults; sender++ {
		report := in.From(sender)
		if sender != source && len(report) > 0 && report[0] == 1 && !slices.Contains(report[1:], byte(source)) {
			witnesses++
		}
	}
	return witnesses > b.group.Faults
}
