package wire

import (
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// entryHeader is a message's stamp and length.
const entryHeader = 9

// outbox holds the recent ordered messages to one peer, oldest first, as the
// body of a control frame. Every control frame carries all of them, so whoever
// took one frame has every message stamped before it: the mark that stops
// replays also drops the repeats.
type outbox struct {
	log  [512]byte
	used int
}

func (o *outbox) bytes() []byte {
	if o.used < 0 || o.used > len(o.log) {
		o.used = 0
	}
	return o.log[:o.used]
}

func (o *outbox) fits(message []byte) bool {
	return len(o.bytes())+entryHeader+len(message) <= len(o.log)
}

// add appends a message that fits.
func (o *outbox) add(stamp timebase.Local, message []byte) {
	entry := o.log[o.used:]
	order.PutUint64(entry, uint64(stamp))
	entry[8] = byte(len(message))
	o.used += entryHeader + copy(entry[entryHeader:], message)
}

// keep drops the leading messages that are not stamped in (after, upTo], and
// everything if the log does not parse.
func (o *outbox) keep(after, upTo timebase.Local) {
	rest := o.bytes()
	for len(rest) > 0 {
		stamp, _, next, ok := nextEntry(rest)
		if ok && stamp > after && stamp <= upTo {
			break
		}
		rest = next
	}
	if len(rest) != o.used {
		o.used = copy(o.log[:], rest)
	}
}

func nextEntry(b []byte) (stamp timebase.Local, message, rest []byte, ok bool) {
	if len(b) <= entryHeader {
		return 0, nil, nil, false
	}
	end := entryHeader + int(b[8])
	if b[8] == 0 || b[8] > frame.MaxOrdered || end > len(b) {
		return 0, nil, nil, false
	}
	return timebase.Local(order.Uint64(b)), b[entryHeader:end], b[end:], true
}

// wellFormed reports whether body is a run of messages stamped in order, before sent.
func wellFormed(body []byte, sent timebase.Local) bool {
	for previous := timebase.Local(-1); len(body) > 0; {
		stamp, _, rest, ok := nextEntry(body)
		if !ok || stamp <= previous || stamp >= sent {
			return false
		}
		previous, body = stamp, rest
	}
	return true
}

// spool keeps the bulk messages to one peer until their one repeat.
type spool struct {
	room []byte
	used int
	due  timebase.Local
}

// add keeps a copy of the message if there is room. Without, it is not repeated.
func (s *spool) add(message []byte, due timebase.Local) {
	if s.used <= 0 || s.used > len(s.room) {
		s.used, s.due = 0, due
	}
	if s.used+2+len(message) <= len(s.room) {
		order.PutUint16(s.room[s.used:], uint16(len(message)))
		s.used += 2 + copy(s.room[s.used+2:], message)
	}
}

// drain hands over each message and forgets them all.
func (s *spool) drain(each func(message []byte)) {
	rest := s.room[:max(0, min(s.used, len(s.room)))]
	s.used = 0
	for len(rest) > 2 {
		end := 2 + int(order.Uint16(rest))
		if end <= 2+frame.MaxOrdered || end > min(len(rest), 2+frame.MaxMessage) {
			return
		}
		each(rest[2:end])
		rest = rest[end:]
	}
}
