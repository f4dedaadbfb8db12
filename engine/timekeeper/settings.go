package timekeeper

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	// maxNodes is as many as a transmit id can tell apart.
	maxNodes = idPeerMask + 1
	// roundPeriod is the time between steering rounds: one for each exchange at the usual rate.
	roundPeriod = time.Second / 16
	// longestTick bounds the time between wake-ups when exchanges are rare, so that
	// the pins are still stopped within the lookahead.
	longestTick = 2 * roundPeriod
	// longestHoldover stands in for a Config.MaxHoldover of zero, so that every lease ends.
	longestHoldover = 24 * time.Hour
)

// The spans that follow from the interval and from d.
const (
	// An estimate is stale after staleIntervals, and no sooner than leastStale, so that
	// a run of lost frames or a short stall does not cost a lock.
	staleIntervals, leastStale = 8, time.Second
	// The clocks must agree for twice that before a lock, so that the estimates which
	// it rests on were all made since they do.
	settleIntervals, shortestSettle = 2 * staleIntervals, 2 * leastStale
	// One part in settleMarginParts of that is left for timers and frames under way.
	settleMarginParts = 4
	// A change is seen everywhere within newsIntervals and newsDelays. That is a round
	// to make it, a frame to tell of it and one to spare, and the delays of two round trips.
	newsIntervals, newsDelays = 3, 4
	// windowDelays, in units of d, is well beyond what delay alone, or a reset, leaves between two clocks.
	windowDelays = 10
	// A time constant is at least leastLoopLags times the age of what it acts on. A quicker loop would ring.
	leastLoopLags = 1.5
)

const (
	// Two oscillators differ by rateRangePerPPM ppb for each ppm that one may be off:
	// twice, and a tenth to spare. rateRangeMargin ppb more is for the noise of a young estimate.
	rateRangePerPPM, rateRangeMargin = 2.2e3, 10e3
	// maxDriftPPM keeps the rates that follow from it within the ±8,388 ppm of the wire.
	maxDriftPPM = 3000
	// Byzantine agreement needs more than nodesPerFault nodes for each faulty one.
	nodesPerFault = 3
	// A rate may change by the limit on the slew in referenceRampTime seconds where there are
	// references to reach, and else in flywheelRampTime. Every holdover must allow for it.
	referenceRampTime, flywheelRampTime = 5, 25
)

// settings is what follows from the configuration. Every part may read it.
type settings struct {
	Config
	quorum int
	// tick divides the interval, and is no longer than longestTick.
	tick time.Duration
	// stale is the age at which an estimate stops counting.
	stale time.Duration
	// settle is how long the clocks must agree before a node locks.
	settle time.Duration
	// fewExchanges is how long it takes for a change to be seen everywhere.
	fewExchanges time.Duration
	// window is how far off a clock must be to count as apart.
	window float64
	// rateRange bounds the rate of one correct oscillator against another.
	rateRange float64
	holders   int
	// The least and the most stable oscillators among the members.
	worst, best Oscillator
}

func newSettings(cfg Config) (settings, error) {
	if err := cfg.check(); err != nil {
		return settings{}, fmt.Errorf("time layer: %w", err)
	}
	cfg.References, cfg.Oscillators = slices.Clone(cfg.References), slices.Clone(cfg.Oscillators)
	if cfg.Oscillators == nil {
		cfg.Oscillators = make([]Oscillator, cfg.Nodes)
	}
	if cfg.MaxHoldover == 0 {
		cfg.MaxHoldover = longestHoldover
	}
	s := settings{
		Config: cfg, quorum: cfg.Nodes - cfg.Faults,
		tick:         cfg.Interval / ((cfg.Interval + longestTick - 1) / longestTick),
		stale:        max(leastStale, staleIntervals*cfg.Interval) + 2*cfg.MaxDelay,
		settle:       max(shortestSettle, settleIntervals*cfg.Interval),
		fewExchanges: newsIntervals*max(cfg.Interval, roundPeriod) + newsDelays*cfg.MaxDelay,
		window:       windowDelays * float64(cfg.MaxDelay),
		rateRange:    rateRangePerPPM*cfg.DriftPPM + rateRangeMargin,
		worst:        slices.Min(cfg.Oscillators), best: slices.Max(cfg.Oscillators),
	}
	for _, kind := range cfg.References {
		if kind != NoReference {
			s.holders++
		}
	}
	return s, nil
}

