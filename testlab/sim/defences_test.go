package sim

import (
	"reflect"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/adversary"
)

// The product has no switch for any of its defences. These reach into a running
// node instead, so that nothing but a test can turn one off.

// defence sets a world up, with one defence on or off. It may return a gate.
type defence func(w *world, on bool) gate

// gate takes the place of a frame's delivery to a correct node.
type gate func(n *node, slot int32)

// inside returns a field of a struct, which can be set though it is not exported.
func inside(v reflect.Value, path ...string) reflect.Value {
	for _, name := range path {
		v = reflect.Indirect(v).FieldByName(name)
		v = reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
	}
	return v
}

func layer(n *node, name string) reflect.Value {
	return inside(reflect.ValueOf(coreOf(n.machine)), name)
}

// swap sets a field, and returns how to put it back.
func swap(field reflect.Value, to any) (undo func()) {
	was := reflect.ValueOf(field.Interface())
	field.Set(reflect.ValueOf(to).Convert(field.Type()))
	return func() { field.Set(was) }
}

// sender finds the member whose cookie a plain frame bears, or -1.
func sender(n *node, b []byte) int {
	const at = frame.EthernetSize + frame.OffCookie
	if isTimed(b) || len(b) < at+len(frame.Cookie{}) {
		return -1
	}
	return slices.IndexFunc(n.w.members.peers[n.number], func(p wire.Peer) bool { return p.Cookie() == frame.Cookie(b[at:]) })
}

// freshness, when off, takes an authentic frame however old it is, and however often it comes.
func freshness(_ *world, on bool) gate {
	if on {
		return nil
	}
	return func(n *node, slot int32) {
		b, link := slices.Clone(n.w.packets[slot].frame), layer(n, "link")
		refused := func() uint64 {
			drops := link.Interface().(*wire.Link).Drops()
			return drops[wire.Stale] + drops[wire.Replayed]
		}
		before, from := refused(), sender(n, b)
		if n.receive(slot); refused() == before || from < 0 {
			return
		}
		// What the link knows of the peer is put back, so that only the frame's messages count.
		peer := inside(link, "peers").Index(from)
		marks := inside(peer, "marks")
		undo := []func(){swap(inside(link, "cfg", "MaxDelay"), time.Hour), swap(marks, reflect.Zero(marks.Type()).Interface())}
		for _, name := range []string{"echo", "echoAt"} {
			undo = append(undo, swap(inside(peer, name), inside(peer, name).Interface()))
		}
		n.machine.Receive(n.local(), b, timebase.Stamp{})
		for _, f := range undo {
			f()
		}
		n.advance()
	}
}

// authentication, when off, believes a frame's source address, whoever sealed it.
func authentication(w *world, on bool) gate {
	if on {
		return nil
	}
	return func(n *node, slot int32) {
		b, peers := w.packets[slot].frame, slices.Clone(w.members.peers[n.number])
		from := sender(n, b)
		claimed := slices.IndexFunc(peers, func(p wire.Peer) bool { return from >= 0 && p.MAC == frame.MAC(b[6:]) })
		if claimed >= 0 && claimed != from && claimed != int(n.number) {
			copy(b[6:], peers[from].MAC[:])
			peers[claimed] = peers[from]
			link := layer(n, "link")
			defer swap(inside(link, "byCookie"), map[frame.Cookie]int{peers[from].Cookie(): claimed})()
			defer swap(inside(link, "cfg", "Peers"), peers)()
		}
		n.receive(slot)
	}
}

// rateLimit stands in for the kernel, which the simulator leaves out: a loop
// that takes time over each frame, a ring before it, and before that the
// allowance that the daemon gives the XDP program. The lab floods the real one.
func rateLimit(w *world, on bool) gate {
	const cost, floodRate = 10 * time.Microsecond, 600
	w.latest /= 10 // the rest of d is for the queue
	perSecond, burst := core.FrameBudget(w.plan, time.Second/time.Duration(w.scenario.ExchangeRate))
	gap := time.Second / time.Duration(perSecond)
	paidUntil, busyUntil := map[[2]int]time.Duration{}, make([]time.Duration, len(w.nodes))
	queued, hurried := map[int32]bool{}, false
	return func(n *node, slot int32) {
		if liar := slices.IndexFunc(w.nodes, func(n node) bool { return n.lying }); liar >= 0 && !hurried {
			hurried = true
			plot := adversary.Plot{Members: []int{liar}, Seed: w.scenario.Seed, FloodRate: floodRate}
			_ = w.nodes[liar].machine.(*adversary.Machine).Turn(w.scenario.Attack, plot, w.nodes[liar].local()) // it was turned once already
		}
		if queued[slot] {
			delete(queued, slot)
			n.receive(slot)
			return
		}
		pair, busy := [2]int{sender(n, w.packets[slot].frame), int(n.number)}, &busyUntil[n.number]
		if on && paidUntil[pair] > w.now+time.Duration(burst)*gap || *busy > w.now+receiveRing*cost {
			w.spare = append(w.spare, slot)
			return
		}
		paidUntil[pair], *busy, queued[slot] = max(paidUntil[pair], w.now)+gap, max(*busy, w.now)+cost, true
		w.queue.push(event{at: *busy, kind: deliverFrame, node: n.number, item: slot})
	}
}

// rarePriority, when off, hears block 1 every second quiet window, not every third.
func rarePriority(w *world, on bool) gate {
	if !on {
		first, second := w.plan.Top.Blocks[0], &w.plan.Top.Blocks[1]
		second.X, second.Tmin = 2*first.X, 2*first.Tmin
	}
	return nil
}

// muting, when off, lets block 0 be heard in the window of block 1.
func muting(w *world, on bool) gate {
	if !on {
		w.plan.Top.Tmute = 0
	}
	return nil
}

// widerG4, when off, gives G4 the quorum's window. Either way every link is
// quick but the one from node 2 to node 3.
func widerG4(w *world, on bool) gate {
	if !on {
		w.plan.Top.Tlisten = w.plan.Top.Tquorum
	}
	w.lagModel, w.liarsLag = lagFixed, false
	for i := range w.links {
		w.links[i].share = 0.1
	}
	w.links[2*len(w.nodes)+3].share = 0.9
	return nil
}

// noEchoInRun, when off, hides from a node that it is in a run while it hears a START.
// Either way the blocks never pulse, so that recovery is up to quick start.
func noEchoInRun(w *world, on bool) gate {
	for _, block := range w.plan.Top.Blocks {
		block.X = time.Hour
	}
	if on {
		return nil
	}
	return func(n *node, slot int32) {
		handler := inside(layer(n, "link"), "handler")
		defer swap(handler, echoing{handler.Interface().(wire.Handler), layer(n, "beat")})()
		n.receive(slot)
	}
}

type echoing struct {
	wire.Handler
	beat reflect.Value
}

func (e echoing) Message(now timebase.Local, from int, message []byte) bool {
	const auxInput0, auxRun = 2, 4 // as in engine/beat
	if m := (beat.Message{}); m.Decode(message) && m.Kind == beat.KindStart && m.Depth == 0 {
		e.beat.Interface().(*beat.Node).Advance(now) // no timer may end while the state is hidden
		if state := inside(inside(e.beat, "instances").Index(0), "aux", "state"); state.Uint() == auxRun {
			defer swap(state, auxInput0)()
		}
	}
	return e.Handler.Message(now, from, message)
}
