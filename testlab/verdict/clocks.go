package verdict

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const (
	// togetherWithin, in units of d, is the distance at which clocks agree, with the measuring error.
	togetherWithin = 22
	// steepestSlew is the most that steering adds to an oscillator's rate. Anything faster is a step.
	steepestSlew = 2000e-6
	// rateWindow is the least time over which the common rate is judged, and
	// rateSlackPPM how far it may then be outside the oscillators' range.
	rateWindow   = time.Minute
	rateSlackPPM = 1
)

// extent is the least and the greatest of some offsets.
type extent struct {
	low, high time.Duration
	count     int
}

func (e *extent) add(offset time.Duration) {
	if e.count++; e.count == 1 {
		e.low, e.high = offset, offset
	}
	e.low, e.high = min(e.low, offset), max(e.high, offset)
}

// width cannot overflow, even for clocks centuries apart.
func (e *extent) width() time.Duration {
	if width := e.high - e.low; width >= 0 {
		return width
	}
	return forever
}

func (j *timeJudge) checkSamples() {
	var bounds []time.Duration
	var claims []int
	for i, sample := range j.Samples {
		claims = claims[:0]
		for node, c := range sample.Clocks {
			if i > 0 {
				j.checkContinuity(node, j.Samples[i-1], sample)
			}
			if c.Bound > 0 && j.trusted[node].contains(sample.At) {
				claims, bounds = append(claims, node), append(bounds, c.Bound)
			}
		}
		j.checkClaims(sample, claims)
	}
	slices.Sort(bounds)
	j.r.Time.MedianBound = quantile(bounds, 0.5)
}

// checkClaims holds each pair of clocks to the larger of its two bounds: no
// node can vouch for a peer in holdover.
func (j *timeJudge) checkClaims(sample Sample, nodes []int) {
	slices.SortStableFunc(nodes, func(a, b int) int { return cmp.Compare(sample.Clocks[a].Bound, sample.Clocks[b].Bound) })
	var tighter extent
	for _, node := range nodes {
		c := sample.Clocks[node]
		tighter.add(c.Offset)
		distance := max(c.Offset-tighter.low, tighter.high-c.Offset)
		if distance > c.Bound {
			j.r.fail(HonestBound, sample.At, "node %d claimed a bound of %v, and was %v from a node that claimed no more", node, c.Bound, distance)
		}
		j.r.Time.BoundUse = max(j.r.Time.BoundUse, float64(distance)/float64(c.Bound))
	}
}

// checkContinuity finds the steps that a node did not own up to.
func (j *timeJudge) checkContinuity(node int, before, after Sample) {
	elapsed := after.At - before.At
	moved := after.Clocks[node].Offset - before.Clocks[node].Offset
	if float64(moved.Abs()) <= float64(elapsed)*(steepestSlew+j.Scenario.DriftPPM*1e-6)+float64(time.Microsecond) {
		return
	}
	if !slices.ContainsFunc(j.steady[node], func(x span) bool { return x.from <= before.At && after.At <= x.to }) {
		return
	}
	j.r.fail(NoStep, after.At, "node %d's clock moved by %v in %v while locked", node, moved, elapsed)
	if moved < -elapsed {
		j.r.fail(Backwards, after.At, "node %d's clock ran backwards while locked", node)
	}
}

// checkMeetings follows the clocks through each upheaval.
func (j *timeJudge) checkMeetings() {
	d, outages := j.Scenario.MaxDelay, j.Outages()
	for _, x := range j.upheavals {
		if x.to > j.End {
			continue
		}
		beatsReturn := x.to - j.meetingDeadline(0)
		// A node that is out at any time in the meeting cannot be expected at it.
		absent := make([]bool, len(j.Nodes))
		for _, o := range outages {
			absent[o.Node] = absent[o.Node] || o.From <= x.to && o.To > beatsReturn
		}
		var clocks extent
		readings := j.seeds(x, absent)
		met := beatsReturn
		for _, sample := range during(j.Samples, span{beatsReturn - j.Promise.PeriodMax, x.to}, sampleTime) {
			clocks = extent{}
			for node, c := range sample.Clocks {
				if !absent[node] {
					clocks.add(c.Offset)
				}
			}
			// The run that gives the first beat may still decide on garbage.
			if sample.At <= beatsReturn+time.Second && clocks.count > 0 {
				readings.add(clocks.low)
				readings.add(clocks.high)
			}
			if clocks.width() > togetherWithin*d {
				met = max(met, sample.At)
			}
		}
		j.r.Time.Together = max(j.r.Time.Together, met-beatsReturn)
		slack := 3*d + time.Duration(float64(x.to-beatsReturn)*(steepestSlew+j.Scenario.DriftPPM*1e-6))
		switch {
		case clocks.width() > togetherWithin*d:
			j.r.fail(Together, x.to, "the clocks are %v apart, three beats after the beat's return", clocks.width())
		case readings.count > 0 && len(j.Scenario.References.Holders) == 0 && (clocks.low < readings.low-slack || clocks.high > readings.high+slack):
			j.r.fail(Together, x.to, "the clocks met %v from the true time, outside their readings (%v to %v)", clocks.low, readings.low, readings.high)
		}
	}
}