func (c *Config) check() error {
	switch {
	case c.Nodes < 1 || c.Nodes > maxNodes:
		return fmt.Errorf("%d nodes: want 1 to %d", c.Nodes, maxNodes)
	case c.Faults < 0 || c.Nodes <= nodesPerFault*c.Faults:
		return fmt.Errorf("%d nodes cannot tolerate %d faults: want more than three times as many", c.Nodes, c.Faults)
	case c.Self < 0 || c.Self >= c.Nodes:
		return fmt.Errorf("node %d is not among the %d members", c.Self, c.Nodes)
	case c.MaxDelay <= 0 || c.Interval <= 0:
		return errors.New("the maximum delay and the exchange interval must be positive")
	case c.Limit < 0 || c.Lead < 0:
		return errors.New("the error limit and the lead must not be negative")
	case c.MaxAsymmetry < 0 || c.MaxHoldover < 0:
		return errors.New("the greatest asymmetry and the longest holdover must not be negative")
	case !between(c.DriftPPM, 0, maxDriftPPM):
		return fmt.Errorf("a drift of %g ppm: want 0 to %d", c.DriftPPM, maxDriftPPM)
	case c.References != nil && len(c.References) != c.Nodes:
		return fmt.Errorf("%d reference entries for %d nodes: want one each", len(c.References), c.Nodes)
	case c.Oscillators != nil && (len(c.Oscillators) != c.Nodes || slices.Max(c.Oscillators) > Rubidium):
		return fmt.Errorf("%d oscillators for %d nodes: want one each, of a known kind", len(c.Oscillators), c.Nodes)
	case c.ReferenceFaults < 0:
		return errors.New("the number of wrong references must not be negative")
	}
	return nil
}

func (s *settings) isPeer(node int) bool { return node >= 0 && node < s.Nodes && node != s.Self }

func (s *settings) holds(node int) ReferenceKind {
	if s.holders == 0 {
		return NoReference
	}
	return s.References[node]
}

// leastSettle is a time in which no node can move and lock again.
func (s *settings) leastSettle() time.Duration {
	return s.settle * (settleMarginParts - 1) / settleMarginParts
}

// maxBase leaves room to slew to a reference with every oscillator at its limit.
func (s *settings) maxBase() float64 { return s.rateRange + maxReferenceSlew }

// slowest stretches a time constant to what the exchange rate can support.
func (s *settings) slowest(timeConstant float64) float64 {
	return max(timeConstant, leastLoopLags*(s.Interval+s.MaxDelay).Seconds())
}

// pairing is what is assumed of a path between two kinds of oscillator.
func (s *settings) pairing(ours, theirs Oscillator, hardware bool) pairing {
	a, b := ours.envelope(), theirs.envelope()
	with := pairing{
		stamps: &hardwareStamps, spacing: s.Interval.Seconds() / 2, oldest: 2*s.stale.Seconds() + 1, rateRange: s.rateRange,
		maxDrift: a.fastest + b.fastest, wander: a.wander + b.wander, baseline: min(a.baseline, b.baseline),
	}
	if !hardware {
		with.stamps = &softwareStamps
	}
	return with
}

// maxRateChange is the fastest, in ppb a second, that a node with this limit on its slew changes its rate.
func (s *settings) maxRateChange(maxSlew float64) float64 {
	if s.holders > 0 {
		return maxSlew / referenceRampTime
	}
	return maxSlew / flywheelRampTime
}
