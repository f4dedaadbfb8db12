package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/downstream"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// receiveRing is how many frames wait for a frozen node before the rest are dropped.
const receiveRing = 2048

// node is one machine: the process, if it runs, and the hardware under it.
type node struct {
	w      *world
	number uint8
	cpu    ramp
	clock  clock

	machine core.Machine // nil while dead
	life    int32        // counts starts, to void what an earlier process asked for
	lying   bool
	wakeAt  time.Duration // the core's deadline
	alarmAt time.Duration // the wake-up in the queue, which is no later
	stamps  []transmitStamp

	stateFile stateFile
	grader    downstream.Grader

	frozen      bool
	frozenUntil time.Duration
	backlog     []int32
	side        bool // of a partition
	downUntil   time.Duration
	delay       scenario.Event

	// counted is each link's count of protocol bytes at the last look, and sent the sum so far.
	counted, sent []uint64
}

type transmitStamp struct {
	id    uint32
	stamp timebase.Stamp
}

func (n *node) local() timebase.Local { return timebase.Local(n.cpu.read(n.w.now)) }

func (n *node) awake() bool { return n.machine != nil && !n.frozen }

func (n *node) holdUp() time.Duration {
	if n.w.now < n.delay.At+n.delay.For {
		return n.delay.By
	}
	return 0
}

func (n *node) config() core.Config {
	w, s := n.w, n.w.scenario
	return core.Config{
		Self: int(n.number), Plan: w.plan, Peers: w.members.peers[n.number], Digest: w.digest, PTPShape: w.hardware,
		Random: rand.NewPCG(w.source.Uint64(), w.source.Uint64()),
		Time: timekeeper.Config{
			Interval: time.Second / time.Duration(s.ExchangeRate), Limit: s.ErrorLimit,
			Output: s.Output, Lead: min(4*s.MaxDelay+10*time.Millisecond, w.plan.PeriodMin/2),
			References: w.references, ReferenceFaults: s.References.Faults, StepToReference: s.References.Step,
			MaxAdjustPPB: maxAdjustPPB, Oscillators: w.kinds, MaxAsymmetry: s.MaxAsymmetry, MaxHoldover: s.MaxHoldover,
		},
	}
}

// boot starts the process. Only a node that is to turn carries an adversary's code.
func (n *node) boot() error {
	cfg := n.config()
	n.stateFile.restore(&cfg.Time)
	n.kill()
	n.clock.takeOver()
	var err error
	if n.w.willLie(int(n.number)) {
		n.machine, err = adversary.NewDormant(cfg, n, n.local())
	} else {
		n.machine, err = core.New(cfg, n, n.local())
	}
	if err != nil {
		return err
	}
	clear(n.counted)
	if n.life == 1 && slices.Contains(n.w.scenario.Liars, int(n.number)) {
		if err := n.turn(n.w.scenario.Attack, n.w.scenario.Liars); err != nil {
			return err
		}
	}
	n.clock.report()
	return nil
}

func (n *node) kill() {
	n.count()
	n.w.spare = append(n.w.spare, n.backlog...)
	n.machine, n.lying, n.frozen, n.backlog, n.stamps, n.clock.commands = nil, false, false, nil, nil, nil
	n.life++
}

func (n *node) turn(attack string, with []int) error {
	machine, ok := n.machine.(*adversary.Machine)
	if !ok {
		return nil // it is dead
	}
	n.count()
	n.lying = true
	if (attack == "replay" || attack == "impostor") && !slices.Contains(n.w.eavesdroppers, n) {
		n.w.eavesdroppers = append(n.w.eavesdroppers, n)
	}
	return machine.Turn(attack, adversary.Plot{Members: with, Seed: n.w.scenario.Seed}, n.local())
}

func (n *node) status() *core.Status {
	n.machine.Status(n.local(), n.w.scratchStatus)
	return n.w.scratchStatus
}

