package daemon

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// lacks words what the time layer lacks of a reachable peer, as status.Peer.Unmeasured does.
var lacks = map[timekeeper.Lack]string{
	timekeeper.LacksOwnClock:    status.OwnClockUnread,
	timekeeper.LacksFrames:      status.NoTimedFrames,
	timekeeper.LacksPeersClock:  status.PeerClockUnread,
	timekeeper.LacksConsecutive: status.TimedFramesLost,
	timekeeper.LacksEcho:        status.OursNotReceived,
	timekeeper.LacksFit:         status.StampsDoNotFit,
}

// A fault is warned of once it has been seen in leastLooks, or for as long as
// startExchanges take if that is longer. A start or a step is over by then.
const leastLooks, startExchanges = 4, 8

// peerWatch turns a node's status, once in each watchInterval, into warnings that
// name the peers which it cannot count on, and the likely cause.
type peerWatch struct {
	patience int // in looks
	before   status.Node
	spells   map[string]*spell
}

// spell is a time in which a peer is not measured, or only now and then. It ends after
// some looks without the fault, and its cause changes no sooner, so that the log stays short.
type spell struct {
	cause       string // empty until the spell has lasted
	seen        map[string]int
	looks, calm int
}

func newPeerWatch(exchangeRate int) *peerWatch {
	return &peerWatch{patience: max(leastLooks, startExchanges/exchangeRate), spells: map[string]*spell{}}
}

func (w *peerWatch) look(now status.Node, ptpShape bool) (warnings []string) {
	var causes []string
	named := map[string][]string{}
	for i, peer := range now.Peers {
		var cause string
		switch {
		case peer.OlderBeat:
			warnings = append(warnings, fmt.Sprintf("%q runs an older beat; upgrade it", peer.Name))
		case peer.Mismatch:
			warnings = append(warnings, fmt.Sprintf("%q runs with a different cluster file", peer.Name))
		case peer.Unmeasured != "":
			cause = w.likelyCause(&now, i, ptpShape)
		}
		if cause = w.follow(peer.Name, cause); cause != "" {
			if named[cause] == nil {
				causes = append(causes, cause)
			}
			named[cause] = append(named[cause], strconv.Quote(peer.Name))
		}
	}
	for _, cause := range causes {
		warnings = append(warnings, fmt.Sprintf("cannot measure %s: %s", strings.Join(named[cause], ", "), cause))
	}
	w.before = now
	return warnings
}

// follow takes what one look suggests, or nothing, and returns the cause to warn of.
func (w *peerWatch) follow(peer, cause string) string {
	s := w.spells[peer]
	if s == nil {
		s = &spell{seen: map[string]int{}}
		w.spells[peer] = s
	}
	if cause == "" {
		if s.calm++; s.calm >= leastLooks {
			delete(w.spells, peer)
			return ""
		}
		return s.cause
	}
	s.calm = 0
	s.seen[cause]++
	if s.looks++; s.looks < w.patience {
		return s.cause
	}
	// The commonest cause wins, but one that is still seen at all stays.
	if s.seen[s.cause] == 0 {
		s.cause = cause
		for other, count := range s.seen {
			if count > s.seen[s.cause] {
				s.cause = other
			}
		}
	}
	s.looks = 0
	clear(s.seen)
	return s.cause
}

// someoneReturned reports whether a peer has become reachable since the last look. Its first frames were stale.
func (w *peerWatch) someoneReturned(now *status.Node) bool {
	for i, peer := range now.Peers {
		if peer.Reachable && (i >= len(w.before.Peers) || !w.before.Peers[i].Reachable) {
			return true
		}
	}
	return false
}

// likelyCause joins what a peer lacks to the counters that have risen since the last look.
func (w *peerWatch) likelyCause(now *status.Node, i int, ptpShape bool) string {
	peer, was := now.Peers[i], status.Peer{}
	if i < len(w.before.Peers) {
		was = w.before.Peers[i]
	}
	rose := func(reason string) bool { return now.Dropped[reason] > w.before.Dropped[reason] }
	const ptpRemedy = "turn PTP off on the switch's ports, or set timestamps to software where a NIC stamps only PTP frames"
	switch unreachable := peer.Unmeasured == status.Unreachable; {
	case peer.Unmeasured == status.OwnClockUnread:
		return "this node cannot read its own clock, or that keeps jumping; pulseapp check tells which, and whether another program sets it"
	case peer.Unmeasured == status.PeerClockUnread:
		return "the clock there cannot be read, or keeps jumping; run pulseapp check on that machine"
	case peer.Unmeasured == status.StampsDoNotFit:
		return "timed frames cross both ways, but their stamps do not fit together; look at both ends for a clock that keeps jumping, or try timestamps = software"
	case peer.AuthFailures > was.AuthFailures && unreachable:
		return "frames from that address fail authentication; compare the public keys in the cluster file there with ours"
	case peer.AuthFailures > was.AuthFailures:
		return "some frames from there fail authentication, as when a switch rewrites PTP messages; " + ptpRemedy
	case peer.RateLimited > was.RateLimited:
		return "frames from there are over their allowance; look for a loop in the network, a stranger who replays them, or another exchange_rate"
	case rose("send_failed") && (unreachable || peer.Unmeasured == status.OursNotReceived):
		return "this node's frames cannot be sent; check its link, and any queue or filter on its interface"
	case rose("overflow"):
		return "frames come faster than this node takes them; look for a flood, or for other work on the loop's CPU"
	case unreachable && rose("version"):
		return "frames of another version of the wire format arrive; run the same release everywhere"
	case unreachable && rose("stale") && !w.someoneReturned(now):
		return "frames arrive that answer none of ours, so ours are lost or far too slow; check that direction, and this node's address in the cluster file and the switch"
	case unreachable && !slices.ContainsFunc(now.Peers, func(p status.Peer) bool { return p.Reachable }):
		return "nothing comes from any peer; if they run, check this node's cable, VLAN and entry in the switch"
	case unreachable:
		return "nothing comes from there; check that the node runs, its cable, and its address in the cluster file and the switch"
	}
	symptom := map[string]string{
		status.NoTimedFrames: "other frames come, but no timed ones", status.TimedFramesLost: "other frames come, but half or more of the timed ones do not",
		status.OursNotReceived: "our other frames arrive there, but too few of our timed ones",
	}[peer.Unmeasured]
	if ptpShape {
		return symptom + "; this node's NIC needs them shaped as PTP messages (EtherType 0x88F7), which a PTP-aware switch may swallow, so " + ptpRemedy
	}
	return symptom + "; look for a filter or a policer in the switch, and if the NIC there stamps only PTP frames, turn PTP off on the switch's ports"
}
