package core

import (
	"fmt"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Node is a correct member of a cluster.
type Node struct {
	out Output `scramble:"-"`
	tap Tap    `scramble:"-"`

	link   *wire.Link
	beat   *beat.Node
	keeper *timekeeper.Keeper
	now    timebase.Local // of the call in progress
	beats  uint64
}

// New boots a node. It sends nothing before the first Advance.
func New(cfg Config, out Output, now timebase.Local) (*Node, error) {
	params := cfg.Plan.Params
	if len(cfg.Peers) != params.Nodes {
		return nil, fmt.Errorf("%d members for a plan of %d nodes", len(cfg.Peers), params.Nodes)
	}
	n := &Node{out: out, tap: cfg.Tap, now: now}
	var err error
	n.link, err = wire.New(wire.Config{
		Self: cfg.Self, Peers: cfg.Peers, MaxDelay: params.MaxDelay, DriftPPM: params.DriftPPM,
		Digest: cfg.Digest + beatRevision, OlderDigest: cfg.Digest,
		BulkBytes: bulkBytes(cfg.Plan), PTPShape: cfg.PTPShape,
	}, (*wiring)(n), cfg.Random.Uint64(), now)
	if err != nil {
		return nil, err
	}
	cfg.Time.Self, cfg.Time.Nodes, cfg.Time.Faults = cfg.Self, params.Nodes, params.Faults
	cfg.Time.MaxDelay, cfg.Time.DriftPPM = params.MaxDelay, params.DriftPPM
	if n.keeper, err = timekeeper.New(cfg.Time, (*wiring)(n), now); err != nil {
		return nil, err
	}
	if n.beat, err = beat.New(cfg.Plan, cfg.Self, (*wiring)(n), n.keeper, cfg.Random, now); err != nil {
		return nil, err
	}
	return n, nil
}

// Receive implements Machine.
func (n *Node) Receive(now timebase.Local, frame []byte, stamp timebase.Stamp) {
	n.now = now
	n.link.Receive(now, frame, stamp)
}

// Sent implements Machine.
func (n *Node) Sent(now timebase.Local, id uint32, stamp timebase.Stamp) {
	n.now = now
	n.keeper.Sent(now, id, stamp)
}

// Report implements Machine.
func (n *Node) Report(now timebase.Local, report *device.Report) {
	n.now = now
	n.keeper.Report(now, report)
}

// Advance implements Machine. Each layer may give work to the next.
func (n *Node) Advance(now timebase.Local) timebase.Local {
	n.now = now
	deadline := n.beat.Advance(now)
	deadline = min(deadline, n.keeper.Advance(now))
	deadline = min(deadline, n.link.Advance(now))
	return max(deadline, now+1)
}

// Status implements Machine.
func (n *Node) Status(now timebase.Local, status *Status) {
	n.now = now
	status.At, status.Beats, status.InStep = now, n.beats, n.beat.InStep(now)
	status.Drops, status.Time = n.link.Drops(), n.keeper.Status(now)
	for i := range status.Peers {
		status.Peers[i] = PeerStatus{Link: n.link.Peer(i), Time: n.keeper.Peer(now, i)}
	}
}

// Inject queues a protocol message that the node's own layers did not ask for.
// It is for adversaries, and does not pass the Tap.
func (n *Node) Inject(now timebase.Local, to int, message []byte) {
	n.link.Send(now, to, message)
}

// wiring is the Node as its layers see it. It keeps their callbacks out of
// Node's own methods.
type wiring Node

func (w *wiring) Frame(to int, frame []byte, id uint32) { w.out.Frame(to, frame, id) }

func (w *wiring) Command(command device.Command) { w.out.Command(command) }

func (w *wiring) Message(now timebase.Local, from int, message []byte) bool {
	if w.tap != nil {
		w.tap.Heard(now, from, message)
	}
	if message[0] >= frame.FirstTimeKind {
		return w.keeper.Message(now, from, message)
	}
	return w.beat.Receive(now, from, message)
}

func (w *wiring) Timed(now timebase.Local, from int, boot uint64, body []byte, stamp timebase.Stamp) bool {
	return w.keeper.Timed(now, from, boot, body, stamp)
}

func (w *wiring) Send(to int, message []byte) {
	if w.tap != nil {
		message = w.tap.Say(w.now, to, message)
	}
	w.link.Send(w.now, to, message)
}

func (w *wiring) SendTimed(to int, body []byte, id uint32) {
	if w.tap != nil {
		if body = w.tap.SayTimed(w.now, to, body); body == nil {
			return
		}
	}
	w.link.SendTimed(w.now, to, body, id)
}

func (w *wiring) Beat(now timebase.Local) {
	w.beats++
	w.keeper.Beat(now)
	w.out.Event(Event{Kind: Beat, At: now})
}

func (w *wiring) Entered(state timekeeper.State, reason string) {
	w.out.Event(Event{Kind: Entered, At: w.now, State: state, Reason: reason})
}

func (w *wiring) Stepping(delta time.Duration, reason string) {
	w.out.Event(Event{Kind: Stepping, At: w.now, Amount: delta, Reason: reason})
}

func (w *wiring) Changed(now timebase.Local, peer int, was, is wire.PeerStatus) {
	switch {
	case is.Reachable && !was.Reachable:
		w.out.Event(Event{Kind: PeerUp, At: now, Peer: peer})
	case was.Reachable && !is.Reachable:
		w.out.Event(Event{Kind: PeerDown, At: now, Peer: peer})
	}
	switch {
	case is.OlderBeat && !was.OlderBeat:
		w.out.Event(Event{Kind: OlderBeat, At: now, Peer: peer})
	case is.Mismatch && !is.OlderBeat && (!was.Mismatch || was.OlderBeat):
		w.out.Event(Event{Kind: Mismatch, At: now, Peer: peer})
	}
}

func (w *wiring) Slow(now timebase.Local, peer int, roundTrip time.Duration) {
	w.out.Event(Event{Kind: DelayBroken, At: now, Peer: peer, Amount: roundTrip})
}
