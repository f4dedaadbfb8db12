package timekeeper

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// terms is what a node promises a member that loses sight of it.
type terms struct {
	// For this long it will not step, and will keep to the rest. Zero promises nothing.
	grant time.Duration
	// maxSlew bounds its slew, and settings.maxRateChange of that the change of its rate.
	maxSlew float64
	// anchored adds that it will stay near the line that its flywheel is on.
	anchored bool
}

// covers reports whether t promises all that other does.
func (t terms) covers(other terms) bool {
	return other.grant == 0 || t.grant >= other.grant && t.maxSlew <= other.maxSlew && (t.anchored || !other.anchored)
}

// and promises what either does.
func (t terms) and(other terms) terms {
	if t.grant == 0 {
		return other
	} else if other.grant == 0 {
		return t
	}
	return terms{max(t.grant, other.grant), min(t.maxSlew, other.maxSlew), t.anchored || other.anchored}
}

// lease is the promise that one member may be relying on.
type lease struct {
	terms
	from timebase.Local
	// promised is the agreed clock as the member would extend it. It is unknown
	// after a restart that did not keep the time.
	promised line
	known    bool
	// base is the clock's rate when the promise was made.
	base     float64
	checksum int64
}

func (l *lease) computeChecksum() int64 {
	return checksum(l.promised.checksum()^int64(l.from), int64(l.grant), l.maxSlew, l.base)
}

// rates are those that keep the promise, age seconds after it was made. The
// cluster follows oscillators that may be moving the other way from ours.
func (l *lease) rates(s *settings, e *envelope, age float64) band {
	reach := l.maxSlew + age*s.maxRateChange(l.maxSlew) + 2*e.detuning(age)
	return band{l.base - reach, l.base + reach}
}

// Spans, in units of settings.stale.
const (
	// leaseOverrun is how long a member may go on taking a frame for our latest:
	// once for us to miss its frames, and once for it to miss ours.
	leaseOverrun = 2
	// releaseAge is how long a lease must have run before others' word can end it.
	// By then its member would be in holdover, and their word is newer than that.
	releaseAge = 2 * leaseOverrun
	// withdrawalLead is how much sooner than its running leases the grants of a node that
	// wants a step end. It covers leaseOverrun twice, for the old terms to stop
	// standing and for their leases to end, and one more for the frames between.
	withdrawalLead = 2*leaseOverrun + 1
)

// leases keeps the promises that this node has made. A member that is locked or
// acquiring relies on nothing but our latest frames, so each of its own renews
// its lease on today's terms. Once it is silent or in holdover, the lease runs.
type leases struct {
	each []lease
	// standing is the strictest terms of our recent frames, any of which a member
	// may have taken. offered runs from the last frame that had them.
	standing terms
	offered  stopwatch
	// flywheel is the rate in the last frame that had anchored terms.
	flywheel float64
	// checksum covers those, since damage to them would pass into leases that last.
	checksum int64
}

func (ls *leases) computeChecksum() int64 {
	return checksum(int64(ls.standing.grant), 0, ls.standing.maxSlew, ls.flywheel)
}

// offer notes the terms that our frames now carry.
func (ls *leases) offer(s *settings, now timebase.Local, t terms, flywheel float64) {
	if ls.checksum != ls.computeChecksum() {
		ls.standing = terms{}
	}
	if t.anchored {
		ls.flywheel = flywheel
	}
	if t.covers(ls.standing) || !ls.offered.recent(leaseOverrun*s.stale, now) {
		ls.standing = t
		ls.offered.start(now)
	} else {
		ls.standing = ls.standing.and(t)
	}
	ls.checksum = ls.computeChecksum()
}

// renew is for a frame from a member that is not in holdover. The clock's line
// is extended at the flywheel's rate if the terms are anchored, else at its base rate.
func (ls *leases) renew(node int, now timebase.Local, free timebase.Free, clock *agreedClock) {
	if ls.checksum != ls.computeChecksum() {
		return
	}
	rate := clock.base
	if ls.standing.anchored {
		rate = ls.flywheel
	}
	ls.set(node, lease{terms: ls.standing, from: now, promised: clock.turned(free, rate), known: true, base: clock.base})
}

func (ls *leases) set(node int, l lease) {
	l.checksum = l.computeChecksum()
	ls.each[node] = l
}

// inherit takes over what an earlier life promised every peer. promised is nil if that is lost.
func (ls *leases) inherit(s *settings, now timebase.Local, t terms, promised *line) {
	for node := range ls.each {
		if l := (lease{terms: t, from: now, known: promised != nil}); node != s.Self {
			if l.known {
				l.promised, l.base = *promised, promised.rate
			}
			ls.set(node, l)
		}
	}
}

