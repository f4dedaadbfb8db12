package sim

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

const (
	// epoch is the true time, to the second, at which every run starts: early in 2027.
	epoch = 1_800_000_000 * second
	// sampleInterval shares no factor with the nodes' own rhythms. After
	// evenSamples the interval grows with the run, so that a day takes 30,000.
	sampleInterval = 241 * time.Millisecond
	evenSamples    = 5000
	never          = time.Duration(math.MaxInt64)
)

// world is one run in progress.
type world struct {
	*trial
	scenario   *scenario.Scenario // resolved
	hardware   bool
	digest     uint64
	references []timekeeper.ReferenceKind
	kinds      []timekeeper.Oscillator
	latest     time.Duration // the longest delay that is still less than d

	source *rand.PCG
	random *rand.Rand
	now    time.Duration
	queue  queue
	nodes  []node
	leapAt time.Duration

	links         []link // by sender, then by receiver
	ports         []port // by receiver
	lagModel      lagModel
	liarsLag      bool // in most runs a liar's frames are acted on at once, so that it can time them
	eavesdroppers []*node
	packets       []packet
	spare         []int32 // free slots of packets

	trace         *verdict.Trace
	stats         Stats
	scratchStatus *core.Status
	scratchReport device.Report
}

func newWorld(t *trial, s *scenario.Scenario) *world {
	w := &world{
		trial: t, scenario: s, hardware: s.Timestamps == scenario.Hardware, digest: core.Digest(t.members.names, t.plan.Params),
		latest: s.MaxDelay - s.MaxDelay/1000, source: rand.NewPCG(s.Seed, 0x51b), nodes: make([]node, s.Nodes),
		leapAt: -time.Hour, scratchStatus: core.NewStatus(s.Nodes), kinds: s.Oscillators(),
	}
	w.random = rand.New(w.source)
	w.liarsLag = w.random.IntN(4) == 0
	w.trace = &verdict.Trace{
		Source: verdict.Simulated, Scenario: s, Promise: verdict.PromiseOf(t.plan),
		Epoch: timebase.TAI(epoch + w.random.Int64N(second)), Nodes: make([]verdict.Node, s.Nodes),
	}
	if s.Start == scenario.Scrambled {
		w.now = -prelude * s.MaxDelay
		w.leapAt += w.now
		w.queue.push(event{at: -1, kind: corruptAll})
	}
	for i := range w.nodes {
		w.buildNode(i)
	}
	w.handOutReferences()
	w.layLinks()
	w.openPorts()
	if len(s.Timeline) > 0 {
		// No event may find a node that has yet to boot.
		w.queue.push(event{at: max(s.Timeline[0].At, s.MaxDelay+1), kind: applyEvent})
	}
	if !t.opts.BeatOnly {
		w.queue.push(event{kind: takeSample})
	}
	return w
}

func (w *world) buildNode(i int) {
	s, n := w.scenario, &w.nodes[i]
	spec := s.Clocks.Each[i]
	w.trace.Nodes[i].Name = w.members.names[i]
	bare := newOscillator(s.Model(i), spec.DriftPPM, s.Climate(i))
	*n = node{
		w: w, number: uint8(i), alarmAt: never, downUntil: w.now, counted: make([]uint64, s.Nodes), sent: make([]uint64, s.Nodes),
		cpu: ramp{from: w.now, whole: int64(w.between(time.Second, 1000*time.Hour)), gain: bare.gain(w.now)},
	}
	n.clock = clock{
		world: w, node: n, sluggish: w.hardware && w.random.IntN(4) == 0, gain: n.cpu.gain, oscillator: bare,
		busyUntil: w.now, systemOffset: spec.SystemOffset, pulsedUntil: -time.Second,
	}
	for turn := range n.clock.history {
		n.clock.history[turn] = ramp{from: w.now, whole: int64(w.trace.Epoch) + int64(w.now+spec.Offset), gain: n.clock.gain}
	}
	if w.hardware {
		model := s.CPUModel(i)
		n.clock.cpuOscillator = newOscillator(model, (2*w.drawShare()-1)*max(0, s.DriftPPM-bare.climate.SwingPPM(model)), bare.climate)
		n.cpu.gain = n.clock.cpuOscillator.gain(w.now)
	}
	w.queue.push(event{at: w.now + w.between(0, s.MaxDelay), kind: bootNode, node: n.number})
	w.queue.push(event{at: w.now + w.between(0, pollInterval), kind: pollDevice, node: n.number})
	if n.clock.replay = (replay{recording: s.Trace(i), from: spec.TraceFrom}); n.clock.replay.recording != nil {
		w.queue.push(event{kind: followTrace, node: n.number})
	}
}

