// Package adversary turns a node Byzantine, for the simulator and the lab alike.
// An adversary is a real node with real keys, whose messages and frames pass
// through the tactics of an attack. It knows what a member can know, and nothing
// of the ground truth. The daemon never imports this package.
package adversary

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Plot is what the colluders share.
type Plot struct {
	Members []int
	Seed    uint64
	// FloodRate is the number of frames that a flooder sends in each d. Zero is
	// one, and Unlimited is as many as its loop can go round.
	FloodRate int
}

// Unlimited is a FloodRate for real time only: virtual time would all but stop.
const Unlimited = -1

// tactic is one way to misbehave. Each embeds honest and overrides what it needs.
// It sees every message, so it must pass on those of layers that it leaves alone.
type tactic interface {
	core.Tap
	// received and sending see whole frames, and return false to drop them.
	received(now timebase.Local, frame []byte) bool
	sending(now timebase.Local, to int, frame []byte) bool
	// report may change what the devices told before the node sees it.
	report(now timebase.Local, report *device.Report)
	// advance acts on the tactic's own timers, and returns the next.
	advance(now timebase.Local) timebase.Local
}

type honest struct{}

func (honest) Heard(timebase.Local, int, []byte)                    {}
func (honest) Say(_ timebase.Local, _ int, message []byte) []byte   { return message }
func (honest) SayTimed(_ timebase.Local, _ int, body []byte) []byte { return body }
func (honest) received(timebase.Local, []byte) bool                 { return true }
func (honest) sending(timebase.Local, int, []byte) bool             { return true }
func (honest) report(timebase.Local, *device.Report)                {}
func (honest) advance(timebase.Local) timebase.Local                { return timebase.Never }

// attacks holds the tactics of each attack. Files add their own with register.
var attacks = map[string][]func(*liar) tactic{}

// register adds a tactic to each of the named attacks, new or not.
func register(build func(*liar) tactic, names ...string) {
	for _, name := range names {
		attacks[name] = append(attacks[name], build)
	}
}

// Names lists the attacks.
func Names() []string { return slices.Sorted(maps.Keys(attacks)) }

// Machine is a node that is correct until it is turned.
type Machine struct {
	node *core.Node
	liar *liar `scramble:"-"`
}

// New boots a node that runs the named attack from the start.
func New(name string, plot Plot, cfg core.Config, out core.Output, now timebase.Local) (core.Machine, error) {
	m, err := NewDormant(cfg, out, now)
	if err != nil {
		return nil, err
	}
	if err := m.Turn(name, plot, now); err != nil {
		return nil, err
	}
	return m, nil
}

// NewDormant boots a node that behaves exactly as a correct one until Turn.
func NewDormant(cfg core.Config, out core.Output, now timebase.Local) (*Machine, error) {
	l := &liar{cfg: cfg, out: out, d: cfg.Plan.Params.MaxDelay, path: cfg.Plan.Path(cfg.Self), now: now}
	cfg.Tap = (*filter)(l)
	var err error
	if l.node, err = core.New(cfg, (*filter)(l), now); err != nil {
		return nil, err
	}
	return &Machine{node: l.node, liar: l}, nil
}

// Turn starts the named attack, in place of any earlier one. Like every other
// input, it is to be followed by Advance.
func (m *Machine) Turn(name string, plot Plot, now timebase.Local) error {
	builders, known := attacks[name]
	if !known {
		return fmt.Errorf("unknown attack %q; choose one of %s", name, strings.Join(Names(), ", "))
	}
	l := m.liar
	l.now, l.plot, l.mood = now, plot, plot.Seed
	l.random = rand.New(rand.NewPCG(plot.Seed, uint64(l.cfg.Self)))
	l.colluders = make([]bool, len(l.cfg.Peers))
	for node := range l.colluders {
		l.colluders[node] = node == l.cfg.Self || slices.Contains(plot.Members, node)
	}
	l.tactics, l.agenda = nil, nil
	for _, build := range builders {
		l.tactics = append(l.tactics, build(l))
	}
	return nil
}

// Receive implements core.Machine. A frame meant for another node may be passed
// too, to make the adversary an eavesdropper.
func (m *Machine) Receive(now timebase.Local, frame []byte, stamp timebase.Stamp) {
	m.liar.now = now
	for _, t := range m.liar.tactics {
		if !t.received(now, frame) {
			return
		}
	}
	m.node.Receive(now, frame, stamp)
}

// Sent implements core.Machine.
func (m *Machine) Sent(now timebase.Local, id uint32, stamp timebase.Stamp) {
	m.liar.now = now
	m.node.Sent(now, id, stamp)
}

// Report implements core.Machine.
func (m *Machine) Report(now timebase.Local, report *device.Report) {
	m.liar.now, m.liar.reported = now, *report
	for _, t := range m.liar.tactics {
		t.report(now, &m.liar.reported)
	}
	m.node.Report(now, &m.liar.reported)
}

// Advance implements core.Machine.
func (m *Machine) Advance(now timebase.Local) timebase.Local {
	l, deadline := m.liar, timebase.Never
	l.now = now
	for _, t := range l.tactics {
		deadline = min(deadline, t.advance(now))
	}
	l.sendDue()
	deadline = min(deadline, m.node.Advance(now))
	for _, item := range l.agenda {
		deadline = min(deadline, item.at)
	}
	return max(deadline, now.Add(time.Nanosecond))
}

// Status implements core.Machine.
func (m *Machine) Status(now timebase.Local, status *core.Status) { m.node.Status(now, status) }

// filter is the liar as its node sees it: everything passes through the tactics.
type filter liar

func (f *filter) Heard(now timebase.Local, from int, message []byte) {
	for _, t := range f.tactics {
		t.Heard(now, from, message)
	}
}

func (f *filter) Say(now timebase.Local, to int, message []byte) []byte {
	for _, t := range f.tactics {
		if message = t.Say(now, to, message); len(message) == 0 {
			return nil
		}
	}
	return message
}

func (f *filter) SayTimed(now timebase.Local, to int, body []byte) []byte {
	for _, t := range f.tactics {
		if body = t.SayTimed(now, to, body); body == nil {
			return nil
		}
	}
	return body
}

func (f *filter) Frame(to int, frame []byte, id uint32) {
	for _, t := range f.tactics {
		if !t.sending(f.now, to, frame) {
			return
		}
	}
	f.out.Frame(to, frame, id)
}

func (f *filter) Command(command device.Command) { f.out.Command(command) }

func (f *filter) Event(event core.Event) { f.out.Event(event) }
