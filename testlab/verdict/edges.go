package verdict

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// edgeSlack covers a second that drift has stretched, and a last edge that the lab has not yet collected.
const edgeSlack = 100 * time.Millisecond

// checkEachSecond looks at each steady node's edges by themselves.
func (j *timeJudge) checkEachSecond() {
	for node, n := range j.Nodes {
		for _, x := range j.steady[node] {
			edges := during(n.Edges, x, edgeTime)
			for i, edge := range edges[1:] {
				switch gap, counted := edge.At-edges[i].At, time.Duration(edge.Clock-edges[i].Clock); {
				case gap < time.Second-edgeSlack:
					j.r.fail(ExtraEdge, edge.At, "node %d put out two edges %v apart", node, gap)
				case gap > time.Second+edgeSlack:
					j.r.fail(MissingEdge, edges[i].At+time.Second, "node %d put out no edge for %v", node, gap.Round(time.Millisecond))
				case counted <= 0:
					j.r.fail(Backwards, edge.At, "node %d marked a second that it had passed", node)
				case counted != time.Second:
					j.r.fail(WrongEdge, edge.At, "node %d counted %v between two edges", node, counted)
				}
			}
			if last := edges[len(edges)-1].At; x.to-last > time.Second+edgeSlack {
				j.r.fail(MissingEdge, last+time.Second, "node %d stopped putting out edges", node)
			}
		}
	}
}

type nodeEdge struct {
	Edge
	node int
}

// checkSeconds compares the trusted nodes' edges, second by second.
func (j *timeJudge) checkSeconds() {
	var edges []nodeEdge
	for node, n := range j.Nodes {
		for _, x := range j.trusted[node] {
			for _, edge := range during(n.Edges, x, edgeTime) {
				edges = append(edges, nodeEdge{edge, node})
			}
		}
	}
	slices.SortFunc(edges, func(a, b nodeEdge) int { return cmp.Compare(a.At, b.At) })
	for len(edges) > 0 {
		size := 1
		for size < len(edges) && edges[size].At-edges[0].At <= time.Second/2 {
			size++
		}
		j.checkSecond(edges[:size])
		edges = edges[size:]
	}
	t := &j.r.Time
	t.SkewRMS, t.SkewP99, t.SkewMax = skewFigures(skewsOf(t.Seconds))
	j.findFirstEdge()
	j.checkPrecision()
}

func (j *timeJudge) checkSecond(edges []nodeEdge) {
	first := edges[0]
	var settled extent
	for _, e := range edges {
		switch {
		case e.Clock%timebase.PHC(time.Second) != 0:
			j.r.fail(WrongEdge, e.At, "node %d put out an edge off its own second", e.node)
		case e.Clock != first.Clock:
			j.r.fail(WrongEdge, e.At, "nodes %d and %d marked seconds %v apart", first.node, e.node, time.Duration(e.Clock-first.Clock))
		case j.Limit > 0 && e.At-first.At > j.Limit:
			j.r.fail(WrongEdge, e.At, "node %d's edge came %v after node %d's; the error limit is %v", e.node, e.At-first.At, first.node, j.Limit)
		}
		if j.settled(e.node, e.At) {
			settled.add(e.At)
		}
	}
	if settled.count >= min(2, len(j.Nodes)-len(j.Scenario.Liars)) && settled.count > 0 {
		j.r.Time.Seconds = append(j.r.Time.Seconds, Skew{At: settled.low, Skew: settled.width()})
	}
}

func skewsOf(seconds []Skew) []time.Duration {
	skews := make([]time.Duration, len(seconds))
	for i, s := range seconds {
		skews[i] = s.Skew
	}
	return skews
}

// skewFigures sorts its argument.
func skewFigures(skews []time.Duration) (rms, p99, worst time.Duration) {
	if len(skews) == 0 {
		return 0, 0, 0
	}
	slices.Sort(skews)
	var squares float64
	for _, skew := range skews {
		squares += float64(skew) * float64(skew)
	}
	return time.Duration(math.Round(math.Sqrt(squares / float64(len(skews))))), quantile(skews, 0.99), quantile(skews, 1)
}

func (j *timeJudge) findFirstEdge() {
	var last time.Duration
	for node, steady := range j.steady {
		switch {
		case slices.Contains(j.Scenario.Liars, node):
		case len(steady) == 0:
			return
		default:
			last = max(last, steady[0].from)
		}
	}
	j.r.Time.FirstEdge = last
}

func (j *timeJudge) checkPrecision() {
	limits, t := j.limits(), &j.r.Time
	if limit := limits.FirstEdge; limit > 0 && j.End >= limit && (t.FirstEdge == 0 || t.FirstEdge > limit) {
		j.r.fail(Lock, limit, "not every correct node had put out an edge after %v", limit)
	}
	for _, figure := range []struct {
		name         string
		value, limit time.Duration
	}{{"RMS", t.SkewRMS, limits.SkewRMS}, {"p99", t.SkewP99, limits.SkewP99}, {"greatest", t.SkewMax, limits.SkewMax}} {
		switch {
		case figure.limit == 0:
		case len(t.Seconds) == 0 && j.r.OK():
			j.r.doubt(Evidence, j.End, "the run ended before the skew could be measured; run for longer")
		case figure.value > figure.limit:
			j.r.fail(Precision, j.End, "the %s skew is %v; the limit is %v", figure.name, figure.value, figure.limit)
		}
	}
}

// checkBeatEdges demands one edge after each beat, always by the same lead.
func (j *timeJudge) checkBeatEdges() {
	var leads extent
	for node, n := range j.Nodes {
		for _, x := range j.steady[node] {
			beats := during(n.Beats, x, itself)
			for i := 1; i < len(beats); i++ {
				if _, stalled := j.stalled(beats[i-1], beats[i]); stalled || beats[i]-beats[i-1] < j.Promise.PeriodMin {
					continue
				}
				edges := during(n.Edges, span{beats[i-1], beats[i] - 1}, edgeTime)
				if len(edges) != 1 {
					j.r.fail(BeatEdge, beats[i-1], "node %d put out %d edges after one beat", node, len(edges))
					continue
				}
				if leads.add(edges[0].At - beats[i-1]); leads.width() > j.Scenario.MaxDelay/2 {
					j.r.fail(BeatEdge, edges[0].At, "edges follow their beats by anything from %v to %v", leads.low, leads.high)
				}
			}
		}
	}
}