// count adds up the protocol bytes that the node has sent since the last look, if it is correct.
func (n *node) count() {
	if n.machine == nil {
		return
	}
	for peer, status := range n.status().Peers {
		if !n.lying {
			n.sent[peer] += status.Link.Bytes - n.counted[peer]
		}
		n.counted[peer] = status.Link.Bytes
	}
}

// advance follows every input, as it does in the daemon's loop.
func (n *node) advance() {
	now := n.local()
	deadline := n.machine.Advance(now)
	if len(n.stamps) > 0 {
		// Stamps that these calls ask for wait for the next turn.
		asked := len(n.stamps)
		for i := range asked {
			n.machine.Sent(now, n.stamps[i].id, n.stamps[i].stamp)
		}
		n.stamps = n.stamps[:copy(n.stamps, n.stamps[asked:])]
		deadline = n.machine.Advance(now)
	}
	n.keepState()
	// The next poll brings another turn in any case.
	n.wakeAt = max(n.cpu.when(int64(min(deadline, now.Add(2*pollInterval)))), n.w.now+1)
	if n.wakeAt < n.alarmAt || n.alarmAt <= n.w.now {
		n.setAlarm()
	}
}

func (n *node) setAlarm() {
	n.alarmAt = n.wakeAt
	n.w.queue.push(event{at: n.wakeAt, kind: wakeNode, node: n.number})
}

func (n *node) wake() {
	switch {
	case n.w.now != n.alarmAt || !n.awake():
	case n.w.now < n.wakeAt:
		n.setAlarm()
	default:
		n.advance()
	}
}

func (n *node) receive(slot int32) {
	w := n.w
	if n.frozen && len(n.backlog) < receiveRing {
		n.backlog = append(n.backlog, slot)
		return
	}
	if n.awake() {
		p, stamp := &w.packets[slot], timebase.Stamp{}
		switch {
		case !p.timed:
		case w.hardware:
			stamp = timebase.Stamp{Source: timebase.Hardware, PHC: w.hardwareStamp(n.clock.readPast(p.arrived))}
		default:
			stamp = timebase.Stamp{Source: timebase.XDP, Local: timebase.Local(n.cpu.read(p.arrived))}
		}
		n.machine.Receive(n.local(), p.frame, stamp)
		n.advance()
	}
	w.spare = append(w.spare, slot)
}

func (n *node) thaw() {
	if !n.frozen || n.w.now < n.frozenUntil {
		return
	}
	backlog := n.backlog
	n.frozen, n.backlog = false, nil
	for _, slot := range backlog {
		n.receive(slot)
	}
	n.clock.report()
}

// Frame implements core.Output.
func (n *node) Frame(to int, frame []byte, id uint32) {
	w := n.w
	if !n.lying && w.now >= 0 {
		w.stats.Frames++
		w.stats.FrameBytes += uint64(len(frame))
	}
	w.send(n, &w.nodes[to], frame)
	switch {
	case id == 0 || n.clock.sluggish && w.random.IntN(200) == 0:
	case w.hardware:
		exact := timebase.PHC(n.clock.phc().read(w.now))
		n.stamps = append(n.stamps, transmitStamp{id, timebase.Stamp{Source: timebase.Hardware, PHC: w.hardwareStamp(exact)}})
	default:
		n.stamps = append(n.stamps, transmitStamp{id, timebase.Stamp{Source: timebase.User, Local: n.local()}})
	}
}

// Command implements core.Output.
func (n *node) Command(command device.Command) { n.clock.enqueue(command) }

// Event implements core.Output.
func (n *node) Event(e core.Event) {
	now, history := n.w.now, &n.w.trace.Nodes[n.number]
	if e.Kind == core.Entered {
		n.stateFile.lookAt = now
	}
	switch {
	case now < 0 || n.lying:
	case e.Kind == core.Beat:
		history.Beats = append(history.Beats, now)
	case e.Kind == core.Entered:
		history.States = append(history.States, verdict.Change{At: now, State: e.State, Reason: e.Reason})
	case e.Kind == core.Stepping:
		history.Steps = append(history.Steps, verdict.Step{At: now, Delta: e.Amount, Reason: e.Reason})
	}
}
