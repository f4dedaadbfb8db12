// Package wire turns Ethernet frames into authentic, private, fresh messages,
// and back. It repeats messages against loss and measures each link's round
// trip. It is pure, allocates nothing after New, and recovers from any state
// within Handshake. docs/design/wire.md has the format.
package wire

import (
	"fmt"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// maxNodes is the size of the set of peers with something to send.
const maxNodes = 256

// Config is fixed at start.
type Config struct {
	Self     int
	Peers    []Peer // by node
	MaxDelay time.Duration
	DriftPPM float64
	// Digest covers what the beat depends on. Messages count only between equal digests.
	Digest uint64
	// OlderDigest is what a peer sends that has the same cluster file and an older beat.
	OlderDigest uint64
	// BulkBytes is the room, for each peer, for long messages that await their repeat.
	BulkBytes int
	PTPShape  bool
}

// Handler is the node above and the device below. A message or body is valid
// only during the call, which returns false if it is malformed.
type Handler interface {
	Frame(to int, frame []byte, id uint32)
	Message(now timebase.Local, from int, message []byte) bool
	Timed(now timebase.Local, from int, boot uint64, body []byte, stamp timebase.Stamp) bool
	// Changed tells that a peer's Reachable, Mismatch or OlderBeat is no longer what it was.
	Changed(now timebase.Local, peer int, was, is PeerStatus)
	// Slow tells of a round trip that took more than 2d.
	Slow(now timebase.Local, peer int, roundTrip time.Duration)
}

// Link is one node's links to all its peers.
type Link struct {
	cfg      Config               `scramble:"-"`
	handler  Handler              `scramble:"-"`
	byCookie map[frame.Cookie]int `scramble:"-"`

	codec       codec
	boot        uint64
	peers       []peer
	unsent      [maxNodes / 64]uint64 // the peers that are owed a control frame now
	keepaliveAt timebase.Local
	deadline    timebase.Local
	drops       Drops
}

// peer is the state of one link.
type peer struct {
	stamp     timebase.Local // the last one given to a frame or message
	controlAt timebase.Local // when the last control frame left
	outbox    outbox
	repeats   int
	repeatAt  timebase.Local
	spool     spool

	// The newest control frame taken, which our frames echo, and when.
	echoBoot     uint64
	echo, echoAt timebase.Local
	heardAt      timebase.Local
	marks        marks
	replies      replies
	wantsPTP     bool

	status PeerStatus
}

// New makes the links of a node that has just started. The boot id must be
// random, and new for each start.
func New(cfg Config, handler Handler, boot uint64, now timebase.Local) (*Link, error) {
	if len(cfg.Peers) > maxNodes || cfg.Self < 0 || cfg.Self >= len(cfg.Peers) {
		return nil, fmt.Errorf("node %d of %d: want a member of at most %d", cfg.Self, len(cfg.Peers), maxNodes)
	}
	l := &Link{
		cfg: cfg, handler: handler, byCookie: map[frame.Cookie]int{},
		boot: boot, peers: make([]peer, len(cfg.Peers)), keepaliveAt: now, deadline: now,
	}
	for i := range l.peers {
		if i == cfg.Self {
			continue
		}
		if cfg.Peers[i].in.aead == nil {
			return nil, fmt.Errorf("no key for node %d", i)
		}
		l.byCookie[cfg.Peers[i].Cookie()] = i
		p := &l.peers[i]
		p.sweep(longAgo)
		p.echoAt = now
		p.spool.room = make([]byte, cfg.BulkBytes)
	}
	return l, nil
}

// Drops returns the counts of dropped frames.
func (l *Link) Drops() Drops { return l.drops }

// Peer returns the state of the link to one peer.
func (l *Link) Peer(i int) PeerStatus { return l.peers[i].status }

func (l *Link) setStatus(now timebase.Local, i int, reachable bool, digest uint64) {
	is, mismatch := &l.peers[i].status, digest != l.cfg.Digest
	older := mismatch && digest == l.cfg.OlderDigest
	if is.Reachable != reachable || is.Mismatch != mismatch || is.OlderBeat != older {
		was := *is
		is.Reachable, is.Mismatch, is.OlderBeat = reachable, mismatch, older
		l.handler.Changed(now, i, was, *is)
	}
}
