package timekeeper

// The ceilings by which a damaged number is told from a real one. Each is far
// above what working clocks give, so that none is met by chance, and low enough
// that sums and squares stay finite. What passes them is flushed out by later
// measurements, so their exact values matter little.

// Offsets and delays, in ns.
const (
	// saneTransit, 100 s, is for how far one frame's delay is from what was expected.
	saneTransit = 1e11
	// saneDelay is for what is learnt from such frames, and saneExcess for a
	// difference of those. Each leaves room for sums of the one before.
	saneDelay, saneExcess = 10 * saneTransit, 100 * saneTransit
	// saneRadius, 11 days, is for the distance that a lock rests on.
	saneRadius = 1e15
	// saneOffset, 115 days, is for what an offset has gained since its origin was taken.
	saneOffset = 1e16
	// saneNumber is for what may be as large as the difference of any two times.
	saneNumber = 1e20
)

// Rates, in ppb.
const (
	// saneSlew, 1%, is for an agreed clock's slew, and per second for the change of its rate.
	saneSlew = 1e7
	// saneRate, 10%, is for one oscillator against another.
	saneRate = 1e8
	// wholeRate is that of time itself: a clock that loses so much stands still.
	wholeRate = 1 / ppb
	// saneFrequency is for a PHC's adjustment. It keeps a line well clear of standing still.
	saneFrequency = wholeRate / 2
	// saneRateBound is for a bound on a rate's error, which may be a sum of several wholeRates.
	saneRateBound = 10 * wholeRate
)

const (
	// saneDrift, in ppb a second, is thousands of times what heat does to a crystal.
	saneDrift = 1e6
	// saneWander, in ppb² a second, is a hundred times the most that a path believes.
	saneWander = 1e9
	// saneAge, in seconds, is above the longest learning time of a flywheel.
	saneAge = 1e5
	// saneShortRun and saneLongRun are for the sums of a run's scores, in 1/ns, and the
	// second also for its information, in 1/ns². One frame adds about 1 at most.
	saneShortRun, saneLongRun = 1e3, 1e4
	// saneVariance, in ns² or ppb², is the least: a filter that is certain learns nothing.
	saneVariance = 1e-9
	// saneCorrelation is for the square of a correlation, which only rounding takes above 1.
	saneCorrelation = 1.01
)