// seeds is the extent of the readings that no PHC shows. Light damage to a node
// that has yet to lock can spare an agreed clock that it took from the system's.
func (j *timeJudge) seeds(upheaval span, absent []bool) extent {
	var e extent
	for node, c := range j.Scenario.Clocks.Each {
		var booted time.Duration
		for _, event := range j.Scenario.Timeline {
			switch {
			case event.At > upheaval.to || !slices.Contains(event.Nodes, node):
			case event.Action == scenario.Restart:
				booted = event.At
			case event.Action == scenario.Scramble && event.At >= upheaval.from && !absent[node] && j.firstLocked(node, booted) >= event.At:
				e.add(c.SystemOffset)
			}
		}
	}
	return e
}

// agreed is the extent of the steady clocks in a sample.
func (j *timeJudge) agreed(sample Sample) extent {
	var e extent
	for node, c := range sample.Clocks {
		if j.steady[node].contains(sample.At) {
			e.add(c.Offset)
		}
	}
	return e
}

// checkRate looks at the agreed time against the true time, in the run's last quarter.
func (j *timeJudge) checkRate() {
	from := j.End - j.End/4
	if n := len(j.upheavals); n > 0 {
		from = max(from, j.upheavals[n-1].to)
	}
	var first, last struct{ at, offset time.Duration }
	for _, sample := range during(j.Samples, span{from, j.End}, sampleTime) {
		e := j.agreed(sample)
		if e.count == 0 {
			continue
		}
		if last.at, last.offset = sample.At, e.low+(e.high-e.low)/2; first.at == 0 {
			first = last
		}
		j.r.Time.ReferenceOffset = max(j.r.Time.ReferenceOffset, e.low.Abs(), e.high.Abs())
	}
	j.checkReference(first.at != 0)
	if last.at == first.at {
		return
	}
	rate := float64(last.offset-first.offset) / float64(last.at-first.at) * 1e6
	j.r.Time.RatePPM = rate
	low, high := correctDrifts(j.Scenario)
	if last.at-first.at >= rateWindow && len(j.Scenario.References.Holders) == 0 && (rate < low-rateSlackPPM || rate > high+rateSlackPPM) {
		j.r.fail(Rate, last.at, "the agreed time runs at %+.3f ppm; the correct oscillators span %+.3f to %+.3f", rate, low, high)
	}
}

// referenceTimeout is how long a run of no fixed length waits for the cluster to reach its references.
const referenceTimeout = 10 * time.Minute

func (j *timeJudge) checkReference(measured bool) {
	limit, complain := j.limits().ReferenceOffset, j.r.fail
	if j.End < referenceTimeout {
		complain = j.r.doubt
	}
	switch {
	case limit == 0:
	case !measured:
		complain(Reference, j.End-j.End/4, "no node was locked in the run's last quarter")
	case j.r.Time.ReferenceOffset > limit:
		complain(Reference, j.End-j.End/4, "the agreed time was %v from the honest references; the limit is %v", j.r.Time.ReferenceOffset, limit)
	}
}

// correctDrifts is the range of the correct oscillators. Each node's flywheel carries
// the agreed rate on its own oscillator, so any one's swing can move either end.
func correctDrifts(s *scenario.Scenario) (low, high float64) {
	low, high, swing := math.Inf(1), math.Inf(-1), 0.0
	for node, c := range s.Clocks.Each {
		if !slices.Contains(s.Liars, node) || nextOf(s.Timeline, node, scenario.Restart) < forever {
			low, high, swing = min(low, c.DriftPPM), max(high, c.DriftPPM), max(swing, s.SwingPPM(node))
		}
	}
	return low - swing, high + swing
}

// quantile takes the nearest rank of a sorted list.
func quantile(sorted []time.Duration, q float64) time.Duration {
	if len(sorted) == 0 {
		return 0
	}
	return sorted[max(0, int(math.Ceil(q*float64(len(sorted))))-1)]
}
