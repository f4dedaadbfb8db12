package timekeeper

import "math"

// unrest learns how much two oscillators really move, from surprises that keep
// to one side. It watches a short run of frames for a sudden change, such as a
// fan's, and a long run for steady wander.
type unrest struct {
	short, long lean
	// wander is the variance that the rate gains each second, beyond that of the kinds declared.
	wander float64
	// news is the weight of the latest frames, unless they have startled the filter already.
	news float64
}

// lean sums recent evidence that the offset is off.
type lean struct{ score, information float64 }

const (
	// The runs' lengths, in frames that met no queue, and the leans, in standard
	// deviations, that are too much for chance. pooledAlarm is for the median of all paths.
	shortRun, longRun                  = 12, 64
	shortAlarm, longAlarm, pooledAlarm = 4, 2.5, 2.5
	// Each frame raises the wander by this share for each deviation beyond an alarm.
	shortRise, longRise = 0.1, 0.08
	// A shock multiplies it.
	shockRise = 4
	// calmingTime is in how many seconds of such frames it is forgotten.
	calmingTime = 8
	// nimbleness makes each filter quicker than would be best for it alone,
	// since the mean over all paths takes out some of its noise, but none of its lag.
	nimbleness = 2
	// The drift may move by these shares of the kinds' wander and of the wander found.
	calmDrift, restlessDrift = 0.005, 0.1
)

// add takes a frame of the given weight, from 0 to 1, and returns the lean in standard deviations.
func (l *lean) add(score, information, weight, run float64) float64 {
	kept := 1 - weight/run
	l.score = l.score*kept + score
	l.information = l.information*kept*kept + information
	return math.Abs(l.score) / math.Sqrt(l.information+1e-30)
}

// leaning is the short run's lean, with its sign.
func (u *unrest) leaning() float64 { return u.short.score / math.Sqrt(u.short.information+1e-30) }

// lag is about how far the estimate has trailed the last few frames.
func (u *unrest) lag() float64 { return math.Abs(u.short.score) / (2*u.short.information + 1e-12) }

// note takes a frame's evidence on the offset, and reports whether the clocks
// are moving faster than the filter. Frames come every dt seconds, and least and
// most bound the wander.
func (u *unrest) note(score, information, weight, dt, least, most float64) (alarm bool) {
	// Frequent frames must not make one brief upset count many times over.
	u.news = min(u.news/2+weight, 1)
	pace := min(32*dt, 1)
	short := u.short.add(score, information, weight, shortRun/max(pace, 1.0/16)) - shortAlarm
	long := u.long.add(score, information, weight, longRun/max(pace, 1.0/16)) - longAlarm
	rise := weight * pace * (shortRise*min(max(short, 0), 2) + longRise*min(max(long, 0), 2))
	u.wander = min((u.wander+rise*(u.wander+least))/(1+weight*dt/calmingTime), most)
	return short > 0
}

// shock is for a change too sudden to be followed.
func (u *unrest) shock(least, most float64) { u.wander = min(shockRise*(u.wander+least), most) }

// spend returns how strongly the latest frames may startle the filter, which they do once.
func (u *unrest) spend() float64 {
	strength := math.Sqrt(u.news)
	u.news = 0
	return strength
}

// agitation is what the filter is to assume, given the kinds' own wander.
func (u *unrest) agitation(least float64) (rate, drift float64) {
	rate = nimbleness*least + u.wander
	// The drift is let move at about the filter's own pace.
	return rate, (calmDrift*least + restlessDrift*u.wander) * math.Sqrt(rate/2)
}

func (u *unrest) sound() bool {
	return between(u.wander, 0, 1e9) && between(u.news, 0, 1) && within(u.short.score, 1e3) && within(u.long.score, 1e4) &&
		between(u.short.information, 0, 1e4) && between(u.long.information, 0, 1e4)
}
