package beat

import (
	"fmt"

	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// wiring is what a node's machines share. None of it is protocol state.
type wiring struct {
	plan      *Plan
	self      int
	host      Host
	passenger Passenger
	// scratch holds a message only while it is being sent.
	scratch [frame.MaxMessage]byte
}

// signal sends a message without a body to the other members of a level.
func (w *wiring) signal(l *Level, kind Kind) {
	m := Message{Kind: kind, Depth: uint8(l.Depth)}
	w.sendAll(l, m.Append(w.scratch[:0]))
}

func (w *wiring) sendAll(l *Level, message []byte) {
	for to := l.First; to < l.First+l.Nodes; to++ {
		if to != w.self {
			w.host.Send(to, message)
		}
	}
}

// Node is one member's side of the beat: an instance at each depth that
// tolerates faults, and below them one that follows a leader.
type Node struct {
	wiring    *wiring `scramble:"-"`
	instances []*instance
	leaf      leaf

	// No timer ends before next, unless the state is corrupt. The audit finds that.
	next  timebase.Local
	audit timer
}

// New boots a node. The passenger may be nil, and so may random unless the
// routine is randomised.
func New(plan *Plan, self int, host Host, passenger Passenger, random consensus.Random, now timebase.Local) (*Node, error) {
	if !plan.Top.Has(self) {
		return nil, fmt.Errorf("node %d is not one of the cluster's %d", self, plan.Top.Nodes)
	}
	if plan.Params.NoPassenger {
		passenger = nil
	}
	n := &Node{wiring: &wiring{plan: plan, self: self, host: host, passenger: passenger}}
	var parent *instance
	for _, level := range plan.Path(self) {
		if level.Faults == 0 {
			n.leaf = newLeaf(n.wiring, level, parent, now)
			break
		}
		in, err := newInstance(n.wiring, level, parent, random, now)
		if err != nil {
			return nil, err
		}
		n.instances, parent = append(n.instances, in), in
	}
	return n, nil
}

// Receive takes a message from another node. It returns false, and changes
// nothing, if no correct node would ever send that message.
func (n *Node) Receive(now timebase.Local, from int, message []byte) (ok bool) {
	var m Message
	if !m.Decode(message) || from == n.wiring.self {
		return false
	}
	switch depth := int(m.Depth); {
	case depth < len(n.instances) && n.instances[depth].admits(from, &m):
		// A timer that ended before the message came must act first, even if the
		// caller is late: it may be about to forget messages.
		n.Advance(now)
		in := n.instances[depth]
		in.receive(now, from, &m)
		// A message moves only its own instance and, through BLOCK, the one above.
		if m.Kind < KindRound {
			n.next = min(n.next, in.deadline())
			if in.parent != nil {
				n.next = min(n.next, in.parent.deadline())
			}
		}
	case depth == len(n.instances) && n.leaf.admits(from, m.Kind):
		n.Advance(now)
		n.leaf.receive(now, from, m.Kind)
		n.next = now
	default:
		return false
	}
	return true
}

// Advance runs the timers that have ended, and returns when it is next needed.
func (n *Node) Advance(now timebase.Local) (deadline timebase.Local) {
	if now >= n.next || n.next > now.Add(n.wiring.plan.audit) || n.mayAudit(now) {
		n.advance(now)
	}
	return n.next
}

// mayAudit is true from half way through the audit's period. A node that is awake
// anyway then need not wake for it.
func (n *Node) mayAudit(now timebase.Local) bool {
	return n.audit.end <= now.Add(n.wiring.plan.audit/2)
}

func (n *Node) advance(now timebase.Local) {
	every := n.wiring.plan.audit
	if n.mayAudit(now) || n.audit.end > now.Add(every) {
		n.audit.start(now, every)
		n.leaf.repair(now)
		for _, in := range n.instances {
			in.repair(now)
		}
	}
	// Pulses travel upward, so one pass from the bottom sees all their effects.
	next := min(n.audit.end, n.leaf.advance(now))
	for depth := len(n.instances) - 1; depth >= 0; depth-- {
		next = min(next, n.instances[depth].advance(now))
	}
	n.next = next
}

// InStep reports whether the node beats together with at least n−f nodes,
// itself included. If it says so, its next beat is every correct node's too.
func (n *Node) InStep(now timebase.Local) bool {
	if len(n.instances) == 0 {
		return n.leaf.inStep(now)
	}
	return n.instances[0].inStep(now)
}
