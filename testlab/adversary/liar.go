package adversary

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// liar is what the tactics of one node know and can do.
type liar struct {
	cfg  core.Config
	node *core.Node
	out  core.Output // past the tactics
	d    time.Duration
	path []*beat.Level
	now  timebase.Local // of the call in progress

	plot      Plot
	colluders []bool     // by node, this one included
	random    *rand.Rand // its own: colluders draw different values
	// mood is shared: colluders that derive their choices from it act as one.
	mood uint64

	tactics  []tactic
	agenda   []planned
	reported device.Report
	scratch  []byte
}

// planned is a signal that waits for its time.
type planned struct {
	at    timebase.Local
	level *beat.Level
	kind  beat.Kind
	to    func(node int) bool
}

func everyone(int) bool { return true }

func only(target int) func(int) bool { return func(node int) bool { return node == target } }

func (l *liar) send(to int, m beat.Message) {
	l.scratch = m.Append(l.scratch[:0])
	l.node.Inject(l.now, to, l.scratch)
}

// signal sends a signal to the chosen ones among a level's correct members.
func (l *liar) signal(level *beat.Level, kind beat.Kind, to func(node int) bool) {
	for node := level.First; node < level.First+level.Nodes; node++ {
		if !l.colluders[node] && to(node) {
			l.send(node, beat.Message{Kind: kind, Depth: uint8(level.Depth)})
		}
	}
}

func (l *liar) signalAfter(wait time.Duration, level *beat.Level, kind beat.Kind, to func(node int) bool) {
	l.agenda = append(l.agenda, planned{l.now.Add(wait), level, kind, to})
}

func (l *liar) sendDue() {
	l.agenda = slices.DeleteFunc(l.agenda, func(item planned) bool {
		if item.at <= l.now {
			l.signal(item.level, item.kind, item.to)
		}
		return item.at <= l.now
	})
}

// decode reads a message of the beat, and finds its level. It returns nil for any other.
func (l *liar) decode(message []byte, m *beat.Message) *beat.Level {
	if !m.Decode(message) || int(m.Depth) >= len(l.path) {
		return nil
	}
	return l.path[m.Depth]
}

// correct lists a level's correct members.
func (l *liar) correct(level *beat.Level) []int {
	var nodes []int
	for node := level.First; node < level.First+level.Nodes; node++ {
		if !l.colluders[node] {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// anyPeer draws another node. There must be one.
func (l *liar) anyPeer() int {
	n := len(l.cfg.Peers)
	return (l.cfg.Self + 1 + l.random.IntN(n-1)) % n
}

func (l *liar) alone() bool { return len(l.cfg.Peers) == 1 }

// upTo draws a time that is shorter than limit.
func (l *liar) upTo(limit time.Duration) time.Duration {
	return time.Duration(l.random.Int64N(int64(limit)))
}

// shared draws a value that every colluder draws alike, for the same topic.
func (l *liar) shared(topic uint64) uint64 {
	var source rand.PCG
	source.Seed(l.mood, topic)
	return source.Uint64()
}

// faction splits a level for one topic, in the same way at every colluder. Its
// size is mostly one at which some threshold is just met or just missed.
func (l *liar) faction(level *beat.Level, topic uint64) func(node int) bool {
	draw := l.shared(topic<<8 | uint64(level.Depth))
	n, f := level.Nodes, level.Faults
	size := [...]int{1, f, f + 1, n - 2*f, n - f, n / 2, n - 1, int(draw >> 40 % uint64(n))}[draw%8]
	offset := int(draw >> 8 % uint64(n))
	return func(node int) bool { return (node+offset)%n < size }
}

// ofBeat reports whether a protocol message is the beat's.
func ofBeat(message []byte) bool { return message[0] < frame.FirstTimeKind }

// mute keeps the node's own beat from helping anybody.
type mute struct{ honest }

func (mute) Say(_ timebase.Local, _ int, message []byte) []byte {
	if ofBeat(message) {
		return nil
	}
	return message
}

// ringleader has the first colluder change the mood now and then, and tell the rest.
type ringleader struct {
	honest
	*liar
	next timebase.Local
}

// kindMood is a message that only colluders understand.
const kindMood = frame.FirstTimeKind - 1

func init() {
	register(func(l *liar) tactic { return &ringleader{liar: l} }, "babble", "two-faced", "rushing", "impostor", "repeat-start")
}

func (r *ringleader) Heard(_ timebase.Local, from int, message []byte) {
	if r.colluders[from] && len(message) == 9 && message[0] == kindMood {
		r.mood = binary.BigEndian.Uint64(message[1:])
	}
}

func (r *ringleader) advance(now timebase.Local) timebase.Local {
	if slices.Index(r.colluders, true) != r.cfg.Self {
		return timebase.Never
	}
	if now >= r.next {
		r.next, r.mood = now.Add(30*r.d+r.upTo(600*r.d)), r.random.Uint64()
		for _, node := range r.plot.Members {
			r.node.Inject(now, node, binary.BigEndian.AppendUint64([]byte{kindMood}, r.mood))
		}
	}
	return r.next
}
