package timekeeper

import "math"

// What a path's filter estimates.
const (
	offsetState = iota // the peer's free-running time less ours
	rateState          // its rate against ours
	driftState         // the change of that rate, in ppb a second
	delayState         // the one-way delay of a frame that meets no queue
	states
)

// vector has a value for each state.
type vector [states]float64

func (a *vector) dot(b *vector) float64 { return a[0]*b[0] + a[1]*b[1] + a[2]*b[2] + a[3]*b[3] }

const (
	// driftMemory is for how many seconds a drift is expected to last. Temperatures level off.
	driftMemory = 300.0
	// roundingShare is the least that a correction leaves of what it takes from a
	// variance. It is some hundreds of times the rounding error of a float64.
	roundingShare = 1e-13
)

// processNoise is the variance that the rate, the drift and the delay gain each second.
type processNoise struct{ rate, drift, delay float64 }

// kalman estimates two free-running clocks' relation, and the delay between them.
type kalman struct {
	at         int64 // on our free-running time
	origin     int64 // the offset's large part
	mean       vector
	covariance [states]vector
}

// offsetAt leaves out the origin.
func (k *kalman) offsetAt(at int64) float64 {
	dt := seconds(at - k.at)
	return k.mean[offsetState] + dt*(k.mean[rateState]+dt*k.mean[driftState]/2)
}

func (k *kalman) rateAt(at int64) float64 {
	return k.mean[rateState] + seconds(at-k.at)*k.mean[driftState]
}

func (k *kalman) deviation(state int) float64 { return math.Sqrt(k.covariance[state][state]) }

// advance moves the estimate on to a later time.
func (k *kalman) advance(at int64, noise processNoise) {
	dt := seconds(at - k.at)
	half, kept := dt*dt/2, 1/(1+dt/driftMemory)
	move := func(v *vector) {
		v[offsetState] += dt*v[rateState] + half*v[driftState]
		v[rateState] += dt * v[driftState]
		v[driftState] *= kept
	}
	k.at = at
	move(&k.mean)
	p := &k.covariance
	for i := range p {
		move(&p[i])
	}
	for j := range states {
		p[offsetState][j] += dt*p[rateState][j] + half*p[driftState][j]
		p[rateState][j] += dt * p[driftState][j]
		p[driftState][j] *= kept
	}
	p[offsetState][offsetState] += noise.rate * dt * dt * dt / 3 //nolint:mnd // the integral of t²
	p[offsetState][rateState] += noise.rate * half
	p[rateState][rateState] += noise.rate * dt
	p[driftState][driftState] += noise.drift * dt
	p[delayState][delayState] += noise.delay * dt
	for i := range states {
		for j := range i {
			p[i][j] = p[j][i]
		}
	}
}

// project returns the covariance of the states with the measurement h·state, and its variance.
func (k *kalman) project(h *vector) (gain vector, variance float64) {
	for i := range gain {
		gain[i] = k.covariance[i].dot(h)
	}
	return gain, max(gain.dot(h), 0)
}

// correct applies a measurement, given the slope and the curvature of its log
// likelihood. For Gaussian noise those are residual/variance and 1/variance.
func (k *kalman) correct(gain *vector, score, information float64) {
	for i, g := range gain {
		k.mean[i] += g * score
		for j := range gain {
			k.covariance[i][j] -= g * gain[j] * information
		}
		// Rounding must not use up the last of a variance.
		k.covariance[i][i] = max(k.covariance[i][i], roundingShare*g*g*information)
	}
}

// inflate adds to a state's variance, when it may be off by about this much more.
func (k *kalman) inflate(state int, by float64) { k.covariance[state][state] += by * by }

// inflateAlong adds to the covariance, when the states may all be off by some multiple of this.
func (k *kalman) inflateAlong(by *vector) {
	for i := range by {
		for j := range by {
			k.covariance[i][j] += by[i] * by[j]
		}
	}
}

func (k *kalman) checksum() int64 {
	return checksum(checksum(k.at, k.origin, k.mean[offsetState], k.mean[rateState]), 0, k.mean[driftState], k.mean[delayState])
}

func (k *kalman) valid() bool {
	ceiling := vector{saneDelay, saneRate, saneDrift, saneDelay} // of a deviation
	for i, row := range k.covariance {
		if !within(k.mean[i], saneOffset/saneDelay*ceiling[i]) || !between(row[i], 0, ceiling[i]*ceiling[i]) {
			return false
		}
		for j := range i {
			if !(row[j]*row[j] <= saneCorrelation*row[i]*k.covariance[j][j]+tinyVariance) {
				return false
			}
		}
	}
	return inRange(k.at)
}
