package consensus

import (
	"encoding/binary"
	"slices"
)

const (
	valueBytes = 8

	// Phase king follows these two rounds.
	roundReading = 1
	roundRange   = 2
)

// span is a closed range of values. It is empty if low is above high.
type span struct{ low, high int64 }

var emptySpan = span{low: 1}

// heard is one sender's value in one round, if it sent any.
type heard struct {
	value int64
	came  bool
}

// median agrees on a value between two correct inputs. Each node trims the
// inputs to a range that lies within the correct ones; phase king then runs on
// values, and a king is believed only if a correct node vouches for its value.
type median struct {
	group Group `scramble:"-"`

	value    int64
	trimmed  span
	own      int64 // lies in more than f correct ranges, so everyone would take it from a king
	proposal heard
	backed   heard // what more than f nodes proposed in this phase
	strong   bool

	ranges  []span
	votes   []heard
	sorted  []int64
	message [2 * valueBytes]byte
}

// NewMedian returns a routine that agrees on an int64 between the least and
// the greatest correct input, in 2 rounds if f = 1 and else in 3(f+1)+2. It is
// not silent.
func NewMedian(g Group) Routine {
	if g.agreesInTwoRounds() {
		return &twoRoundValue{group: g}
	}
	return &median{
		group:  g,
		ranges: make([]span, g.Nodes),
		votes:  make([]heard, g.Nodes),
		sorted: make([]int64, g.Nodes),
	}
}

func (m *median) Rounds() int     { return roundRange + phaseKingRounds(m.group.Faults) }
func (m *median) MaxMessage() int { return len(m.message) }
func (m *median) Output() int64   { return m.value }

func (m *median) Start(input int64) {
	m.value, m.own, m.trimmed = input, input, span{input, input}
	m.proposal, m.backed, m.strong = heard{}, heard{}, false
	clear(m.votes)
	for i := range m.ranges {
		m.ranges[i] = emptySpan
	}
}

func (m *median) Send(round int, out Outbox) {
	switch king, step := phaseOf(m.group, round-roundRange); {
	case round == roundReading, step == stepVote:
		out.Broadcast(m.encode(m.value))
	case round == roundRange:
		out.Broadcast(m.encode(m.trimmed.low, m.trimmed.high))
	case step == stepPropose && m.proposal.came:
		out.Broadcast(m.encode(m.proposal.value))
	case step == stepKing && king == m.group.Self && m.backed.came:
		out.Broadcast(m.encode(m.backed.value))
	case step == stepKing && king == m.group.Self:
		out.Broadcast(m.encode(m.own))
	}
}

func (m *median) Receive(round int, in Inbox) {
	g := m.group
	switch king, step := phaseOf(g, round-roundRange); {
	case round == roundReading:
		if readings := m.gather(in); len(readings) > 2*g.Faults {
			m.trimmed = span{readings[g.Faults], readings[len(readings)-1-g.Faults]}
		}
	case round == roundRange:
		m.receiveRanges(in)
	case step == stepVote:
		for sender := range m.votes {
			m.votes[sender] = decodeValue(in.From(sender))
		}
		value, count := commonest(m.gather(in))
		m.proposal = heard{value, count >= g.quorum()}
	case step == stepPropose:
		value, count := commonest(m.gather(in))
		m.backed, m.strong = heard{value, count > g.Faults}, count >= g.quorum()
		if m.backed.came {
			m.value = value
		}
	case step == stepKing && !m.strong:
		if word := decodeValue(in.From(king)); word.came && m.vouched(word) {
			m.value = word.value
		}
	}
}

func (m *median) receiveRanges(in Inbox) {
	for sender := range m.ranges {
		m.ranges[sender] = emptySpan
		if message := in.From(sender); len(message) == 2*valueBytes {
			m.ranges[sender] = span{decodeValue(message[:valueBytes]).value, decodeValue(message[valueBytes:]).value}
		}
	}
	found := false
	for _, r := range m.ranges {
		if r.low <= r.high && (!found || r.low < m.own) && m.covering(r.low) >= m.group.quorum() {
			m.own, found = r.low, true
		}
	}
	m.value = m.own
}

// covering counts the received ranges that hold the value.
func (m *median) covering(value int64) int {
	count := 0
	for _, r := range m.ranges {
		if r.low <= value && value <= r.high {
			count++
		}
	}
	return count
}

// vouched says whether a correct node has the king's word in its range, or voted for it.
func (m *median) vouched(word heard) bool {
	voters := 0
	for _, vote := range m.votes {
		if vote == word {
			voters++
		}
	}
	return max(voters, m.covering(word.value)) > m.group.Faults
}

// gather returns the round's values in rising order.
func (m *median) gather(in Inbox) []int64 {
	values := m.sorted[:0]
	for sender := range m.group.Nodes {
		if h := decodeValue(in.From(sender)); h.came {
			values = append(values, h.value)
		}
	}
	slices.Sort(values)
	return values
}

func (m *median) encode(values ...int64) []byte { return appendValues(m.message[:0], values...) }

func appendValues(message []byte, values ...int64) []byte {
	for _, value := range values {
		message = binary.BigEndian.AppendUint64(message, uint64(value))
	}
	return message
}

func decodeValue(message []byte) heard {
	if len(message) != valueBytes {
		return heard{}
	}
	return heard{int64(binary.BigEndian.Uint64(message)), true}
}

// commonest returns the most frequent of the sorted values, and its count.
func commonest(sorted []int64) (value int64, count int) {
	start := 0
	for i, v := range sorted {
		if v != sorted[start] {
			start = i
		}
		if run := i - start + 1; run > count {
			value, count = v, run
		}
	}
	return value, count
}
