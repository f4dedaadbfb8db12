package consensus

import (
	"encoding/binary"
	"math"
	"slices"
)

// speakers is how many nodes, counted from the first, give their values. Four
// outvote one liar, and keep a report short in a group of any size.
const speakers = oneFaultNodes

// noValue stands for a value that did not come. The liar could as well have sent it.
const noValue = math.MinInt64

// twoRoundValue agrees on a value between two correct inputs, for f = 1. A
// speaker's value is the middle one of the three reports on it, and the output
// is one of the middle two of those four values.
type twoRoundValue struct {
	group Group `scramble:"-"`

	value   int64
	told    [speakers]int64
	message [speakers * valueBytes]byte
}

func (v *twoRoundValue) Rounds() int     { return roundReport }
func (v *twoRoundValue) MaxMessage() int { return len(v.message) }
func (v *twoRoundValue) Output() int64   { return v.value }

func (v *twoRoundValue) Start(input int64) { *v = twoRoundValue{group: v.group, value: input} }

func (v *twoRoundValue) Send(round int, out Outbox) {
	switch {
	case v.group.Self >= speakers:
	case round == roundTell:
		out.Broadcast(appendValues(v.message[:0], v.value))
	case round == roundReport:
		out.Broadcast(appendValues(v.message[:0], v.told[:]...))
	}
}

func (v *twoRoundValue) Receive(round int, in Inbox) {
	switch round {
	case roundTell:
		for speaker := range v.told {
			v.told[speaker] = valueAt(in.From(speaker), 0, 1)
		}
	case roundReport:
		var values [speakers]int64
		for source := range values {
			values[source] = reportedValue(source, in)
		}
		slices.Sort(values[:])
		// With a speaker absent, take the middle of the rest, so that one wild clock is still left out.
		if v.value = values[1]; values[0] == noValue {
			v.value = values[2]
		}
	}
}

func reportedValue(source int, in Inbox) int64 {
	var reports [speakers - 1]int64
	for i := range reports {
		reports[i] = valueAt(in.From((source+1+i)%speakers), source, speakers)
	}
	slices.Sort(reports[:])
	return reports[1]
}

// valueAt reads one value of a message that must have count of them.
func valueAt(message []byte, at, count int) int64 {
	if len(message) != count*valueBytes {
		return noValue
	}
	return int64(binary.BigEndian.Uint64(message[at*valueBytes:]))
}
