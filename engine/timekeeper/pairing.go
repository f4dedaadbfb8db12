package timekeeper

// stampModel is what is expected of one kind of stamp.
type stampModel struct {
	// noise is the first guess at the jitter of a frame's two stamps together, in
	// ns. What is learnt of it stays between the other two.
	noise, leastNoise, mostNoise float64
	// shortestWait, in deviations of the noise, is the least mean wait that is told from it.
	shortestWait float64
	// delayWander is the variance that the shared delay gains each second, in ns².
	delayWander float64
	// mostWander bounds what is believed of the oscillators, in ppb² a second.
	mostWander float64
}

//nolint:mnd // the fields name each figure, and give its unit
var (
	// A NIC stamps in steps of a few ns, and a cable's delay hardly moves.
	hardwareStamps = stampModel{noise: 40, leastNoise: 2, mostNoise: 1000, shortestWait: 1.5, delayWander: 0.0005, mostWander: 1e7}
	// A software stamp's delay is code that runs at the speed of the moment, which
	// must not be taken for a queue, a new route or an oscillator's wander.
	softwareStamps = stampModel{noise: 400, mostNoise: 5000, leastNoise: 200, shortestWait: 20, delayWander: 3e4, mostWander: 200}
)

// pairing is what is assumed of the two ends of a path.
type pairing struct {
	stamps *stampModel
	// spacing is the seconds between two frames, in either direction.
	// oldest is by how many a frame may be older than the last one.
	spacing, oldest float64
	// rateRange bounds one oscillator's rate against the other's, and maxDrift how
	// fast that can change, in ppb a second. wander is its usual random walk, as
	// the variance gained each second.
	rateRange, maxDrift, wander float64
	// baseline is over how many seconds a rate is taken to be proven.
	baseline float64
}
