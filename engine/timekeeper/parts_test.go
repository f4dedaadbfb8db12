package timekeeper

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// These tests give each part its inputs directly, with no keeper around it.

func settingsOf(t *testing.T, nodes int, change func(*Config)) *settings {
	t.Helper()
	cfg := Config{Nodes: nodes, Faults: (nodes - 1) / 3, MaxDelay: testDelay, DriftPPM: 100, Interval: time.Second / 16}
	if change != nil {
		change(&cfg)
	}
	s, err := newSettings(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return &s
}

// viewOf has our own clock and one locked peer for each offset, on good paths.
func viewOf(s *settings, offsets ...float64) view {
	given := terms{grant: time.Minute, maxSlew: hardwareSlew}
	v := view{clocks: []candidate{{flags: Hardware, terms: given}}, faults: s.Faults, quorum: s.quorum, scratch: make([]float64, s.Nodes)}
	for i, offset := range offsets {
		v.clocks = append(v.clocks, candidate{
			node: i + 1, state: Locked, flags: Hardware, offset: offset, error: 1500, noise: 5, rateNoise: 2, rateError: 100, bound: 3000, terms: given,
		})
	}
	return v
}

func at(seconds float64) timebase.Local { return timebase.Local((3600 + seconds) * 1e9) }

func TestMeanStaysWithTheCorrectClocksWhateverLiarsSay(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 20_000 {
		s := settingsOf(t, 4+random.IntN(10), nil)
		spread, offsets := math.Pow(10, 6*random.Float64()), make([]float64, s.Nodes-1)
		var low, high float64
		for i := range offsets {
			if offsets[i] = spread * random.NormFloat64(); i >= s.Faults {
				low, high = min(low, offsets[i]), max(high, offsets[i])
			} else if random.IntN(2) == 0 {
				offsets[i] *= 1e6
			}
		}
		v := viewOf(s, offsets...)
		for i := range s.Faults {
			v.peers()[i].noise = math.Pow(10, 12*random.Float64()-6)
		}
		if got := v.mean(offsetOf, noiseOf); !between(got, low-5*tolerance, high+5*tolerance) || !within(got-v.midpoint(offsetOf), 10*tolerance+1e-6) {
			t.Fatalf("the mean of %v is %g", offsets, got)
		}
	}
}

func TestMeanAveragesNoiseAndFavoursGoodPaths(t *testing.T) {
	v := viewOf(settingsOf(t, 4, nil), 2, 4, 10)
	if got := v.mean(offsetOf, noiseOf); !within(got-4, 1e-6) {
		t.Errorf("the mean is %g", got)
	}
	if v.peers()[2].noise = 500; !within(v.mean(offsetOf, noiseOf)-2, 0.01) {
		t.Errorf("with one path in doubt it is %g", v.mean(offsetOf, noiseOf))
	}
}

func TestSteeringKeepsToItsLimits(t *testing.T) {
	s := settingsOf(t, 4, nil)
	free := limits{hardware: true, maxSlew: hardwareSlew, aims: everyRate(), rates: everyRate()}
	if c := new(steering).follow(s, viewOf(s, 1e6, 1e6, 1e6), goal{}, free, 0.1); c.slew != hardwareSlew || c.shift != 0 {
		t.Errorf("far behind the others it does %+v", c)
	}
	if c := new(steering).follow(s, viewOf(s, 0, 0, 0), goal{offset: 1e9}, free, 0.1); !within(c.base-0.1*s.maxRateChange(hardwareSlew), 1e-9) {
		t.Errorf("far behind its goal it does %+v", c)
	}
	free.aims.high = 0
	if c := new(steering).follow(s, viewOf(s, 0, 0, 0), goal{offset: 1e9}, free, 0.1); c.base != 0 {
		t.Errorf("at the edge of what it promised it does %+v", c)
	}
}

func TestOthersCannotTakeALockedRateBeyondItsPromise(t *testing.T) {
	s := settingsOf(t, 4, nil)
	v := viewOf(s, 1e4, 1e4)
	v.peers()[0].base, v.peers()[1].base = 16e3, 16e3
	ls := leasesAt(s, terms{grant: time.Minute, maxSlew: hardwareSlew})
	owed := ls.obligations(s, at(0.5), 5e8, &agreedClock{}, Crystal.envelope(), &lock{state: Locked})
	// 500 of slew, 10 of change, and twice the crystal's 20 + 85.
	const promised = 720
	for name, c := range map[string]struct {
		rates band
		kept  bool
	}{"with the promise": {owed.rates, true}, "without": {everyRate(), false}} {
		got := new(steering).follow(s, v, goal{}, limits{hardware: true, maxSlew: hardwareSlew, aims: everyRate(), rates: c.rates}, 0.1)
		if within(got.base+got.slew-promised, 1e-6) != c.kept {
			t.Errorf("%s it does %+v", name, got)
		}
	}
}

func TestCentringTakesNoAbsentOscillatorForAnOutlier(t *testing.T) {
	s := settingsOf(t, 4, nil)
	for peers, centred := range map[int]bool{2: false, 3: true} {
		v := viewOf(s, make([]float64, peers)...)
		for i := range v.peers() {
			v.peers()[i].oscillator = 2e5
		}
		if c := new(steering).converge(s, v, hardwareSlew, s.rateRange, 0.1); c.base != 0 != centred {
			t.Errorf("with %d peers 200 ppm faster it does %+v", peers, c)
		}
	}
}

func TestSteeringIgnoresAnOffsetThatAllShare(t *testing.T) {
	s := settingsOf(t, 4, nil)
	wide := limits{hardware: true, maxSlew: 1e4, aims: everyRate(), rates: everyRate()}
	for shared, most := range map[float64]float64{0: 2000, 200: 50} {
		v := viewOf(s, 200, 200, 200)
		for i := range v.clocks {
			v.clocks[i].meanOffset = shared
		}
		if c := new(steering).follow(s, v, goal{}, wide, 0.1); !within(c.slew, most) || shared == 0 && c.slew < most/2 {
			t.Errorf("when the others' mean offset is %g ns, it slews by %g ppb", shared, c.slew)
		}
	}
}

func TestFlywheelLearnsWanderButNotABias(t *testing.T) {
	e := Crystal.envelope()
	turn := func(bias, rate float64) *flywheel {
		var w flywheel
		clock := agreedClock{}
		w.calibrate(&clock, 0, 0, e)
		for i := range 36_000 {
			free := timebase.Free(i) * 1e8
			// Liars hold the clock that far ahead of the flywheel, or else it has a rate of its own.
			if clock.line = (line{rate: rate}); bias != 0 {
				clock.line = w.line
				clock.shift(bias)
			}
			w.learn(&clock, free, 0, e, 0.1)
		}
		return &w
	}
	if w := turn(50, 0); w.rate != 0 {
		t.Errorf("an hour of bias moved its rate by %g ppb", w.rate)
	}
	if w := turn(0, 500); !within(w.rate-500, 2) || !within(w.detuning()-500, 2) {
		t.Errorf("it has learnt %g ppb of 500", w.rate)
	}
}

func TestCommonDetuningNeedsAllButF(t *testing.T) {
	s := settingsOf(t, 4, nil)
	for _, c := range []struct {
		strains []float64
		want    float64
	}{{[]float64{5, 7, 9, -1e6}, 5}, {[]float64{-5, 7, 9, 1e6}, 7}, {[]float64{-5, -7, 9, 1e6}, 0}, {[]float64{-5, 7, 9}, 0}, {[]float64{-5, -7, -9}, -5}} {
		v := viewOf(s, c.strains[1:]...)
		for i, detuning := range c.strains {
			v.clocks[i].detuning = detuning
		}
		if got := commonDetuning(v); got != c.want {
			t.Errorf("%v: got %g, want %g", c.strains, got, c.want)
		}
	}
}

func TestCalibratorAveragesForAsLongAsTheOscillatorAllows(t *testing.T) {
	for wander, most := range map[float64]float64{0.001: 0.05, 1: 12} {
		var g calibrator
		random, phase, rate := rand.New(rand.NewPCG(3, 4)), 0.0, 20e3
		for second := range 900 {
			phase, rate = phase+rate, rate+wander*random.NormFloat64()
			free := timebase.Free(second) * 1e9
			// One receiver with a longer cable takes over halfway.
			reading := timebase.PHC(free) + timebase.PHC(phase+20*random.NormFloat64()+float64(second/450*250))
			g.take(free, reading, rate+2*random.NormFloat64(), 40, 5)
		}
		if !within(g.rate-rate, most) {
			t.Errorf("at %g ppb/√s it is %g ppb off", wander, g.rate-rate)
		}
	}
}

// lockedAt returns a lock that has had a good view up to time 0.
func lockedAt(t *testing.T, s *settings, v view) *lock {
	var l lock
	for _, now := range []timebase.Local{at(-3), at(0)} {
		state, _ := l.judge(s, now, v, lockInputs{ready: true})
		l.enter(state, now)
	}
	if l.state != Locked {
		t.Fatalf("it is %v", l.state)
	}
	return &l
}

// holdover returns for how long a lock stays good with nobody in view, and why it ends.
func holdover(l *lock, s *settings) (seconds float64, reason string) {
	for state := Locked; state != Acquiring; seconds += 0.1 {
		state, reason = l.judge(s, at(seconds), viewOf(s), lockInputs{})
		l.enter(state, at(seconds))
	}
	return seconds, reason
}

func TestLockEndsAtTheLimitOrWithThePromise(t *testing.T) {
	const limit, promise = "the error bound passed the limit", "the holdover that the others promised has run out"
	for name, c := range map[string]struct {
		grants  [3]time.Duration
		longest time.Duration
		seconds float64
		reason  string
	}{
		"the limit":             {[3]time.Duration{time.Minute, time.Minute, time.Minute}, 0, 21, limit},
		"max_holdover":          {[3]time.Duration{time.Minute, time.Minute, time.Minute}, 10 * time.Second, 9.8, promise},
		"one promises nothing":  {[3]time.Duration{0, time.Minute, time.Minute}, 0, 21, limit},
		"two promise little":    {[3]time.Duration{0, 5 * time.Second, time.Hour}, 0, 4.8, promise},
		"they all want to step": {[3]time.Duration{}, 0, 1.3, promise},
	} {
		s := settingsOf(t, 4, func(cfg *Config) { cfg.MaxHoldover = c.longest })
		v := viewOf(s, 0, 0, 0)
		for i, grant := range c.grants {
			v.peers()[i].terms.grant = grant
		}
		if seconds, reason := holdover(lockedAt(t, s, v), s); !within(seconds-c.seconds, 0.5) || reason != c.reason {
			t.Errorf("%s: after %.1f s, %s", name, seconds, reason)
		}
	}
}

func TestGrantOutlastsTheBestHoldover(t *testing.T) {
	for kind := range Rubidium + 1 {
		s := settingsOf(t, 4, func(cfg *Config) { cfg.Oscillators = []Oscillator{kind, kind, kind, kind} })
		l := lock{hardware: true}
		given := terms{maxSlew: hardwareSlew, anchored: kind != Crystal}
		grant := l.grant(s, given).Seconds()
		best := proof{growth: hardwareSlew, maxRateChange: s.maxRateChange(hardwareSlew), anchored: given.anchored, hardware: true, own: kind, worst: kind}
		if best.after(grant) < hardwareLimit || best.after(0.9*grant-2) > hardwareLimit {
			t.Errorf("%v: after its grant of %.0f s the bound is %.0f ns", kind, grant, best.after(grant))
		}
	}
}

// leasesAt returns leases on which node 1 was last heard at time 0.
func leasesAt(s *settings, given terms) *leases {
	ls := &leases{each: make([]lease, s.Nodes)}
	ls.offer(s, at(0), given, 0)
	ls.renew(1, at(0), 0, &agreedClock{})
	return ls
}

func TestLeaseRunsForItsGrantAndNoticesABreach(t *testing.T) {
	s := settingsOf(t, 4, nil)
	for _, c := range []struct {
		anchored                bool
		seconds, ahead          float64
		running, lapsed, broken bool
	}{
		{false, 0.5, 1e9, false, false, false}, {false, 10, 5000, true, true, false}, {false, 10, 1e6, true, false, true},
		{true, 10, 500, true, true, false}, {true, 10, 5000, true, false, true}, {false, 63, 1e9, false, false, false},
	} {
		ls, clock := leasesAt(s, terms{time.Minute, hardwareSlew, c.anchored}), agreedClock{}
		clock.shift(c.ahead)
		d := ls.obligations(s, at(c.seconds), timebase.Free(c.seconds*1e9), &clock, OCXO.envelope(), &lock{state: Locked, pathError: 1500})
		if d.running > 0 != c.running || d.lapsed != c.lapsed || d.broken != c.broken {
			t.Errorf("%+v: %+v", c, d)
		}
	}
}

func TestAcquiringClockThatLeavesAFreshPromiseSaysSoAtOnce(t *testing.T) {
	s := settingsOf(t, 4, nil)
	for _, c := range []struct {
		ahead, base float64
		broken      bool
	}{{100, 100, false}, {1e4, 0, true}, {0, 5000, true}} {
		ls, clock := leasesAt(s, terms{grant: time.Minute, maxSlew: hardwareSlew}), agreedClock{base: c.base}
		clock.shift(c.ahead)
		if d := ls.obligations(s, at(0.1), 1e8, &clock, Crystal.envelope(), &lock{pathError: 1500}); d.broken != c.broken {
			t.Errorf("%+v: %+v", c, d)
		}
	}
}

func TestWithdrawnPromiseBindsUntilPeersHaveHeard(t *testing.T) {
	s := settingsOf(t, 4, nil)
	for seconds, bound := range map[float64]bool{1: true, 3: false} {
		ls := leasesAt(s, terms{grant: time.Minute, maxSlew: hardwareSlew})
		ls.offer(s, at(seconds), terms{maxSlew: hardwareSlew}, 0)
		ls.renew(1, at(seconds), 0, &agreedClock{})
		if d := ls.obligations(s, at(5), 5e9, &agreedClock{}, Crystal.envelope(), &lock{}); d.longest > 0 != bound {
			t.Errorf("with a member last heard %g s after the last promise: %+v", seconds, d)
		}
	}
}

func TestLeaseIsReleasedOnlyOnACorrectNodesWord(t *testing.T) {
	s := settingsOf(t, 4, nil)
	for saying, want := range map[int]bool{1: false, 2: true} {
		ls, v := leasesAt(s, terms{grant: time.Minute, maxSlew: hardwareSlew}), viewOf(s, 0, 0)
		for i := range saying {
			v.peers()[i].flags |= Unbound | Released
		}
		if ls.release(s, at(10), v); ls.each[1].grant == 0 != want {
			t.Errorf("when %d say so, the lease is %+v", saying, ls.each[1])
		}
	}
}

func TestLostPromiseIsRebasedOnlyOnAClockOfTheSameRate(t *testing.T) {
	s := settingsOf(t, 4, nil)
	for name, c := range map[string]struct {
		offset, base float64
		mended       bool
	}{"near": {100, 10, true}, "far": {1e6, 10, false}, "passing through": {100, 1e5, false}} {
		ls, v := &leases{each: make([]lease, s.Nodes)}, viewOf(s, c.offset)
		v.peers()[0].base = c.base
		ls.inherit(s, at(0), terms{grant: time.Minute, maxSlew: hardwareSlew}, nil)
		if ls.rebase(v, 0, &agreedClock{}); ls.each[1].known != c.mended || ls.each[2].known {
			t.Errorf("%s: %+v", name, ls.each)
		}
	}
}

func TestStepNeedsLeaveAQuorumAndNoPromise(t *testing.T) {
	for name, c := range map[string]struct {
		allowed, promised bool
		offset            float64
		votes             int
		steps             bool
	}{
		"all is ready": {true, false, 1e9, 2, true}, "no leave": {false, false, 1e9, 3, false}, "a promise runs": {true, true, 1e9, 3, false},
		"too few votes": {true, false, 1e9, 1, false}, "near enough to slew": {true, false, 1e7, 3, false},
	} {
		s := settingsOf(t, 4, func(cfg *Config) { cfg.StepToReference = c.allowed })
		st, v := stepper{pulsed: true}, viewOf(s, 0, 0, 0)
		for i := range c.votes {
			v.peers()[i].flags |= WantsStep
		}
		st.consider(s, at(0), v, &references{following: true, offset: c.offset}, c.promised, &stopwatch{})
		if st.steps(s, at(0), v) != c.steps {
			t.Errorf("%s: %+v", name, st)
		}
	}
}

func TestDamagedTermsNeverBecomeALease(t *testing.T) {
	s := settingsOf(t, 4, nil)
	given := terms{grant: time.Minute, maxSlew: hardwareSlew}
	ls := leasesAt(s, given)
	ls.standing = terms{grant: 1000 * time.Hour, maxSlew: 1}
	ls.renew(2, at(0), 0, &agreedClock{})
	ls.offer(s, at(0.1), given, 0)
	ls.renew(3, at(0.1), 0, &agreedClock{})
	if d := ls.obligations(s, at(5), 5e9, &agreedClock{}, Crystal.envelope(), &lock{}); d.longest > 2*time.Minute || d.maxSlew != hardwareSlew {
		t.Errorf("it owes %+v", d)
	}
}
