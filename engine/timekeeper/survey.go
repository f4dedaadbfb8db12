package timekeeper

import (
	"math"
	"slices"
)

// surveyFrames in each direction show the floors of a switch that lets one frame in twenty through.
const surveyFrames = 160

// quartiles is how many parts the slopes are cut into, to judge their spread by
// the middle two. It takes as many slopes.
const quartiles = 4

// survey keeps a young path's frames. A filter that starts among queued frames
// can settle on some that happen to line up; the survey can always tell, and
// finds the floors without assuming anything of the queues.
type survey struct {
	// Each is a frame's time in seconds after from, and its apparent delay were the clocks offset apart.
	frames [2][surveyFrames]struct{ at, delay float32 }
	count  [2]uint8
	from   int64
	offset float64
	// The clocks are known to differ by rate, give or take rateRange.
	rate, rateRange float64
}

func (s *survey) begin(at int64, offset, rate, rateRange float64) {
	s.count, s.from, s.offset, s.rate, s.rateRange = [2]uint8{}, at, offset, rate, rateRange
}

func (s *survey) valid() bool {
	return inRange(s.from) && within(s.offset, saneOffset) && within(s.rate, saneRate) && between(s.rateRange, 1, saneRate)
}

// full is when either direction is.
func (s *survey) full() bool { return max(s.count[outward], s.count[inward]) >= surveyFrames }

func (s *survey) add(d direction, at int64, delay float64) {
	if i := s.count[d]; i < surveyFrames {
		s.frames[d][i].at, s.frames[d][i].delay = float32(seconds(at-s.from)), float32(delay-d.sign()*s.offset)
		s.count[d]++
	}
}

// lowest returns the floor of one direction at the survey's start, if the clocks
// differ by this rate, and when the frame came that sets it.
func (s *survey) lowest(d direction, rate float64) (floor, at float64) {
	floor, rate = math.Inf(1), rate*d.sign()
	for _, f := range s.frames[d][:min(s.count[d], surveyFrames)] {
		if delay := float64(f.delay) - rate*float64(f.at); delay < floor {
			floor, at = delay, float64(f.at)
		}
	}
	return floor, at
}

// widest returns the rate that leaves the longest round trip. At any other, some
// frame would have been quicker than it need have been.
func (s *survey) widest() float64 {
	low, high := s.rate-s.rateRange, s.rate+s.rateRange
	const resolution = 1 // ppb: finer than a survey's few seconds can show
	for high-low > resolution {
		middle := (low + high) / 2
		_, out := s.lowest(outward, middle)
		if _, in := s.lowest(inward, middle); in > out {
			low = middle
		} else {
			high = middle
		}
	}
	return (low + high) / 2
}

// parallel returns the rate at which most of a direction's frames lie on one
// line, within width, if they do. That may be the floor, or a queue that is always as long.
func (s *survey) parallel(d direction, width float64) (rate float64, ok bool) {
	frames := s.frames[d][:min(s.count[d], surveyFrames)]
	half := len(frames) / 2
	if half < quartiles {
		return 0, false
	}
	var room [surveyFrames / 2]float64
	slopes := room[:half]
	for i := range slopes {
		a, b := frames[i], frames[i+half]
		slopes[i] = d.sign() * float64(b.delay-a.delay) / float64(b.at-a.at)
	}
	slices.Sort(slopes)
	return slopes[half/2], (slopes[half*(quartiles-1)/quartiles]-slopes[half/quartiles])*float64(frames[half].at-frames[0].at) < width
}

// spread is how one direction's frames lie above its floor.
type spread struct {
	// near of the frames are within the given width of it. The others waited for wait on average.
	frames, near, wait float64
	// third is the excess of the third quickest. Any two can be put on a line.
	third float64
}

func (s *survey) spread(d direction, rate, floor, width float64) spread {
	var sp spread
	quickest := [...]float64{math.Inf(1), math.Inf(1), math.Inf(1)}
	for _, f := range s.frames[d][:min(s.count[d], surveyFrames)] {
		excess := float64(f.delay) - d.sign()*rate*float64(f.at) - floor
		if sp.frames++; excess <= width {
			sp.near++
		} else {
			sp.wait += (excess - sp.wait) / (sp.frames - sp.near)
		}
		for i := range quickest {
			quickest[i], excess = min(quickest[i], excess), max(quickest[i], excess)
		}
	}
	sp.third = quickest[2]
	return sp
}
