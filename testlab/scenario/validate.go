package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
	"github.com/pulseapp/pulseapp/testlab/adversary"
)

// These keep every sum of times far from overflow, and every run within memory.
const (
	longestRun      = 30 * 24 * time.Hour
	furthestClock   = 20 * year
	slowestLink     = time.Hour
	fastestExchange = 1024
	mostChaosEvents = 100_000
)

var (
	actions      = []Action{Kill, Restart, Freeze, Partition, Heal, Scramble, Turn, Jump, Flap, Delay, LoseReferences, Leap, Heat, SetLoad, Reroute}
	chaosActions = []Action{Kill, Restart, Freeze, Scramble, Turn, Jump, Flap}
)

// Validate says what makes a scenario impossible, if anything does.
func (s *Scenario) Validate() error {
	if s.Nodes > MaxNodes {
		return fmt.Errorf("%d nodes are too many: the limit is %d", s.Nodes, MaxNodes)
	}
	if _, err := beat.Solve(s.Params()); err != nil {
		return err
	}
	if s.ExchangeRate < 1 || s.ExchangeRate > fastestExchange {
		return fmt.Errorf("an exchange rate of %d is out of range; choose 1 to %d a second", s.ExchangeRate, fastestExchange)
	}
	err := cmp.Or(
		oneOf("start", s.Start, []Start{Cold, Scrambled}),
		oneOf("timestamps", s.Timestamps, []Timestamps{Hardware, Software}),
		within("duration", 0, longestRun, s.Duration),
		within("error_limit", 0, time.Second/4, s.ErrorLimit),
		within("max_asymmetry", 0, slowestLink, s.MaxAsymmetry),
		within("max_holdover", 0, longestRun, s.MaxHoldover),
		s.checkLiars(), s.checkClocks(), s.checkPorts(), s.checkLinks(), s.checkReferences(), s.checkTimeline(), s.checkChaos(), s.Limits.check(),
	)
	if err != nil {
		return err
	}
	_, err = s.Recorded(s.leastRun())
	return cmp.Or(err, s.checkTemperature(), s.checkFloors())
}

func oneOf[T ~string](what string, value T, choices []T) error {
	if slices.Contains(choices, value) {
		return nil
	}
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = string(choice)
	}
	return fmt.Errorf("unknown %s %q; the nearest is %s (of %s)", what, value, textfile.Nearest(string(value), names), strings.Join(names, ", "))
}

func within[T time.Duration | float64 | int](what string, low, high T, values ...T) error {
	for _, value := range values {
		// Written so that NaN fails.
		if ok := value >= low && value <= high; !ok {
			return fmt.Errorf("%s is %v; it must be from %v to %v", what, value, low, high)
		}
	}
	return nil
}

func (s *Scenario) checkNodes(what string, nodes ...int) error {
	for i, node := range nodes {
		if node < 0 || node >= s.Nodes {
			return fmt.Errorf("%s names node %d; the nodes are numbered from 0 to %d", what, node, s.Nodes-1)
		}
		if slices.Contains(nodes[:i], node) {
			return fmt.Errorf("%s names node %d twice", what, node)
		}
	}
	return nil
}

func checkAttack(name string) error { return oneOf("attack", name, adversary.Names()) }

func (s *Scenario) checkLiars() error {
	switch {
	case s.Byzantine < 0 || max(s.Byzantine, len(s.Liars)) >= s.Nodes:
		return fmt.Errorf("%d Byzantine nodes of %d: choose 0 to %d, so that a correct one is left to judge", max(s.Byzantine, len(s.Liars)), s.Nodes, s.Nodes-1)
	case s.Liars != nil && s.Byzantine != 0 && s.Byzantine != len(s.Liars):
		return fmt.Errorf("byzantine is %d, but liars names %d; give only one of them", s.Byzantine, len(s.Liars))
	}
	return cmp.Or(s.checkNodes("liars", s.Liars...), checkAttack(s.Attack))
}

