package timekeeper

const (
	// leastRateVariance, in ppb², keeps rounding from using up the last of a variance.
	leastRateVariance = 1e-6
	// jumpDeviation, in ns, is how far an offset is taken to be off after a jump: so
	// far above any stamp's noise that the next measurement decides.
	jumpDeviation = 10 * millisecond
)

// filter is a Kalman filter for the offset between two free-running clocks
// whose relative frequency walks at random.
type filter struct {
	at     int64 // on the clock that the offset is counted from
	origin int64 // the offset's large part
	offset float64
	rate   float64

	offsetVariance, covariance, rateVariance float64
}

func newFilter(at, offset int64, variance, rateRange float64) filter {
	return filter{at: at, origin: offset, offsetVariance: variance, rateVariance: rateRange * rateRange}
}

// offsetAt leaves out the origin.
func (f *filter) offsetAt(at int64) float64 { return f.offset + f.rate*seconds(at-f.at) }

// varianceAfter is the offset's variance dt seconds on. Wander is the variance
// that the rate gains each second.
func (f *filter) varianceAfter(dt, wander float64) float64 {
	return f.offsetVariance + dt*(2*f.covariance+dt*(f.rateVariance+dt*wander/3))
}

func (f *filter) advance(at int64, wander float64) {
	dt := seconds(at - f.at)
	f.at = at
	f.offset += f.rate * dt
	f.offsetVariance = f.varianceAfter(dt, wander)
	f.covariance += dt * (f.rateVariance + dt*wander/2)
	f.rateVariance += dt * wander
}

// correct takes a measurement's residual: how far it lay above the offset.
func (f *filter) correct(residual, variance float64) {
	weight := 1 / (f.offsetVariance + variance)
	f.offset += f.offsetVariance * weight * residual
	f.rate += f.covariance * weight * residual
	f.rateVariance = max(f.rateVariance-f.covariance*f.covariance*weight, leastRateVariance)
	f.covariance *= variance * weight
	f.offsetVariance *= variance * weight
}

// forgetOffset keeps only the rate, for when a clock may have jumped.
func (f *filter) forgetOffset() {
	f.offsetVariance += jumpDeviation * jumpDeviation
	f.covariance = 0
}

func (f *filter) checksum() int64 { return checksum(f.at, f.origin, f.offset, f.rate) }

func (f *filter) valid() bool {
	return inRange(f.at) && within(f.offset, saneOffset) && within(f.rate, saneRate) &&
		between(f.offsetVariance, saneVariance, saneDelay*saneDelay) && between(f.rateVariance, saneVariance, saneRate*saneRate) &&
		f.covariance*f.covariance <= saneCorrelation*f.offsetVariance*f.rateVariance
}
