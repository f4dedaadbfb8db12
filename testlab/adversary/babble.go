package adversary

import (
	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// babble sends random messages that are nearly all valid, and loses half of its true ones.
type babble struct {
	honest
	*liar
	next   timebase.Local
	rounds []uint16 // the last one heard, by depth
}

func init() {
	register(func(l *liar) tactic { return &babble{liar: l, rounds: make([]uint16, len(l.path))} }, "babble")
}

func (b *babble) Heard(_ timebase.Local, _ int, message []byte) {
	var m beat.Message
	if b.decode(message, &m) != nil && m.Kind >= beat.KindRound {
		b.rounds[m.Depth] = m.Round % uint16(b.path[m.Depth].Rounds+1)
	}
}

func (b *babble) Say(_ timebase.Local, _ int, message []byte) []byte {
	if ofBeat(message) && b.random.IntN(2) == 0 {
		return nil
	}
	return message
}

func (b *babble) advance(now timebase.Local) timebase.Local {
	if now < b.next {
		return b.next
	}
	b.next = now.Add(b.upTo(8 * b.d))
	// Most of it goes to one faction, where the colluders' noise adds up.
	targets := b.faction(b.path[0], 0)
	for to := range b.cfg.Peers {
		if b.colluders[to] || !targets(to) && b.random.IntN(4) != 0 {
			continue
		}
		depths := 1
		for depths < len(b.path) && b.path[depths].Has(to) {
			depths++
		}
		for range 1 + b.random.IntN(4*depths) {
			b.send(to, b.invent(b.random.IntN(depths)))
		}
	}
	return b.next
}

func (b *babble) invent(depth int) beat.Message {
	m := beat.Message{Kind: beat.KindLead + beat.Kind(b.random.IntN(int(beat.KindRound)+2)), Depth: uint8(depth)}
	if m.Kind < beat.KindRound {
		return m
	}
	m.Kind, m.Slot = beat.KindRound, uint8(b.random.IntN(beat.SlotValue+1))
	m.Round = b.rounds[depth] + uint16(b.random.IntN(2))
	m.Payload = []byte{byte(b.random.IntN(2))}
	if m.Slot == beat.SlotValue {
		m.Payload = make([]byte, 8<<b.random.IntN(2))
		for i := range m.Payload {
			m.Payload[i] = byte(b.random.Uint32())
		}
	}
	return m
}