func (s *Scenario) checkClocks() error {
	c := s.Clocks
	err := cmp.Or(
		within("a spread of the clocks", 0, furthestClock, c.Spread, c.SystemSpread),
		within("system_error", -furthestClock, furthestClock, c.SystemError),
		c.shared().check(),
	)
	var nodes []int
	for _, clock := range c.Each {
		nodes = append(nodes, clock.Node)
		err = cmp.Or(err,
			within("a clock's drift_ppm", -s.DriftPPM, s.DriftPPM, clock.DriftPPM),
			within("a clock's offset", -furthestClock, furthestClock, clock.Offset, clock.SystemOffset),
			within("the start of a clock's trace", 0, furthestClock, clock.TraceFrom))
		if clock.Model != nil {
			err = cmp.Or(err, clock.Model.check())
		}
	}
	return cmp.Or(err, s.checkNodes("[[clock]]", nodes...))
}

func (l Link) check() error {
	return cmp.Or(
		within("a link's delay, jitter or asymmetry", 0, slowestLink, l.Delay, l.Jitter, l.Asymmetry),
		within("loss, a share of the frames,", 0, 1, l.Loss))
}

func (s *Scenario) checkLinks() error {
	err := s.Link.check()
	for _, p := range s.Paths {
		err = cmp.Or(err, s.checkNodes("a path", p.A, p.B), p.check())
	}
	return err
}

func (s *Scenario) checkReferences() error {
	r := s.References
	if r.Drawn < 0 || r.Drawn > s.Nodes {
		return fmt.Errorf("%d references among %d nodes: each node holds at most one", r.Drawn, s.Nodes)
	}
	if r.Drawn > 0 && len(r.Holders) > 0 {
		return errors.New("the scenario names its own references; leave out --references")
	}
	if r.Faults < 0 || r.Faults > max(0, len(r.Holders)-1)/2 {
		return fmt.Errorf("%d references cannot outvote %d wrong ones: that takes 2g+1", len(r.Holders), r.Faults)
	}
	var nodes []int
	var err error
	for _, h := range r.Holders {
		if h.Trace != nil && h.Kind != timekeeper.PulseReference {
			return fmt.Errorf("node %d's reference has no pulse for its trace; remove either its kind or the trace", h.Node)
		}
		nodes = append(nodes, h.Node)
		err = cmp.Or(err, within("a reference's from", 0, longestRun, h.From),
			within("a reference's offset", -furthestClock, furthestClock, h.Offset), within("ramp_ppb", -1e6, 1e6, h.RampPPB))
	}
	return cmp.Or(err, s.checkNodes("[[reference]]", nodes...))
}

func (s *Scenario) checkTimeline() error {
	var jumped float64
	for i, e := range s.Timeline {
		if err := s.checkEvent(e); err != nil {
			return fmt.Errorf("event %d (%s at %v): %w", i+1, e.Action, e.At, err)
		}
		jumped += math.Abs(float64(e.By))
	}
	if jumped > 2*float64(furthestClock) {
		return errors.New("the jumps add up to more than 40 years, which no clock can hold; make them smaller")
	}
	return nil
}

func (s *Scenario) checkEvent(e Event) error {
	err := cmp.Or(oneOf("action", e.Action, actions), s.checkNodes("it", e.Nodes...),
		within("at", 0, longestRun, e.At), within("for", 0, longestRun, e.For), within("by", -furthestClock, furthestClock, e.By), s.checkParticulars(e))
	lasts := e.Action == Freeze || e.Action == Flap || e.Action == Delay
	instant := slices.Contains([]Action{Restart, Heal, Scramble, Jump, Leap}, e.Action)
	sized := e.Action == Jump && !e.ResetClock || e.Action == Delay || e.Action == Reroute
	switch {
	case err != nil:
		return err
	case s.Duration > 0 && e.At >= s.Duration:
		return fmt.Errorf("the run ends at %v, before it; lengthen the duration", s.Duration)
	case lasts && e.For == 0:
		return errors.New(`say how long it lasts, as in for = "2s"`)
	case instant && e.For != 0:
		return errors.New("it takes no time; remove for")
	case sized && e.By == 0:
		return errors.New(`give its size, as in by = "50ms"`)
	case !sized && e.By != 0:
		return errors.New("it has no size; remove by")
	case e.Action == Delay:
		return within("by", 0, slowestLink, e.By)
	case e.Action == Reroute && e.Attack == "":
		return within("by", -slowestLink, slowestLink, e.By)
	case e.Action == Partition && (len(e.Nodes) == 0 || len(e.Nodes) == s.Nodes):
		return errors.New("name the nodes on one side, as in nodes = [0, 1]")
	case e.Action == LoseReferences && len(s.References.Holders)+s.References.Drawn == 0:
		return errors.New("there is no reference to lose; add a [[reference]]")
	case e.Attack != "" && e.Action != Turn:
		return errors.New("only a byzantine event has an attack; remove it")
	case e.Attack != "":
		return checkAttack(e.Attack)
	}
	return nil
}

