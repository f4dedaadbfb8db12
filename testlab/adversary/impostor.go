package adversary

import (
	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// impostor speaks in other members' names. Its frames are preceded by copies
// that bear another's address, cookie or header, and it claims to be every
// leader. If one such frame counted, its two-faced lies would weigh double.
type impostor struct {
	honest
	*liar
	seen   [][]byte // the latest plain frame from each member
	forged []byte
	next   timebase.Local
}

func init() {
	register(func(l *liar) tactic { return &impostor{liar: l, seen: make([][]byte, len(l.cfg.Peers))} }, "impostor")
}

// Where our header's fields lie in a plain frame.
const (
	atCookie  = frame.EthernetSize + frame.OffCookie
	headerEnd = frame.EthernetSize + frame.PrefixSize + 16 // the boot id and the time of sending follow the prefix
)

func plain(b []byte) bool { return len(b) > headerEnd && int(b[12])<<8|int(b[13]) == frame.EtherType }

func (p *impostor) received(_ timebase.Local, b []byte) bool {
	if plain(b) {
		if from := p.owner(frame.MAC(b[6:])); from >= 0 {
			p.seen[from] = append(p.seen[from][:0], b...)
		}
	}
	return true
}

func (p *impostor) sending(_ timebase.Local, to int, b []byte) bool {
	victim := p.anyPeer()
	if !plain(b) || victim == to {
		return true
	}
	p.forged = append(p.forged[:0], b...)
	copy(p.forged[6:], p.cfg.Peers[victim].MAC[:])
	switch seen := p.seen[victim]; p.random.IntN(5) {
	case 0:
		cookie := p.cfg.Peers[victim].Cookie()
		copy(p.forged[atCookie:], cookie[:])
	case 1:
		// A time far ahead would shut the victim out, if it moved the receiver's mark.
		if seen != nil {
			copy(p.forged[atCookie:headerEnd], seen[atCookie:])
			p.forged[headerEnd-7] ^= 0x40
		}
	case 2:
		p.forged[frame.EthernetSize+p.random.IntN(len(b)-frame.EthernetSize)] ^= 1 << p.random.IntN(8)
	case 3:
		p.forged = p.forged[:frame.EthernetSize+p.random.IntN(len(b)-frame.EthernetSize)]
	}
	p.out.Frame(to, p.forged, 0)
	return true
}

func (p *impostor) advance(now timebase.Local) timebase.Local {
	if now >= p.next {
		p.next = now.Add(p.upTo(200 * p.d))
		for _, to := range p.correct(p.path[0]) {
			theirs := p.cfg.Plan.Path(to)
			p.send(to, beat.Message{Kind: beat.KindLead, Depth: uint8(len(theirs) - 1)})
			p.send(to, beat.Message{Kind: beat.KindBlock, Depth: uint8(p.random.IntN(len(theirs)))})
		}
	}
	return p.next
}
