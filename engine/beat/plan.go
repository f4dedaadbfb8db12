package beat

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
)

// Limits on Params.
const (
	maxNodes    = 256
	maxDriftPPM = 2000 // ϑ = 1.0040
	minDelay    = time.Microsecond
	// horizon keeps every sum of a local time and a timeout far from overflow.
	horizon = 10 * 365 * 24 * time.Hour
)

// Lengths in units of d that the proof leaves open.
const (
	auditEvery = 16
	// unrepaired is how long corrupt state can last, and Bound includes it. The
	// audit's own timer may be corrupt too, and skip one.
	unrepaired = 2 * auditEvery
	// A cluster with f = 0 has no natural period.
	defaultLeadPeriod = 100
	minLeadPeriod     = 10
)

// Plan holds every timeout of a cluster, and the promises that follow from them.
// The promises are in true time. The timeouts are in local time, ready to run.
type Plan struct {
	Params Params
	// Theta is the ratio of the fastest clock's rate to the slowest one's.
	Theta float64
	// Skew is the most that correct nodes' beats lie apart.
	Skew                 time.Duration
	PeriodMin, PeriodMax time.Duration
	// Bound is the time from any state until the beat is in step for good,
	// before the link's handshake is added.
	Bound time.Duration
	// Confidence is the probability that Bound holds.
	Confidence float64
	// Attempts is how many times Bound lets each level try. It is 1 unless the
	// routine is randomised.
	Attempts int

	// MaxBurstBytes is the most that one node sends one peer at one instant.
	MaxBurstBytes int
	// BytesPerSecond is the most that one node in step sends one peer on
	// average, without the link's own overhead.
	BytesPerSecond float64
	// BufferBytes is the most that a node sets aside for consensus messages.
	BufferBytes int

	// Top is the whole cluster's instance, and the root of all the others.
	Top *Level

	audit time.Duration
}

// Level is one instance of the recursion: a range of nodes with its own f.
type Level struct {
	// Depth is 0 for the whole cluster. A node is in one instance at each depth.
	Depth                int
	First, Nodes, Faults int

	// X is the leader's period if Faults is 0, and else the divider's timer. It
	// is zero for a whole cluster that tolerates faults.
	X time.Duration
	// Techo is the least time between two answers to LEAD, if Faults is 0. Such
	// a level has none of the fields below.
	Techo time.Duration

	Rounds         int
	S0, S1, S2, S3 time.Duration
	// Tquorum is the window for n−f WAIT, and Tlisten the one for more than f.
	Tquorum, Tlisten              time.Duration
	T1, T2, Tcons, Twait, Tactive time.Duration
	Tvote, Tidle, Tatt, Tmute     time.Duration
	// Quick start: the time between repeats, and the window.
	Tstuck, Tstart time.Duration
	Blocks         [2]Block

	// Tguard is how long quick start rests after a resync pulse.
	//
	// Deprecated: it is Tactive.
	Tguard time.Duration
	// Tcool is zero.
	//
	// Deprecated: no block is ignored for longer than its Tmin, or Tmute.
	Tcool time.Duration
}

// Block is one half of a level, as that level sees it.
type Block struct {
	*Level
	// PeriodMin and PeriodMax bound the true time between its pulses: Φ⁻ and Φ⁺.
	PeriodMin, PeriodMax time.Duration
	Tmin                 time.Duration
	// Tmax is zero.
	//
	// Deprecated: a block may be silent for any time.
	Tmax time.Duration
}

// Has reports whether node is a member.
func (l *Level) Has(node int) bool { return node >= l.First && node < l.First+l.Nodes }

// BlockOf returns the number of the block that a member belongs to.
func (l *Level) BlockOf(node int) int {
	if l.Blocks[0].Has(node) {
		return 0
	}
	return 1
}

// Path returns the instances that a node runs, by depth. The last has f = 0.
func (p *Plan) Path(node int) []*Level {
	path := []*Level{p.Top}
	for level := p.Top; level.Faults > 0; {
		level = level.Blocks[level.BlockOf(node)].Level
		path = append(path, level)
	}
	return path
}

// Solve derives every timeout from p, or says why there are none. If the only
// trouble is more load than a node can carry, the plan comes with the error.
func Solve(p Params) (*Plan, error) {
	if p.Consensus == "" {
		p.Consensus = consensus.PhaseKing
	}
	if err := p.validate(); err != nil {
		return nil, err
	}
	drift := p.DriftPPM * 1e-6
	s := solver{params: p, theta: (1 + drift) / (1 - drift), slowest: 1 - drift}
	top, err := s.solve(0, 0, p.Nodes, p.Faults)
	if err != nil {
		return nil, err
	}

	plan := &Plan{Params: p, Theta: s.theta, Skew: sigma * p.MaxDelay, Top: top.level, audit: s.localTime(auditEvery)}
	plan.Attempts, plan.Confidence = top.attempts()
	bound := top.bound(plan.Attempts)
	shortest, longest := top.periodMin, top.periodMax
	if p.Faults == 0 {
		x := s.leadPeriod()
		top.level.X = s.localTime(x)
		shortest, longest, bound = x/s.theta-1, x+1, x+1
	}
	bound += unrepaired
	if bound*float64(p.MaxDelay) > float64(horizon) {
		return nil, fmt.Errorf("with a max delay of %v and a beat period of %v, recovery could take over ten years; lower them",
			p.MaxDelay, p.Period)
	}
	plan.PeriodMin = time.Duration(math.Round(shortest * float64(p.MaxDelay)))
	plan.PeriodMax, plan.Bound = s.trueTime(longest), s.trueTime(bound)

	load := top.load(&s)
	plan.MaxBurstBytes, plan.BufferBytes = load.burst, load.buffers
	plan.BytesPerSecond = load.perD / p.MaxDelay.Seconds()
	return plan, load.fits(p)
}

func (p Params) validate() error {
	switch {
	case p.Nodes < 1:
		return errors.New("a cluster needs at least one node")
	case p.Nodes > maxNodes:
		return fmt.Errorf("%d nodes are too many: the limit is %d", p.Nodes, maxNodes)
	case p.Faults < 0:
		return fmt.Errorf("%d faults: the number cannot be negative", p.Faults)
	case p.Faults > (p.Nodes-1)/3:
		return fmt.Errorf("%d nodes cannot tolerate %d faults, since n must exceed 3f; add nodes, or lower faults to %d",
			p.Nodes, p.Faults, (p.Nodes-1)/3)
	case p.MaxDelay < minDelay:
		return fmt.Errorf("a max delay of %v is too short: it must be at least %v, and 10ms is usual", p.MaxDelay, minDelay)
	case !(p.DriftPPM >= 0):
		return fmt.Errorf("a drift of %v ppm is not a tolerance: give a number from 0 to %d", p.DriftPPM, maxDriftPPM)
	case p.DriftPPM > maxDriftPPM:
		return fmt.Errorf("a drift of ±%v ppm puts ϑ, the ratio of the clocks' rates, above 1.004; the limit is ±%d ppm",
			p.DriftPPM, maxDriftPPM)
	case p.Period < 0:
		return fmt.Errorf("a beat period of %v is negative; use 0 for as fast as possible", p.Period)
	}
	_, err := consensus.ParseKind(string(p.Consensus))
	return err
}