// checkParticulars checks the keys that belong to one action.
func (s *Scenario) checkParticulars(e Event) error {
	switch {
	case e.Action != Heat && (e.Degrees != 0 || e.Over != 0):
		return errors.New("only a heat event has degrees and over; remove them")
	case e.Action != SetLoad && e.Load != 0:
		return errors.New("only a load event has a load; remove it")
	case e.Action != Reroute && (len(e.Peers) > 0 || e.Direction != ""):
		return errors.New("only a reroute has peers and a direction; remove them")
	case e.Action != Flap && e.Action != Jump && e.ResetClock:
		return errors.New("only a flap or a jump has reset_clock; remove it")
	case e.Action == Heat && (e.Degrees == 0 || e.Over == 0 || e.For != 0):
		return errors.New(`give its size and its pace, as in degrees = 5 and over = "60s", and no for: it lasts until another undoes it`)
	case e.Action == Heat:
		return cmp.Or(within("degrees", -hottest, hottest, e.Degrees), within("over", time.Millisecond, longestRun, e.Over))
	case e.Action == Reroute && len(e.Nodes) == 1 && slices.Equal(e.Nodes, e.Peers):
		return errors.New("a node has no path to itself; name other peers")
	case e.Action == Reroute && len(e.Nodes) == 0 && len(e.Peers) == 0 && cmp.Or(e.Direction, Both) != Both:
		return errors.New("a direction is seen from some nodes; name them, as in nodes = [0]")
	}
	return cmp.Or(within("load, a share of the port's time,", 0, fullestPort, e.Load), s.checkNodes("peers", e.Peers...),
		oneOf("direction", cmp.Or(e.Direction, Both), []Direction{Both, In, Out}))
}

func (s *Scenario) checkChaos() error {
	c := s.Chaos
	if c.Until == 0 {
		return nil
	}
	err := cmp.Or(within("the chaos's from", 0, longestRun, c.From), within("the chaos's until", c.From, cmp.Or(s.Duration, longestRun), c.Until),
		within("the chaos's longest or rest", 100*time.Millisecond, time.Hour, c.Longest, c.Rest))
	for _, action := range c.Actions {
		err = cmp.Or(err, oneOf("chaos action", action, chaosActions))
	}
	for _, attack := range c.Attacks {
		err = cmp.Or(err, checkAttack(attack))
	}
	switch {
	case err != nil:
		return err
	case max(s.Byzantine, len(s.Liars)) >= s.Faults:
		return errors.New("the Byzantine nodes leave the chaos no fault to spare; lower byzantine, or add nodes")
	case int((c.Until-c.From)/c.Rest)*s.Faults > mostChaosEvents:
		return fmt.Errorf("the chaos could hold over %d faults; shorten it, or lengthen rest", mostChaosEvents)
	}
	return nil
}

func (l *Limits) check() error {
	if l == nil {
		return nil
	}
	return cmp.Or(within("a limit", 0, longestRun, l.Recovery, l.FirstEdge, l.SkewRMS, l.SkewP99, l.SkewMax, l.ReferenceOffset), l.Lab.check())
}
