package timekeeper

// floor follows the quickest frames of one direction, to tell a new route from
// load. Load spreads the delays and lets a frame through now and then. A new
// route lets none through, and gathers the quickest at a new level.
type floor struct {
	// shift is how far the floor stands above the delay that both directions share.
	// shiftFrames counts the frames that it was learnt from.
	shift, shiftFrames float64
	// gap counts the frames since one was on the floor, and usualGap is its recent peak.
	gap, usualGap float64
	// above is the quickest of those, first met sinceAbove frames ago. below is the frames that came under the
	// floor, the last of them sinceBelow frames ago, and belowRun of them since one was on it.
	above, below                     level
	sinceAbove, sinceBelow, belowRun float64
	// last is the excess of the latest frame above the floor.
	last float64
	// confirmed counts the frames on the floor since the shared delay last moved.
	confirmed float64
}

// level is where some frames gather, as their excess over the floor.
type level struct{ excess, count float64 }

const (
	// A floor rises after leastGap frames or gapFactor usual gaps without a frame
	// on it, if risingCount of them are at one level. Less would follow a new route
	// sooner, and take load for one more often.
	leastGap, gapFactor, risingCount = 24, 4, 6
	// fallingCount frames below the floor, each within belowMemory frames of the
	// last, cannot all be bad stamps.
	fallingCount, belowMemory = 3, 128
	// gapMemory is over how many frames a long gap is forgotten: two minutes at the
	// usual rate, so that one burst of load is remembered at the next.
	gapMemory = 2048
	// confirmingFrames on a floor make it known. Fewer may be queued ones that happen to line up.
	confirmingFrames = 8
	// shiftMemory is how many frames a shift is averaged over before it is held.
	// That leaves a quarter of the noise, and keeps them from the offset for only a second.
	shiftMemory = 16
	// riseOvershoot is how many times a fall in one direction the other's rise may
	// be, and still be the same move of the clocks: they go on moving between frames.
	riseOvershoot = 1.5
)

func (l *level) join(excess float64) {
	l.count = min(l.count+1, gapMemory)
	l.excess += (excess - l.excess) / l.count
}

// hit notes a frame on the floor.
func (f *floor) hit() {
	f.usualGap = max(f.usualGap*(1-min((f.gap+1)/gapMemory, 1)), f.gap)
	f.gap, f.belowRun, f.above = 0, 0, level{}
	f.confirmed = min(f.confirmed+1, confirmingFrames)
	f.sinceBelow = min(f.sinceBelow+1, belowMemory)
}

// over notes a frame above the floor, and reports whether the floor has risen.
// Frames within width of each other are at one level.
func (f *floor) over(excess, width float64) bool {
	f.gap, f.last = min(f.gap+1, gapMemory), excess
	patience := min(max(leastGap, gapFactor*f.usualGap), gapMemory/2)
	// A level that gathers nothing was a straggler, perhaps from the old route.
	if f.sinceAbove++; excess < f.above.excess-width || f.sinceAbove > patience && f.above.count < risingCount/2 {
		f.above = level{}
	}
	if f.sinceAbove = min(f.sinceAbove, gapMemory); f.above.count == 0 {
		f.sinceAbove = 0
	}
	if f.above.count == 0 || excess <= f.above.excess+width {
		f.above.join(excess)
	}
	return f.above.count >= risingCount && f.gap >= patience
}

// under notes a frame below the floor, and reports whether the floor has fallen.
// One frame is enough to undo a rise.
func (f *floor) under(excess, width float64) bool {
	if f.sinceBelow >= belowMemory || !within(excess-f.below.excess, width) {
		f.below = level{}
	}
	f.below.join(excess)
	f.sinceBelow, f.belowRun = 0, min(f.belowRun+1, fallingCount)
	return f.below.count >= fallingCount || f.shift > 0 && f.shift+excess > -width
}

// rose reports whether the latest frames were all about this much too slow, or on their way to that.
func (f *floor) rose(by, width float64) bool {
	return f.gap >= 2 && f.above.excess <= riseOvershoot*by+width && f.last >= by/2-width
}

// move puts the floor at a new level. One that comes back to where it started
// was never gone: it was load, and that much of a gap is to be expected again.
func (f *floor) move(to level, width float64) {
	f.shift, f.shiftFrames = f.shift+to.excess, min(to.count, shiftMemory)
	if within(f.shift, width) {
		f.shift, f.usualGap = 0, min(max(2*f.usualGap, leastGap), gapMemory/gapFactor)
	}
	f.gap, f.belowRun, f.above, f.below = 0, 0, level{}, level{}
}

// settling reports whether frames still serve to find the floor's shift, and not the offset.
func (f *floor) settling() bool { return f.shift != 0 && f.shiftFrames < shiftMemory }

func (f *floor) settle(excess float64) {
	f.shiftFrames++
	f.shift += excess / f.shiftFrames
}

func (f *floor) valid() bool {
	for _, count := range [...]float64{f.shiftFrames, f.gap, f.usualGap, f.above.count, f.below.count, f.sinceAbove, f.sinceBelow, f.belowRun, f.confirmed} {
		if !between(count, 0, gapMemory) {
			return false
		}
	}
	return within(f.shift, saneDelay) && within(f.above.excess, saneExcess) && within(f.below.excess, saneExcess)
}
