package beat

import (
	"fmt"
	"math"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
)

// sigma is the skew of every level's pulses, in units of d.
const sigma = 2

// rest, in units of d, is how much longer T2 is than Tcons. The proof would let T2
// be 10d, but a cluster in step would then send and wake three times as often.
const rest = 60

// solver works in the model's terms: the unit is d, and clocks run at rates in
// [1, ϑ]. A real clock is a model clock slowed by the factor slowest.
type solver struct {
	params         Params
	theta, slowest float64
}

// solution is one level in the model's terms.
type solution struct {
	level  *Level
	blocks [2]*solution
	// routines are the costs of everything that runs in this level's rounds,
	// the pulser's own routine first.
	routines []consensus.Cost

	tau, s0, s1, s2, s3                 float64
	t1, tquorum, tlisten, t2            float64
	tcons, twait, tactive               float64
	periodMin, periodMax                float64
	tvote, tidle, tatt, rho, psi, tmute float64
	x, phiMin, phiMax, tmin             [2]float64
}

func (s *solver) trueTime(length float64) time.Duration {
	return time.Duration(math.Ceil(length * float64(s.params.MaxDelay)))
}

func (s *solver) localTime(length float64) time.Duration { return s.trueTime(length * s.slowest) }

func (s *solver) wantedPeriod() float64 {
	return float64(s.params.Period) / float64(s.params.MaxDelay)
}

// leadPeriod is X for a whole cluster with f = 0: the wanted period on the leader's clock.
func (s *solver) leadPeriod() float64 {
	if s.params.Period == 0 {
		return defaultLeadPeriod / s.slowest
	}
	return max(s.wantedPeriod(), minLeadPeriod) / s.slowest
}

func (s *solver) solve(depth, first, nodes, faults int) (*solution, error) {
	v := &solution{level: &Level{Depth: depth, First: first, Nodes: nodes, Faults: faults}}
	if faults == 0 {
		v.level.Techo = s.localTime(minLeadPeriod / 2)
		return v, nil
	}
	var err error
	if v.blocks[0], err = s.solve(depth+1, first, nodes/2, (faults-1)/2); err != nil {
		return nil, err
	}
	if v.blocks[1], err = s.solve(depth+1, first+nodes/2, nodes-nodes/2, faults/2); err != nil {
		return nil, err
	}
	if err := s.chooseRoutines(v); err != nil {
		return nil, err
	}
	s.solvePulser(v)
	s.solveResync(v)
	if broken := s.brokenCondition(v); broken != "" {
		return nil, fmt.Errorf("no timeouts for %d nodes at ±%v ppm satisfy %s; lower the drift or the beat period",
			nodes, s.params.DriftPPM, broken)
	}
	s.fill(v)
	return v, nil
}

// chooseRoutines fixes what runs in a level's rounds, and so how many there are.
func (s *solver) chooseRoutines(v *solution) error {
	l := v.level
	own, err := consensus.Describe(s.params.Consensus, l.Nodes, l.Faults)
	if err != nil {
		return err
	}
	king, err := consensus.Describe(consensus.PhaseKing, l.Nodes, l.Faults)
	if err != nil {
		return err
	}
	switch {
	case l.Depth == 0 && s.params.NoPassenger:
		v.routines = []consensus.Cost{own}
	case l.Depth == 0:
		median := consensus.NewMedian(consensus.Group{Nodes: l.Nodes, Faults: l.Faults})
		v.routines = []consensus.Cost{own, king, {
			Rounds: median.Rounds(), MaxMessage: median.MaxMessage(),
			BytesPerRun: median.Rounds() * median.MaxMessage(), Agreement: 1,
		}}
	default:
		// A divider that may disagree would leave the block's period unbounded.
		v.routines = []consensus.Cost{own, king}
	}
	for _, routine := range v.routines {
		l.Rounds = max(l.Rounds, routine.Rounds)
	}
	return nil
}

// fixedPointSteps is ample: each step at least halves the error, up to ϑ = 1.004.
const fixedPointSteps = 64

func (s *solver) solvePulser(v *solution) {
	theta, e, rounds := s.theta, 1-1/s.theta, float64(v.level.Rounds)
	v.t1 = theta * (sigma + 1)
	v.tquorum = theta * (e*v.t1 + sigma + 1)
	v.tlisten = theta * (v.tquorum + 2)
	v.rho = theta * (sigma + 2)
	v.s2 = 3 * theta
	v.s3 = theta * (e*v.s2 + 2)
	for range fixedPointSteps {
		v.tau = max(v.spread()+e*v.t2, v.rho+e*v.tactive)
		v.s0 = theta * (v.tau + 1)
		v.s1 = theta * (e*v.s0 + v.tau)
		v.tcons = theta * (v.tau + v.longestRun() + sigma)
		// Besides T2, these timers lie end to end between two beats.
		others := v.t1 + v.s0 + v.s1 + rounds*(v.s2+v.s3)
		v.t2 = v.tcons + rest
		if v.level.Depth == 0 {
			v.t2 = max(v.t2, theta*(s.wantedPeriod()+sigma)-others)
		}
		v.periodMin = (v.t2+others)/theta - sigma
		v.periodMax = sigma + v.t1 + 1 + v.tlisten + v.t2 + v.longestRun()
		v.twait = 1 + 2*v.tlisten + v.t2 + v.tcons
		v.tactive = theta * (v.lastStray(theta) + v.t1 + v.twait)
	}
}

func (s *solver) solveResync(v *solution) {
	theta := s.theta
	v.tvote, v.tidle = v.rho, theta*(sigma+1)
	v.tatt = theta * (v.tvote + 2)
	v.psi = v.tactive + v.rho
	v.tmute = theta * v.psi
	derive := func(h int, tmin float64) {
		v.tmin[h], v.phiMin[h] = tmin, tmin+v.settle()
		v.x[h] = theta * v.phiMin[h]
		v.phiMax[h] = v.x[h] + v.blocks[h].dividerLag()
	}
	derive(0, v.psi)
	derive(1, theta*v.roomForBlock0())
}

func (s *solver) fill(v *solution) {
	l, theta := v.level, s.theta
	l.S0, l.S1, l.S2, l.S3 = s.localTime(v.s0), s.localTime(v.s1), s.localTime(v.s2), s.localTime(v.s3)
	l.T1, l.Tquorum, l.Tlisten, l.T2 = s.localTime(v.t1), s.localTime(v.tquorum), s.localTime(v.tlisten), s.localTime(v.t2)
	l.Tcons, l.Twait, l.Tactive = s.localTime(v.tcons), s.localTime(v.twait), s.localTime(v.tactive)
	l.Tvote, l.Tidle, l.Tatt, l.Tmute = s.localTime(v.tvote), s.localTime(v.tidle), s.localTime(v.tatt), s.localTime(v.tmute)
	l.Tguard, l.Tstuck, l.Tstart = l.Tactive, s.localTime(8*theta), s.localTime(10*theta*theta)
	for h, b := range v.blocks {
		b.level.X = s.localTime(v.x[h])
		l.Blocks[h] = Block{
			Level: b.level, PeriodMin: s.trueTime(v.phiMin[h]), PeriodMax: s.trueTime(v.phiMax[h]), Tmin: s.localTime(v.tmin[h]),
		}
	}
}
