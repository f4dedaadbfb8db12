package timekeeper

import (
	"math"
	"slices"
)

// view is our own clock, followed by every peer's with a fresh estimate. It
// selects among them so that f liars can choose nothing that a correct clock
// does not vouch for.
type view struct {
	clocks         []candidate
	faults, quorum int
	scratch        []float64 // with room for every node
}

func (v view) own() *candidate    { return &v.clocks[0] }
func (v view) peers() []candidate { return v.clocks[1:] }
func (v view) quorate() bool      { return len(v.clocks) >= v.quorum }

func (v view) count(test func(*candidate) bool) (n int) {
	for i := range v.clocks {
		if test(&v.clocks[i]) {
			n++
		}
	}
	return n
}

// flagged counts the clocks whose frames have a flag.
func (v view) flagged(flag Flags) int {
	return v.count(func(c *candidate) bool { return c.flags&flag != 0 })
}

// without drops the peers that have a flag. It reorders those of v.
func (v view) without(flag Flags) view {
	for i := len(v.clocks) - 1; i > 0; i-- {
		if last := len(v.clocks) - 1; v.clocks[i].flags&flag != 0 {
			v.clocks[i], v.clocks[last] = v.clocks[last], v.clocks[i]
			v.clocks = v.clocks[:last]
		}
	}
	return v
}

// beyond counts the clocks that are proven to be further than distance from ours.
func (v view) beyond(distance float64) int {
	return v.count(func(c *candidate) bool { return math.Abs(c.offset)-c.error > distance })
}

// sorted returns one value of each candidate, in order. The next call overwrites it.
func (v view) sorted(value func(*candidate) float64) []float64 {
	values := v.scratch[:len(v.clocks)]
	for i := range v.clocks {
		values[i] = value(&v.clocks[i])
	}
	slices.Sort(values)
	return values
}

// The rest needs a quorum.

// trimmed drops the f lowest and f highest values, and returns the ends of the
// rest: both lie between correct values.
func (v view) trimmed(value func(*candidate) float64) (low, high float64) {
	values := v.sorted(value)
	return values[v.faults], values[len(values)-1-v.faults]
}

// trimmedAmongAll is for a value that an absent member may have had anywhere. Each
// of those takes the place of one that is dropped, at either end.
func (v view) trimmedAmongAll(value func(*candidate) float64) band {
	values := v.sorted(value)
	return band{values[len(values)-v.quorum], values[v.quorum-1]}
}

func (v view) midpoint(value func(*candidate) float64) float64 {
	low, high := v.trimmed(value)
	return (low + high) / 2
}

// ofQuorum is the least value that n−f nodes stay within, which no liar can
// raise above the correct nodes' largest.
func (v view) ofQuorum(value func(*candidate) float64) float64 { return v.sorted(value)[v.quorum-1] }

// tolerance is how far, in standard deviations, a value may lie outside the
// trimmed range and still count in full, where there is one liar. More would
// push harder, and are given less. So are software stamps, whose noise is often
// less than it is taken to be.
const tolerance, softwareTolerance = 2.5, 0.75

// mean is a weighted mean that stays within the noise of the midpoint, and so
// halves any real distance as that does. When every node steers to the mean of
// its offsets, the errors of the single paths average out around the loops,
// though nobody reports on any path but its own.
func (v view) mean(value, noise func(*candidate) float64) float64 {
	// A liar can make its own path seem as good or as bad as it likes.
	noises := v.sorted(noise)
	least, most := noises[min(v.faults+1, len(noises)-1)]+tinyDeviation, noises[v.quorum-1]
	low, high := v.trimmed(value)
	deviations := softwareTolerance
	if v.own().flags&Hardware != 0 {
		deviations = tolerance / float64(max(v.faults, 1))
	}
	var sum, weights float64
	for i := range v.clocks {
		c := &v.clocks[i]
		deviation := max(noise(c), least)
		x, reach := value(c), deviations*min(deviation, most)
		kept := min(max(x, low-reach), high+reach)
		weight := 1 / (deviation * deviation)
		sum, weights = sum+weight*kept, weights+weight
	}
	middle := (low + high) / 2
	return middle + clamp(sum/weights-middle, 2*deviations*most)
}
