package adversary

import (
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// twoFaced backs each threshold for some nodes only. The liars alone can cross
// none, so it backs a signal while a correct node's is fresh: at once, and again
// at the last moment that counts. In consensus it tells one faction 1 and the rest 0.
type twoFaced struct {
	honest
	*liar
	backed [][beat.KindRound]timebase.Local // when, by depth and kind
	forged []uint16                         // the last round, by depth
}

func init() {
	register(func(l *liar) tactic {
		depths := len(l.path)
		return &twoFaced{liar: l, backed: make([][beat.KindRound]timebase.Local, depths), forged: make([]uint16, depths)}
	}, "two-faced", "impostor")
}

func (t *twoFaced) Heard(now timebase.Local, from int, message []byte) {
	var m beat.Message
	level := t.decode(message, &m)
	switch {
	case level == nil || level.Faults == 0 || t.colluders[from]:
	case m.Kind < beat.KindRound:
		t.back(now, level, m.Kind)
	case m.Round != t.forged[m.Depth]:
		t.forged[m.Depth] = m.Round
		t.equivocate(level, m.Round)
		t.equivocate(level, m.Round+1)
	}
}

func (t *twoFaced) back(now timebase.Local, level *beat.Level, kind beat.Kind) {
	backed := &t.backed[level.Depth][kind]
	if backed.Within(2*t.d, now) {
		return
	}
	if kind == beat.KindPropose && !backed.Within(level.S0, now) {
		// A run begins, and if every input is 0 no correct node will open it.
		t.equivocate(level, 1)
	}
	*backed = now
	t.signal(level, kind, t.faction(level, uint64(kind)))

	var window time.Duration
	switch kind {
	case beat.KindWait:
		window = level.Tlisten
	case beat.KindBlock:
		window = level.Tidle
	case beat.KindVote0, beat.KindVote1:
		window = level.Tvote
	case beat.KindStart:
		window = level.Tstart
	case beat.KindPropose:
		// This one lands just after the others have forgotten the round's.
		window = level.S2 + 2*t.d
	default:
		return
	}
	const late = 1 << 8
	t.signalAfter(window-time.Duration(t.shared(late)%uint64(2*t.d)), level, kind, t.faction(level, late|uint64(kind)))
}

// equivocate forges one round of both binary routines.
func (t *twoFaced) equivocate(level *beat.Level, round uint16) {
	if int(round) > level.Rounds {
		return
	}
	for slot := range uint8(beat.SlotValue) {
		told := t.faction(level, uint64(round)<<16|uint64(slot)<<12)
		for _, to := range t.correct(level) {
			t.sendBit(level, to, slot, round, told(to))
		}
	}
}

// sendBit sends a binary routine's message. In the first two rounds, silence is 0.
func (l *liar) sendBit(level *beat.Level, to int, slot uint8, round uint16, one bool) {
	m := beat.Message{Kind: beat.KindRound, Depth: uint8(level.Depth), Slot: slot, Round: round, Payload: []byte{0}}
	if one {
		m.Payload[0] = 1
	}
	if one || round > 2 {
		l.send(to, m)
	}
}

func (t *twoFaced) Say(_ timebase.Local, to int, message []byte) []byte {
	var m beat.Message
	level := t.decode(message, &m)
	switch {
	case level == nil || t.colluders[to]:
		return message
	case m.Kind < beat.KindRound:
		if t.faction(level, uint64(m.Kind))(to) {
			return message
		}
		return nil
	case len(m.Payload) == 1:
		return nil
	}
	told := t.faction(level, uint64(m.Round)<<16)(to)
	lie := slices.Clone(message)
	payload := lie[len(lie)-len(m.Payload):]
	switch {
	case m.Slot == beat.SlotValue && told:
		payload[0] = 0x7F // centuries late
	case m.Slot == beat.SlotValue:
		payload[0] = 0x80 // centuries early
	case !told:
		payload[t.random.IntN(len(payload))] ^= 1
	}
	return lie
}