// obligations is what the running leases add up to.
type obligations struct {
	// longest is how long the last of them has to run, and running the last that is not being renewed.
	longest, running time.Duration
	// lapsed is set if a member is out of touch, and relies on a promise that is being kept.
	lapsed bool
	// anchored is set if any of them is.
	anchored bool
	// broken is set if one relies on a promise that is not.
	broken bool
	// The promises are kept by a slew within maxSlew, by aiming at a rate within aims,
	// and by never running at one outside rates.
	maxSlew     float64
	aims, rates band
}

// obligations sums up the leases. The paths' error is added to what the terms allow, unless they are anchored.
func (ls *leases) obligations(s *settings, now timebase.Local, free timebase.Free, clock *agreedClock, e *envelope, state *lock) obligations {
	d := obligations{maxSlew: math.Inf(1), aims: everyRate(), rates: everyRate()}
	for i := range ls.each {
		l := &ls.each[i]
		// The member may have heard a later frame of ours than we did of its.
		left := l.grant + leaseOverrun*s.stale - now.Sub(l.from)
		if l.grant <= 0 || left <= 0 || l.from > now || l.checksum != l.computeChecksum() {
			l.grant = 0
			continue
		}
		d.longest, d.maxSlew, d.anchored = max(d.longest, left), min(d.maxSlew, l.maxSlew), d.anchored || l.anchored
		if !l.known {
			d.running, d.broken = max(d.running, left), true
			continue
		}
		age, ahead := seconds(now-l.from), clock.ahead(&l.promised, free)
		rates, room := l.rates(s, e, age), e.excursion(age, 1)
		allowed := 2*room + state.pathError + age*(l.maxSlew+age*s.maxRateChange(l.maxSlew)/2)
		if d.rates = d.rates.and(rates); l.from.Within(s.stale, now) {
			// An acquiring clock may move at will, but then nobody must follow it: its member may have just been cut off.
			d.broken = d.broken || state.state == Acquiring && !(within(ahead, allowed) && rates.holds(clock.base))
			continue
		}
		d.running = max(d.running, left)
		if l.anchored {
			room += e.slack/2 + e.creep*age
			allowed = min(allowed, 2*room)
			d.aims = d.aims.and(band{l.promised.rate - (room+ahead)/approachTime, l.promised.rate + (room-ahead)/approachTime})
		}
		if within(ahead, allowed) {
			d.lapsed = true
		} else {
			d.broken = true
		}
	}
	return d
}

// released reports whether nobody can be in holdover: a member that was would have
// had the promises of n−f nodes, and a correct one of those would still be bound.
func released(v view) bool { return v.flagged(Unbound) >= v.quorum }

// allReleased reports whether so many say so that every correct node will end its leases.
func allReleased(v view) bool { return v.flagged(Released) >= v.quorum }

// release ends the leases that had been running for a while when a correct node
// found nobody in holdover. They are of members that only this node cannot hear.
func (ls *leases) release(s *settings, now timebase.Local, v view) {
	if !released(v) && v.flagged(Released) <= v.faults {
		return
	}
	for i := range ls.each {
		if l := &ls.each[i]; !l.from.Within(releaseAge*s.stale, now) {
			l.grant = 0
		}
	}
}

// rebase is for a node that has lost the time that it promised, or may have. It
// takes its clock as it is for that time, where the view shows that it will do:
// towards a member whose own bound covers it, and towards every member if it is
// with more than f that claim a bound, of whom one is correct.
func (ls *leases) rebase(v view, free timebase.Free, clock *agreedClock) {
	// Being inside a bound is not enough, if the clock is only passing through.
	sameRate := func(c *candidate) bool {
		return claimsBound(c) && math.Abs(c.base-clock.base)+2*c.rateNoise <= c.terms.maxSlew/2
	}
	// The clock is to be within half of the member's radius.
	covered := func(c *candidate) bool {
		return sameRate(c) && math.Abs(c.offset) <= c.bound/(2*radiiPerBound) && distanceOf(c) <= c.bound
	}
	with := func(c *candidate) bool { return covered(c) || sameRate(c) && math.Abs(c.offset) <= c.error }
	adopt := func(node int) {
		if l := ls.each[node]; l.checksum == l.computeChecksum() {
			// The rate is too rough for an anchored promise.
			l.promised, l.base, l.known, l.anchored = clock.turned(free, clock.base), clock.base, true, false
			ls.set(node, l)
		}
	}
	if v.count(with) > v.faults {
		for node := range ls.each {
			if !ls.each[node].known {
				adopt(node)
			}
		}
	}
	for i := range v.peers() {
		if c := &v.peers()[i]; covered(c) {
			adopt(c.node)
		}
	}
}
