// Package consensus holds synchronous Byzantine agreement routines behind one
// interface. It is pure: no clock, no I/O, no random source of its own, and no
// allocation after a routine is built. A routine survives any state and any
// message.
package consensus

// Kind names a binary routine, as users write it.
type Kind string

// The routines that users can choose. Where f = 1, PhaseKing stands for a
// routine of two rounds that promises the same.
const (
	PhaseKing     Kind = "phase-king"
	FeldmanMicali Kind = "feldman-micali"
)

// Group is one node's place among the nodes that agree, numbered from 0.
type Group struct {
	Nodes, Faults, Self int
}

// quorum is n−f: the most senders that a node can count on hearing.
func (g Group) quorum() int { return g.Nodes - g.Faults }

// Random is a source of uniform 64-bit values that no peer can foresee.
type Random interface {
	Uint64() uint64
}

// Inbox is what one round brought.
type Inbox interface {
	// From returns the sender's message, or nil if none came.
	From(sender int) []byte
}

// Outbox takes a round's messages: at most one for each receiver, the sender
// included, and none empty. It copies them.
type Outbox interface {
	Broadcast(message []byte)
	Send(to int, message []byte)
}

// Routine is one node's side of an agreement in a fixed number of rounds. Its
// driver calls Start, then Send and Receive for each round from 1 to Rounds,
// then Output. A binary routine takes and gives 0 or 1. No correct node may send
// round r+2 before all have received round r, or liars could choose the coin.
type Routine interface {
	Rounds() int
	// MaxMessage is the length of the longest message of a correct node.
	MaxMessage() int
	// Start forgets everything and begins a run.
	Start(input int64)
	Send(round int, out Outbox)
	Receive(round int, in Inbox)
	Output() int64
}
