package scenario

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
)

const year = 365 * 24 * time.Hour

// Resolve makes every random choice from the seed: the liars, the clocks and
// the chaos. The timeline comes back sorted and explicit. s must be valid.
func (s Scenario) Resolve(seed uint64) *Scenario {
	random := rand.New(rand.NewPCG(seed, 0x5ce7a410))
	s.Seed = seed
	if s.Liars == nil {
		s.Liars = s.pickLiars(random)
	}
	s.Byzantine = len(s.Liars)
	s.Clocks.Each = s.drawClocks(random)
	s.Timeline = s.spellOut(slices.Concat(s.Timeline, s.drawChaos(random)))
	s.Chaos = Chaos{}
	if s.References.Drawn > 0 {
		s.drawReferences()
	}
	s.placeTraces(random)
	return &s
}

// pickLiars prefers nodes that neither the timeline nor a port names, so that
// these befall correct nodes under every seed.
func (s *Scenario) pickLiars(random *rand.Rand) []int {
	named := make([]int, s.Nodes)
	for _, e := range s.Timeline {
		for _, node := range e.Nodes {
			named[node] = 1
		}
	}
	for _, p := range s.Ports.Each {
		named[p.Node] = 1
	}
	order := random.Perm(s.Nodes)
	slices.SortStableFunc(order, func(a, b int) int { return named[a] - named[b] })
	liars := order[:s.Byzantine]
	slices.Sort(liars)
	return liars
}

func (s *Scenario) drawReferences() {
	r := &s.References
	holders := slices.Clone(s.Liars)
	for node := range s.Nodes {
		if !slices.Contains(s.Liars, node) {
			holders = append(holders, node)
		}
	}
	for _, node := range holders[:r.Drawn] {
		r.Holders = append(r.Holders, Reference{Node: node, Kind: timekeeper.PulseReference})
	}
	r.Faults, r.Drawn = (r.Drawn-1)/2, 0
	// Only a run of no fixed length can wait for the slew to the references.
	if s.Duration == 0 && s.Limits == (Limits{}) {
		s.Limits.Lab = &Limits{ReferenceOffset: 20 * time.Microsecond}
		if s.Limits.ReferenceOffset = s.Limits.Lab.ReferenceOffset; s.Timestamps == Hardware {
			s.Limits.ReferenceOffset = 100 * time.Nanosecond
		}
	}
}

func (s *Scenario) drawClocks(random *rand.Rand) []Clock {
	signed := func(limit time.Duration) time.Duration {
		return time.Duration((2*random.Float64() - 1) * float64(limit))
	}
	spread := s.Clocks.Spread
	if s.Start == Scrambled {
		// Clocks about 10d apart are the hard case, and clocks years apart the dramatic one.
		scales := []time.Duration{s.MaxDelay, 10 * s.MaxDelay, 30 * s.MaxDelay, time.Minute, 10 * year, 10 * year}
		spread = scales[random.IntN(len(scales))]
	}
	clocks := make([]Clock, s.Nodes)
	for i := range clocks {
		drift := 2*random.Float64() - 1
		if random.IntN(4) != 0 {
			drift = math.Copysign(1, drift)
		}
		// The tolerance covers every temperature and recording, so a drawn drift leaves room for the swing.
		room := max(0, s.DriftPPM-s.SwingPPM(i))
		clocks[i] = Clock{
			Node: i, DriftPPM: drift * room, Offset: signed(spread),
			SystemOffset: s.Clocks.SystemError + signed(s.Clocks.SystemSpread),
		}
	}
	for _, c := range s.Clocks.Each {
		clocks[c.Node] = c
	}
	return clocks
}

func (s *Scenario) spellOut(timeline []Event) []Event {
	var events []Event
	for _, e := range timeline {
		if len(e.Nodes) == 0 {
			e.Nodes = make([]int, s.Nodes)
			for i := range e.Nodes {
				e.Nodes[i] = i
			}
		}
		if e.Action == Turn {
			e.Attack = cmp.Or(e.Attack, s.Attack)
		}
		if e.Action == Flap && e.ResetClock {
			e.ResetClock = false
			events = append(events, e, Event{At: e.At + e.For, Action: Jump, Nodes: e.Nodes, ResetClock: true})
			continue
		}
		undo := map[Action]Action{Kill: Restart, Turn: Restart, Partition: Heal, Reroute: Reroute}[e.Action]
		if undo == "" || e.For == 0 {
			events = append(events, e)
			continue
		}
		end := Event{At: e.At + e.For, Action: undo, Nodes: e.Nodes, By: -e.By, Peers: e.Peers, Direction: e.Direction}
		e.For = 0
		events = append(events, e, end)
	}
	slices.SortStableFunc(events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })
	return events
}

// drawChaos gives each fault that the liars leave spare a lane of its own, in
// which one fault follows another.
func (s *Scenario) drawChaos(random *rand.Rand) []Event {
	c := s.Chaos
	spare := s.Faults - len(s.Liars)
	if c.Until == 0 || spare <= 0 {
		return nil
	}
	if len(c.Actions) == 0 {
		c.Actions = []Action{Kill, Freeze, Flap, Turn}
	}
	if len(c.Attacks) == 0 {
		c.Attacks = []string{s.Attack}
	}
	upTo := func(limit time.Duration) time.Duration {
		return time.Duration(random.Int64N(int64(limit) + 1)).Truncate(time.Millisecond)
	}
	lanes := slices.Repeat([]time.Duration{c.From}, spare)
	busyUntil := make([]time.Duration, s.Nodes)
	for _, liar := range s.Liars {
		busyUntil[liar] = math.MaxInt64
	}
	var events []Event
	for {
		lane := slices.Index(lanes, slices.Min(lanes))
		e := Event{At: lanes[lane] + upTo(c.Longest), Action: c.Actions[random.IntN(len(c.Actions))]}
		switch e.Action {
		case Restart, Scramble:
		case Jump:
			e.By = (time.Second + upTo(time.Hour)) * time.Duration(1-2*random.IntN(2))
		case Turn:
			e.Attack = c.Attacks[random.IntN(len(c.Attacks))]
			fallthrough
		default:
			e.For = c.Longest/10 + upTo(c.Longest*9/10)
		}
		lanes[lane] = e.At + e.For + c.Rest
		if lanes[lane] > c.Until {
			return events
		}
		order := random.Perm(s.Nodes)
		node := order[slices.IndexFunc(order, func(node int) bool { return busyUntil[node] <= e.At })]
		e.Nodes, busyUntil[node] = []int{node}, lanes[lane]
		events = append(events, e)
	}
}
