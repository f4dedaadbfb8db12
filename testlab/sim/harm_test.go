package sim

import (
	"cmp"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// A cluster that withstands an attack proves nothing unless the attack can do harm.

// harm is how one attack shows that it can.
type harm struct {
	// trial is the run with that many liars, before their attack is named.
	trial func(liars int) scenario.Scenario
	// defence is what stops the attack. Without one, it is that there are only f liars.
	defence defence
	// done finds the harm, which a liar's mere absence must not explain.
	done func(*Outcome) bool
	// like is another attack that has all but this one's own tactic, and so does not do that harm. The default is silent.
	like string
}

// harms has a row for each attack. A new one needs a trial and a sign of its harm.
var harms = map[string]harm{
	"silent":    {trial: beating, done: beatStops, like: "split-clock"},
	"babble":    {trial: beating, done: beatsApart},
	"two-faced": {trial: beating, done: beatsApart},
	"rushing":   {trial: beating, done: beatsApart},

	"spoiler":      {trial: resyncing(2), defence: rarePriority, done: broke(verdict.InStep)},
	"outcast":      {trial: rejoining(900 * harmD), defence: widerG4, done: broke(verdict.InStep), like: "rushing"},
	"repeat-start": {trial: restarting, defence: noEchoInRun, done: slowRecovery},
	"replay":       {trial: beating, defence: freshness, done: beatLost, like: "two-faced"},
	"impostor":     {trial: beating, defence: authentication, done: beatsApart, like: "two-faced"},
	"flood":        {trial: flooded, defence: rateLimit, done: beatLost, like: "babble"},
	"peek":         {trial: returning, defence: idleRound, done: staysSplit, like: "rushing"},

	"split-clock":     {trial: locked, done: clocksPart},
	"false-reference": {trial: referenced, done: leavesTrueTime},
	"drag":            {trial: lyingFromTheStart, done: rateWalks},
	"edge":            {trial: lyingFromTheStart, done: rateWalks},
	"seesaw":          {trial: lyingFromTheStart, done: timeSwings, like: "drag"},
}

// Most attacks draw their moves, so seeds are tried until the harm has shown so often.
const harmsWanted, harmSeeds = 3, 40

func TestEveryAttackHasAHarmTest(t *testing.T) {
	for _, attack := range adversary.Names() {
		if _, ok := harms[attack]; !ok {
			t.Errorf("harms has no row for %s", attack)
		}
	}
}

func TestEveryAttackDoesHarmUnlessDefended(t *testing.T) {
	Long(t)
	for attack, h := range harms {
		t.Run(attack, func(t *testing.T) {
			t.Parallel()
			like, harmed := cmp.Or(h.like, "silent"), 0
			for seed := uint64(1); harmed < harmsWanted; seed++ {
				if seed > harmSeeds {
					t.Fatalf("it does harm in %d of %d runs", harmed, harmSeeds)
				}
				if !h.done(h.run(t, attack, false, seed)) {
					continue
				}
				harmed++
				t.Logf("seed %d shows the harm", seed)
				if o := h.run(t, attack, true, seed); h.done(o) || !o.Result.OK() {
					t.Errorf("seed %d: it does harm though defended: %v", seed, o.Result.Failures)
				}
				if h.done(h.run(t, like, false, seed)) {
					t.Errorf("seed %d: %s does the same harm, so that is not the attack's own", seed, like)
				}
			}
		})
	}
}

// The spoiler's other way in: it leads block 0, and not block 1.
func TestSpoilerDoesHarmUnlessBlock0IsMuted(t *testing.T) {
	h := harm{trial: resyncing(0), defence: muting}
	for seed := uint64(1); seed <= harmsWanted; seed++ {
		if !h.run(t, "spoiler", false, seed).Result.Broke(verdict.InStep) {
			t.Errorf("seed %d: the bound is met without Tmute", seed)
		}
		if o := h.run(t, "spoiler", true, seed); !o.Result.OK() {
			t.Errorf("seed %d: %v", seed, o.Result.Failures)
		}
	}
}

func TestOutcastKeepsNobodyOutUnlessG4IsNarrow(t *testing.T) {
	Long(t)
	const points = 100
	var broken, late int
	for point := range points {
		// The restarts cover a period of block 1, and so every phase of the beat.
		h := harm{trial: rejoining(300*harmD + 830*harmD*time.Duration(point)/time.Duration(points)), defence: widerG4}
		// It misses one beat while it boots, and at most one more before its links are up.
		if o := h.run(t, "outcast", true, 1); !o.Result.OK() || unsharedInARow(o) > 2 {
			broken++
		}
		if h.run(t, "outcast", false, 1).Result.Broke(verdict.InStep) {
			late++
		}
	}
	t.Logf("of %d restarts, %d break a promise; with one window for G4 and the quorum, %d miss the bound", points, broken, late)
	// The rest are let in by luck: their own Tactive ends as the others begin a run.
	if broken > 0 || late < points/5 {
		t.Fail()
	}
}

func (h harm) run(t *testing.T, attack string, defended bool, seed uint64) *Outcome {
	t.Helper()
	s := h.trial(h.trial(1).Faults)
	if !defended && h.defence == nil {
		s = h.trial(s.Faults + 1)
	}
	s.Attack = attack
	// A trial without pins is of the beat alone.
	trial, err := newTrial(s, Options{BeatOnly: s.Output == timekeeper.OutputNone})
	if err != nil {
		t.Fatal(err)
	}
	w := newWorld(trial, s.Resolve(seed))
	var deliver gate
	if h.defence != nil {
		deliver = h.defence(w, defended)
	}
	for w.queue[0].at <= s.Duration {
		e := w.queue.pop()
		w.now = e.at
		if n := &w.nodes[e.node]; deliver != nil && e.kind == deliverFrame && n.awake() && !n.lying {
			n.clock.emitEdges()
			deliver(n, e.item)
		} else if err := w.handle(e); err != nil {
			t.Fatal(err)
		}
	}
	w.now = s.Duration
	return &Outcome{Result: w.judge(), Trace: w.trace}
}

// harmD is short, so that the time layer takes little of a trial of the beat.
const harmD = time.Millisecond

func ofBeat(length time.Duration) scenario.Scenario {
	s := scenario.New(4)
	s.MaxDelay, s.ExchangeRate, s.Output, s.Duration = harmD, 1, timekeeper.OutputNone, length*harmD
	return s
}

// turning has the first nodes begin to lie once all is well.
func turning(s scenario.Scenario, liars int, at time.Duration) scenario.Scenario {
	s.Timeline = []scenario.Event{{At: at, Action: scenario.Turn, Nodes: []int{0, 1, 2, 3}[:liars]}}
	return s
}

func beating(liars int) scenario.Scenario { return turning(ofBeat(12_000), liars, 600*harmD) }

func flooded(liars int) scenario.Scenario { return turning(ofBeat(1100), liars, 600*harmD) }

// pastTheBound, in units of d, is long enough for a verdict on recovery at n = 4.
const pastTheBound = 2700

// resyncing has no quick start, and a liar that leads a block.
func resyncing(leader int) func(int) scenario.Scenario {
	return func(int) scenario.Scenario {
		s := ofBeat(pastTheBound)
		s.NoQuickStart, s.Liars = true, []int{leader}
		return s
	}
}

// rejoining restarts node 3 while node 0 lies.
func rejoining(at time.Duration) func(int) scenario.Scenario {
	return func(int) scenario.Scenario {
		s := ofBeat(pastTheBound)
		s.Duration += at
		s.Liars, s.Timeline = []int{0}, []scenario.Event{{At: at, Action: scenario.Restart, Nodes: []int{3}}}
		return s
	}
}

// restarting lasts three times as long as quick start takes from any state.
func restarting(liars int) scenario.Scenario {
	s := ofBeat(1500)
	s.Start, s.Byzantine = scenario.Scrambled, liars
	return s
}

func locked(liars int) scenario.Scenario {
	s := scenario.New(4)
	s.Duration = 80 * time.Second
	return turning(s, liars, 20*time.Second)
}

// lyingFromTheStart has oscillators that all keep the true rate.
func lyingFromTheStart(liars int) scenario.Scenario {
	s := scenario.New(4)
	s.Duration, s.Liars = 2*time.Minute, []int{0, 1}[:liars]
	for node := range s.Nodes {
		s.Clocks.Each = append(s.Clocks.Each, scenario.Clock{Node: node})
	}
	return s
}

// referenced gives three nodes a receiver, the liars among them.
func referenced(liars int) scenario.Scenario {
	s := locked(liars)
	s.References.Faults = 1
	for node := range 3 {
		s.References.Holders = append(s.References.Holders, scenario.Reference{Node: node, Kind: timekeeper.PulseReference})
	}
	return s
}

// victims are the nodes that never lie.
func victims(o *Outcome) (nodes []int) {
	outages := o.Trace.Outages()
	for node := range o.Trace.Nodes {
		if verdict.Answers(outages, node, o.Trace.End) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

func broke(check verdict.Check) func(*Outcome) bool {
	return func(o *Outcome) bool { return o.Result.Broke(check) }
}

func beatStops(o *Outcome) bool {
	return !slices.ContainsFunc(victims(o), func(node int) bool {
		return slices.ContainsFunc(o.Trace.Nodes[node].Beats, func(at time.Duration) bool { return at > o.Trace.End-o.Trace.Promise.PeriodMax })
	})
}

// beatsApart finds a beat that another correct node did not share, after any that was under way when the lying began.
func beatsApart(o *Outcome) bool {
	t, nodes := o.Trace, victims(o)
	from, window := t.Promise.PeriodMax, 2*t.Scenario.MaxDelay
	if len(t.Scenario.Timeline) > 0 {
		from += t.Scenario.Timeline[0].At
	}
	for _, node := range nodes {
		for _, at := range t.Nodes[node].Beats {
			misses := func(other int) bool { return missed(t, other, at) }
			if at > from && at < t.End-window && slices.ContainsFunc(nodes, misses) {
				return true
			}
		}
	}
	return false
}

// unsharedInARow is the most beats that one correct node had, period after period, without some other.
func unsharedInARow(o *Outcome) (most int) {
	t, nodes := o.Trace, victims(o)
	row, beats := 0, t.Nodes[nodes[0]].Beats
	for i, at := range beats {
		if i > 0 && at-beats[i-1] > t.Promise.PeriodMax {
			row = 0
		}
		if row++; !slices.ContainsFunc(nodes, func(other int) bool { return missed(t, other, at) }) {
			row = 0
		}
		most = max(most, row)
	}
	return most
}

func missed(t *verdict.Trace, node int, at time.Duration) bool {
	return !slices.ContainsFunc(t.Nodes[node].Beats, func(b time.Duration) bool { return (b - at).Abs() <= 2*t.Scenario.MaxDelay })
}

func beatLost(o *Outcome) bool {
	return o.Result.Broke(verdict.BeatPeriod) || o.Result.Broke(verdict.BeatSkew)
}

func slowRecovery(o *Outcome) bool { return !o.Result.Beat.Recoveries[0].Recovered }

// clocksPart finds two correct clocks further apart than they claim.
func clocksPart(o *Outcome) bool {
	nodes := victims(o)
	return slices.ContainsFunc(o.Trace.Samples, func(s verdict.Sample) bool {
		a, b := s.Clocks[nodes[0]], s.Clocks[nodes[1]]
		return a.Bound > 0 && b.Bound > 0 && (a.Offset-b.Offset).Abs() > max(a.Bound, b.Bound)
	})
}

// leavesTrueTime finds a node that is locked, and far from the honest references.
func leavesTrueTime(o *Outcome) bool {
	last := o.Trace.Samples[len(o.Trace.Samples)-1]
	return slices.ContainsFunc(victims(o), func(node int) bool {
		states := o.Trace.Nodes[node].States
		return len(states) > 0 && states[len(states)-1].State == timekeeper.Locked && last.Clocks[node].Offset.Abs() > 500*time.Nanosecond
	})
}

// rates lists a correct, locked clock's rate against the true time, in ppb, over each few seconds.
func rates(o *Outcome) (ppb []float64) {
	const stride = 12
	node, samples := victims(o)[0], o.Trace.Samples
	for i := len(samples) / 2; i+stride < len(samples); i += stride {
		if a, b := samples[i], samples[i+stride]; a.Clocks[node].Bound > 0 && b.Clocks[node].Bound > 0 {
			ppb = append(ppb, float64(b.Clocks[node].Offset-a.Clocks[node].Offset)/(b.At-a.At).Seconds())
		}
	}
	return ppb
}

// rateWalks finds a time that has left every oscillator's rate by over 1 ppm.
func rateWalks(o *Outcome) bool {
	return slices.ContainsFunc(rates(o), func(ppb float64) bool { return math.Abs(ppb) > 1000 })
}

// timeSwings finds a rate that goes up by over 1 ppm, and down by as much.
func timeSwings(o *Outcome) bool {
	var up, down float64
	ppb := rates(o)
	for i, later := range ppb {
		for _, earlier := range ppb[:i] {
			up, down = max(up, later-earlier), max(down, earlier-later)
		}
	}
	return min(up, down) > 1000
}
