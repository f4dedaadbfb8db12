package record

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"time"
)

// tolerance is how far an edge may be from the receiver's. The test is of the
// interface, not of precision: this only has to be far below what a node that
// did not follow the pulse, or took its falling edge, would show.
const tolerance = 100 * time.Microsecond

// leastSteady is how many seconds each steady span must cover to prove anything.
const leastSteady = 3

// Judge checks every edge.
func (r *Trial) Judge() (Figures, error) {
	var figures Figures
	var faults []error
	fault := func(format string, args ...any) { faults = append(faults, fmt.Errorf(format, args...)) }

	seconds := map[int64]map[int]int64{} // the time of each clock's edge, by TAI second
	var pulsed, owesStep, owesEdge [Clocks]bool
	resets := 0
	for _, n := range r.Notes {
		switch {
		case n.Kind == LiveStep:
			fault("clock %d was stepped while its output ran", n.Clock)
		case n.Kind == Reset:
			owesStep[n.Clock], owesEdge[n.Clock] = true, true
			resets++
		case n.Kind == Step:
			owesStep[n.Clock] = false
		case n.Raw > r.Exited[n.Clock]:
			fault("clock %d pulsed %v after its node had exited", n.Clock, time.Duration(n.Raw-r.Exited[n.Clock]))
		case n.Raw >= r.Owned[n.Clock]:
			second := (n.Time + CableDelay) / 1e9
			miss := time.Duration(n.Raw - r.pulseOf(second))
			if n.Time != second*1e9-CableDelay || miss.Abs() > tolerance || n.Detail != 0 {
				fault("clock %d has a wrong edge: at %d on pin %d, %v from that second's pulse", n.Clock, n.Time, n.Detail, miss)
			}
			if seconds[second] == nil {
				seconds[second] = map[int]int64{}
			}
			if _, twice := seconds[second][n.Clock]; twice {
				fault("clock %d pulsed twice in second %d", n.Clock, second)
			}
			for _, other := range seconds[second] {
				figures.Skew = max(figures.Skew, time.Duration(n.Raw-other).Abs())
			}
			seconds[second][n.Clock] = n.Raw
			if !pulsed[n.Clock] {
				figures.FirstEdges = max(figures.FirstEdges, time.Duration(n.Raw-r.Started))
			}
			pulsed[n.Clock], owesEdge[n.Clock] = true, owesStep[n.Clock]
			figures.Edges, figures.Error = figures.Edges+1, max(figures.Error, miss.Abs())
		}
	}

	if resets == 0 || slices.Contains(owesEdge[:], true) {
		fault("no clock was seen to be reset, stepped back and pulsing again")
	}
	if len(r.Steady) == 0 || r.Watched-slices.Max(r.Exited[:]) < 2e9 {
		fault("the pins were not watched for long enough")
	}
	for _, span := range r.Steady {
		first := r.PulseSecond + int64(math.Ceil(float64(span.From+int64(tolerance)-r.PulseAt)/float64(r.PulsePeriod)))
		second := first
		for ; r.pulseOf(second)+int64(tolerance) < span.To; second++ {
			if len(seconds[second]) != Clocks {
				fault("an edge is missing: %d pins pulsed in second %d", len(seconds[second]), second)
			}
		}
		if second-first < leastSteady {
			fault("the pins were not watched for long enough")
		}
	}
	return figures, errors.Join(faults...)
}

func (r Receiver) pulseOf(second int64) int64 {
	return r.PulseAt + (second-r.PulseSecond)*r.PulsePeriod
}

var kernelComplaint = regexp.MustCompile(`(?m)\] (WARNING:|BUG:|Oops|.*Tx Unit Hang|NETDEV WATCHDOG).*$`)

// JudgeKernel checks that nothing upset the kernel or a driver.
func (r *Record) JudgeKernel() error {
	if r.KernelLog == "" {
		return errors.New("the kernel's log is missing")
	}
	if complaint := kernelComplaint.FindString(r.KernelLog); complaint != "" {
		return fmt.Errorf("the kernel says %q", complaint[2:])
	}
	return nil
}

// JudgeBeats checks the run in output mode beat: at least two beats, each with
// one edge from each of so many nodes, within skew of each other.
func (r *Record) JudgeBeats(nodes int, skew time.Duration) error {
	edges := slices.DeleteFunc(slices.Clone(r.Beats), func(n Note) bool { return n.Kind != Edge })
	slices.SortFunc(edges, func(a, b Note) int { return int(a.Raw - b.Raw) })
	if len(edges) < 2*nodes || len(edges)%nodes != 0 {
		return fmt.Errorf("%d edges do not make two or more beats of %d nodes", len(edges), nodes)
	}
	for beat := range slices.Chunk(edges, nodes) {
		clocks := map[int]bool{}
		for _, edge := range beat {
			clocks[edge.Clock] = true
		}
		if spread := time.Duration(beat[nodes-1].Raw - beat[0].Raw); len(clocks) != nodes || spread > skew {
			return fmt.Errorf("a beat has edges of %d nodes, %v apart", len(clocks), spread)
		}
	}
	return nil
}