// handOutReferences also mends the holders' system clocks: a pulse needs one that
// is right to the second, and a system reference is one.
func (w *world) handOutReferences() {
	for _, holder := range w.scenario.References.Holders {
		if w.references == nil {
			w.references = make([]timekeeper.ReferenceKind, len(w.nodes))
		}
		c := &w.nodes[holder.Node].clock
		w.references[holder.Node], c.reference = holder.Kind, holder
		if c.systemOffset -= w.scenario.Clocks.SystemError; holder.Kind == timekeeper.SystemReference {
			c.systemOffset = 0
		}
	}
}

func (w *world) between(low, high time.Duration) time.Duration {
	return low + time.Duration(w.random.Int64N(int64(high-low)+1))
}

func (w *world) willLie(node int) bool {
	return slices.Contains(w.scenario.Liars, node) || slices.ContainsFunc(w.scenario.Timeline, func(e scenario.Event) bool {
		return e.Action == scenario.Turn && slices.Contains(e.Nodes, node)
	})
}

// run goes on to the scenario's duration, or else until the verdict is in.
func (w *world) run(ctx context.Context) (*verdict.Result, error) {
	if w.scenario.Duration > 0 {
		err := w.runTo(ctx, w.scenario.Duration)
		return w.judge(), err
	}
	// Every checker gives up by itself, unless the wire keeps on breaking the model.
	patience := 3*w.trace.Promise.Bound + 20*time.Minute
	for _, e := range w.scenario.Timeline {
		patience = max(patience, e.At+e.For+e.Over+3*w.trace.Promise.Bound+20*time.Minute)
	}
	recorded, _ := w.scenario.Recorded(0)
	for {
		stride := max(w.plan.PeriodMin/2, w.now/32)
		if w.opts.Beats > 0 {
			stride = max(w.plan.PeriodMin/8, w.now/256)
		}
		if w.now >= recorded {
			_, err := w.scenario.Recorded(w.now + stride)
			return nil, fmt.Errorf("no verdict after %v: %w", w.now, err)
		}
		if err := w.runTo(ctx, min(w.now+stride, recorded)); err != nil {
			return nil, err
		}
		result := w.judge()
		if result.Done || w.now > patience || w.opts.Beats > 0 && len(result.Beat.Rounds) >= max(3, w.opts.Beats) {
			return result, nil
		}
	}
}

func (w *world) judge() *verdict.Result {
	w.trace.End = w.now
	if w.opts.BeatOnly {
		return verdict.JudgeBeat(w.trace)
	}
	for i := range w.nodes {
		w.nodes[i].clock.emitEdges()
	}
	return verdict.Judge(w.trace)
}

func (w *world) runTo(ctx context.Context, end time.Duration) error {
	for count := 1; w.queue[0].at <= end; count++ {
		e := w.queue.pop()
		w.now = e.at
		if err := w.handle(e); err != nil {
			return err
		}
		if count%(1<<14) == 0 && w.pause(ctx) != nil {
			return ctx.Err()
		}
	}
	w.now = end
	return w.pause(ctx)
}

func (w *world) pause(ctx context.Context) error {
	if w.opts.Progress != nil {
		w.opts.Progress(w.now)
	}
	return ctx.Err()
}

func (w *world) handle(e event) error {
	n := &w.nodes[e.node]
	n.clock.emitEdges()
	switch e.kind {
	case deliverFrame:
		n.receive(e.item)
	case wakeNode:
		n.wake()
	case pollDevice:
		n.clock.poll()
	case followTrace:
		n.clock.follow()
	case finishCommand:
		if e.item == n.life {
			n.clock.finish()
		}
	case bootNode:
		return n.boot()
	case thawNode:
		n.thaw()
	case applyEvent:
		return w.apply(int(e.item))
	case takeSample:
		w.sample()
	case corruptAll:
		return w.scrambleStart()
	}
	return nil
}

func (w *world) sample() {
	sample := verdict.Sample{At: w.now, Clocks: make([]verdict.Reading, len(w.nodes))}
	for i := range w.nodes {
		n := &w.nodes[i]
		sample.Clocks[i].Offset = time.Duration(n.clock.phc().read(w.now)-int64(w.trace.Epoch)) - w.now
		if !n.awake() || n.lying {
			continue
		}
		n.clock.emitEdges()
		status := &n.status().Time
		if n.class(status); status.State != timekeeper.Acquiring {
			sample.Clocks[i].Bound, w.trace.Limit = max(1, status.Bound), status.Limit
		}
	}
	w.trace.Samples = append(w.trace.Samples, sample)
	w.queue.push(event{at: w.now + max(sampleInterval, w.now/evenSamples), kind: takeSample})
}

func (w *world) totals() Stats {
	for i := range w.nodes {
		w.nodes[i].count()
		for _, bytes := range w.nodes[i].sent {
			w.stats.ProtocolBytes += bytes
			w.stats.BusiestLink = max(w.stats.BusiestLink, bytes)
		}
	}
	return w.stats
}
