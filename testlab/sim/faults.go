package sim

import (
	"math"
	"reflect"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/scramble"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// prelude, in units of d, is how long the nodes run before a scrambled start:
// long enough for their links to come up, so that frames in flight are authentic and fresh.
const prelude = 8

// apply carries out one entry of the timeline, and queues the next.
func (w *world) apply(index int) error {
	timeline := w.scenario.Timeline
	if next := index + 1; next < len(timeline) {
		w.queue.push(event{at: max(w.now, timeline[next].At), kind: applyEvent, item: int32(next)})
	}
	switch e := timeline[index]; e.Action {
	case scenario.Partition, scenario.Heal:
		for i := range w.nodes {
			w.nodes[i].side = e.Action == scenario.Partition && slices.Contains(e.Nodes, i)
		}
	case scenario.Leap:
		w.leapAt = w.now
	case scenario.Heat: // each oscillator's climate has it
	case scenario.SetLoad:
		for _, i := range e.Nodes {
			w.ports[i].changes = append(w.ports[i].changes, e)
		}
	case scenario.Reroute:
		for i := range w.links {
			if e.Reroutes(i/len(w.nodes), i%len(w.nodes)) {
				w.links[i].Delay += e.By
			}
		}
	default:
		for _, i := range e.Nodes {
			if err := w.nodes[i].suffer(e); err != nil {
				return err
			}
		}
	}
	return nil
}

func (n *node) suffer(e scenario.Event) (err error) {
	w, until := n.w, e.At+e.For
	n.clock.emitEdges()
	switch e.Action {
	case scenario.Kill:
		n.kill()
	case scenario.Restart:
		return n.boot()
	case scenario.Freeze:
		n.frozen, n.frozenUntil = n.machine != nil, max(n.frozenUntil, until)
		w.queue.push(event{at: max(w.now, until), kind: thawNode, node: n.number})
	case scenario.Scramble:
		var keep float64
		if w.random.IntN(3) == 0 {
			// In a running node, light damage is harder to notice than a wreck.
			keep = 1 - math.Pow(300, -w.random.Float64())
		}
		err = n.scramble(w.random.IntN(2) == 0, keep)
	case scenario.Turn:
		with := slices.Clone(e.Nodes)
		for i := range w.nodes {
			if w.nodes[i].lying {
				with = append(with, i)
			}
		}
		err = n.turn(e.Attack, with)
	case scenario.Jump:
		if e.ResetClock {
			n.clock.reset()
		} else {
			n.clock.jump(e.By)
		}
	case scenario.Flap:
		n.downUntil = max(n.downUntil, until)
	case scenario.Delay:
		n.delay = e
	case scenario.LoseReferences:
		if n.clock.lostUntil = until; e.For == 0 {
			n.clock.lostUntil = never
		}
	}
	if err == nil && n.awake() {
		n.advance()
	}
	return err
}

// scrambleStart fills the wire with garbage, and then every node and device.
// Scrambled links would drop all that is in flight, so half of the runs spare them.
func (w *world) scrambleStart() error {
	links := w.random.IntN(2) == 0
	for i := range w.nodes {
		if n := &w.nodes[i]; !n.lying {
			n.babble()
			n.clock.scramble()
			if err := n.scramble(links, 0); err != nil {
				return err
			}
			clear(n.sent)
			n.advance()
		}
	}
	return nil
}

// coreOf finds the correct node in a machine, which may be an adversary that has yet to turn.
func coreOf(machine core.Machine) *core.Node {
	if n, ok := machine.(*core.Node); ok {
		return n
	}
	for _, part := range partsOf(machine) {
		if n, ok := part.(*core.Node); ok {
			return n
		}
	}
	return nil
}

// partsOf lists the pointers in a struct. The layers hide them, and should not
// have to show them for a test's sake.
func partsOf(whole any) []any {
	var parts []any
	for _, field := range reflect.ValueOf(whole).Elem().Fields() {
		if field.Kind() == reflect.Pointer && !field.IsNil() {
			parts = append(parts, reflect.NewAt(field.Type().Elem(), field.UnsafePointer()).Interface())
		}
	}
	return parts
}

// scramble leaves a share of the values as they are, and the links too unless asked.
func (n *node) scramble(links bool, keep float64) error {
	if n.machine == nil || n.lying {
		return nil
	}
	n.count()
	targets := []any{coreOf(n.machine)}
	if !links {
		targets = slices.DeleteFunc(partsOf(targets[0]), func(part any) bool { _, isLink := part.(*wire.Link); return isLink })
	}
	garbage := scramble.Garbage{Rand: n.w.random, Now: n.local(), Span: n.w.plan.Bound, Keep: keep}
	for _, target := range targets {
		if err := garbage.Fill(target); err != nil {
			return err
		}
	}
	for peer, status := range n.status().Peers {
		n.counted[peer] = status.Link.Bytes
	}
	return nil
}

// babble sends each peer a few protocol messages that no correct node would.
func (n *node) babble() {
	random, sender := n.w.random, coreOf(n.machine)
	for to := range n.w.nodes {
		for range random.IntN(6) {
			payload := make([]byte, []int{1, 1, 8, 16, 1 + random.IntN(40)}[random.IntN(5)])
			for i := range payload {
				payload[i] = byte(random.UintN(256) >> random.UintN(9))
			}
			m := beat.Message{
				Kind: beat.KindLead + beat.Kind(random.IntN(int(beat.KindRound))), Depth: uint8(random.IntN(len(n.w.plan.Path(to)))),
				Slot: uint8(random.IntN(3)), Round: uint16(random.IntN(n.w.plan.Top.Rounds + 2)), Payload: payload,
			}
			message := m.Append(nil)
			if random.IntN(8) == 0 {
				message = append([]byte{frame.FirstTimeKind + byte(random.IntN(2))}, payload...)
			}
			sender.Inject(n.local(), to, message)
		}
	}
	n.advance()
}

// scramble leaves the device as any earlier program might have.
func (c *clock) scramble() {
	c.state.Era, c.state.Done = c.random.Uint32N(4), c.random.Uint32N(4)
	c.steer(c.random.NormFloat64() * math.Pow(10, float64(c.random.IntN(7))))
	c.state.Since -= timebase.PHC(c.between(0, time.Second))
	if c.scenario.Output == timekeeper.OutputPPS && c.random.IntN(2) == 0 {
		c.arm(0)
	}
}
