package timekeeper

// floor follows the quickest frames of one direction, to tell a new route from
// load. Load spreads the delays and lets a frame through now and then. A new
// route lets none through, and gathers the quickest at a new level.
type floor struct {
	// lift is how far the floor stands above the delay that both directions share.
	// lifted counts the frames that it was learnt from.
	lift, lifted float64
	// gap counts the frames since one was on the floor, and usualGap is its recent peak.
	gap, usualGap float64
	// above is the quickest of those, first met sinceAbove frames ago. below is the frames that came under the
	// floor, the last of them sinceBelow frames ago, and sunk of them since one was on it.
	above, below                 level
	sinceAbove, sinceBelow, sunk float64
	// last is the excess of the latest frame above the floor.
	last float64
	// attested counts the frames on the floor since the shared delay last moved.
	attested float64
}

// level is where some frames gather, as their excess over the floor.
type level struct{ excess, crowd float64 }

const (
	// A floor rises after leastGap frames or gapFactor usual gaps without a frame
	// on it, if risingCrowd of them are at one level.
	leastGap, gapFactor, risingCrowd = 24, 4, 6
	// fallingCrowd frames below the floor, each within belowMemory frames of the
	// last, cannot all be bad stamps.
	fallingCrowd, belowMemory = 3, 128
	// gapMemory is over how many frames a long gap is forgotten.
	gapMemory = 2048
	// wellAttested frames make a floor known.
	wellAttested = 8
	// liftMemory is how many frames a lift is averaged over before it is held.
	liftMemory = 16
)

func (l *level) join(excess float64) {
	l.crowd = min(l.crowd+1, gapMemory)
	l.excess += (excess - l.excess) / l.crowd
}

// met notes a frame on the floor.
func (f *floor) met() {
	f.usualGap = max(f.usualGap*(1-min((f.gap+1)/gapMemory, 1)), f.gap)
	f.gap, f.sunk, f.above = 0, 0, level{}
	f.attested = min(f.attested+1, wellAttested)
	f.sinceBelow = min(f.sinceBelow+1, belowMemory)
}

// over notes a frame above the floor, and reports whether the floor has risen.
// Frames within width of each other are at one level.
func (f *floor) over(excess, width float64) bool {
	f.gap, f.last = min(f.gap+1, gapMemory), excess
	patience := min(max(leastGap, gapFactor*f.usualGap), gapMemory/2)
	// A level that gathers nothing was a straggler, perhaps from the old route.
	if f.sinceAbove++; excess < f.above.excess-width || f.sinceAbove > patience && f.above.crowd < risingCrowd/2 {
		f.above = level{}
	}
	if f.sinceAbove = min(f.sinceAbove, gapMemory); f.above.crowd == 0 {
		f.sinceAbove = 0
	}
	if f.above.crowd == 0 || excess <= f.above.excess+width {
		f.above.join(excess)
	}
	return f.above.crowd >= risingCrowd && f.gap >= patience
}

// under notes a frame below the floor, and reports whether the floor has fallen.
// One frame is enough to undo a rise.
func (f *floor) under(excess, width float64) bool {
	if f.sinceBelow >= belowMemory || !within(excess-f.below.excess, width) {
		f.below = level{}
	}
	f.below.join(excess)
	f.sinceBelow, f.sunk = 0, min(f.sunk+1, fallingCrowd)
	return f.below.crowd >= fallingCrowd || f.lift > 0 && f.lift+excess > -width
}

// rose reports whether the latest frames were all about this much too slow, or on their way to that.
func (f *floor) rose(by, width float64) bool {
	return f.gap >= 2 && f.above.excess <= 1.5*by+width && f.last >= by/2-width
}

// move puts the floor at a new level. One that comes back to where it started
// was never gone: it was load, and that much of a gap is to be expected again.
func (f *floor) move(to level, width float64) {
	f.lift, f.lifted = f.lift+to.excess, min(to.crowd, liftMemory)
	if within(f.lift, width) {
		f.lift, f.usualGap = 0, min(max(2*f.usualGap, leastGap), gapMemory/gapFactor)
	}
	f.gap, f.sunk, f.above, f.below = 0, 0, level{}, level{}
}

// settling reports whether frames still serve to find the lift, and not the offset.
func (f *floor) settling() bool { return f.lift != 0 && f.lifted < liftMemory }

func (f *floor) settle(excess float64) {
	f.lifted++
	f.lift += excess / f.lifted
}

func (f *floor) sound() bool {
	for _, count := range [...]float64{f.lifted, f.gap, f.usualGap, f.above.crowd, f.below.crowd, f.sinceAbove, f.sinceBelow, f.sunk, f.attested} {
		if !between(count, 0, gapMemory) {
			return false
		}
	}
	return within(f.lift, 1e12) && within(f.above.excess, 1e13) && within(f.below.excess, 1e13)
}
