package verdict

import (
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const (
	// meetingBeats and meetingExchanges are how long clocks have to meet once the beat is back.
	meetingBeats, meetingExchanges = 3, 8
	// With a small d, three beats are over before the time layer, whose pace does
	// not follow d, has measured anything. That takes measuringExchanges, and a
	// device that loses one step and misses with the next needs stepping more.
	measuringExchanges, stepping = 20, 2 * time.Second
	// lockWithin is how long a node that can lock may take.
	lockWithin = time.Minute
	// firstLockWithin is how long a run must have given a node before it fails for never locking.
	firstLockWithin = 15 * time.Second
	// settling is the first part of a lock, which the skew figures leave out.
	settling = 10 * time.Second
	// measuring is how much of each lock after that a run sees before its verdict is final.
	measuring = 10 * time.Second
	// survivableDelay, in units of d, still lets frames count as fresh.
	survivableDelay = 16
)

// timeJudge knows what may be demanded of each clock, and when.
type timeJudge struct {
	*Trace
	r *Result
	// While a node is trusted, whatever it claims or puts out must be right. While
	// it is steady, it must also keep its lock: no step, and an edge each second.
	// It is intact, though perhaps frozen, for as long as it keeps its memory and its clock.
	intact, trusted, steady []spans
	// A node is liable for its pin while it is honest and running. While it is
	// isolated, it may be measuring too few clocks.
	liable, isolated []spans
	// upheavals are the times when too many nodes had corrupt state for anything to be trusted.
	upheavals spans
}

func judgeTime(t *Trace, r *Result) {
	j := timeJudge{Trace: t, r: r}
	j.intact, j.trusted, j.steady = j.byNode(), j.byNode(), j.byNode()
	j.liable, j.isolated = j.byNode(), j.byNode()
	j.findTrust()
	j.checkSteps()
	j.checkSamples()
	j.checkMeetings()
	j.checkRate()
	switch t.Scenario.Output {
	case timekeeper.OutputPPS:
		j.checkEachSecond()
		j.checkPins()
		j.checkSeconds()
		j.checkHoldover()
	case timekeeper.OutputBeat:
		j.checkBeatEdges()
	}
}

func (j *timeJudge) byNode() []spans { return make([]spans, len(j.Nodes)) }

func (j *timeJudge) findTrust() {
	untrusted, frozen, absent, corrupt := j.sortOutages()
	upheavals := crowded(corrupt, j.tolerated())
	if j.Scenario.Start == scenario.Scrambled {
		upheavals = union(upheavals, []span{{0, 0}})
	}
	for i, x := range upheavals {
		upheavals[i].to = j.meetingDeadline(j.beatsReturn(j.lastCorruption(x)))
	}
	j.upheavals = union(upheavals)
	j.findLiability(corrupt)

	// A node is out until it has locked again. With too many out, the rest may go quiet.
	out := j.byNode()
	for node := range j.Nodes {
		var own []span
		for _, x := range union(untrusted[node], absent[node]) {
			own = append(own, span{x.from, j.lockAfter(node, x.to)})
		}
		out[node] = union(own)
	}
	shortages := crowded(out, j.tolerated())
	j.r.Time.Outages = len(shortages)
	for i := range shortages {
		shortages[i].to += j.linksBack()
	}

	for node := range j.Nodes {
		j.intact[node] = union(untrusted[node], j.upheavals).gaps(j.End)
		j.trusted[node] = union(untrusted[node], frozen[node], j.upheavals).gaps(j.End)
		j.isolated[node] = union(absent[node], shortages)
		excused := union(untrusted[node], j.upheavals, absent[node], shortages, j.allowedSteps(node))
		for _, x := range excused.gaps(j.End) {
			j.awaitLock(node, x)
		}
		j.r.waitUnless(len(excused) == 0 || excused[len(excused)-1].to >= forever || excused[len(excused)-1].to < j.End)
	}
}

// sortOutages tells apart, for each node, the times when its word is worth
// nothing, when it cannot stop its pins, when it is honest but cannot hear the
// others, and when it may mislead them.
func (j *timeJudge) sortOutages() (untrusted, frozen, absent, corrupt []spans) {
	untrusted, frozen, absent, corrupt = j.byNode(), j.byNode(), j.byNode(), j.byNode()
	for _, o := range j.Outages() {
		add := func(to []spans, end time.Duration) { to[o.Node] = union(to[o.Node], []span{{o.From, end}}) }
		switch o.Event.Action {
		case scenario.Turn:
			add(corrupt, o.To)
			add(untrusted, o.To)
		case scenario.Kill:
			add(untrusted, o.To)
		case scenario.Restart:
			// The pins of its former life may run until the new process has stopped them.
			add(untrusted, min(j.firstLocked(o.Node, o.To)-1, o.To+2*time.Second))
		case scenario.Scramble, scenario.Jump:
			end := j.meetingDeadline(o.To + wire.Handshake(j.Scenario.MaxDelay))
			add(corrupt, end)
			add(untrusted, end)
		case scenario.Freeze:
			add(frozen, o.To+time.Second)
			add(absent, o.To+j.linksBack())
		case scenario.Delay:
			if o.Event.By > survivableDelay*j.Scenario.MaxDelay {
				add(absent, o.To+j.linksBack())
			}
		default:
			add(absent, o.To+j.linksBack())
		}
	}
	return untrusted, frozen, absent, corrupt
}

// lastCorruption is when the last fault of an upheaval ended, without the time
// that a single node would be given to recover.
func (j *timeJudge) lastCorruption(x span) time.Duration {
	last := x.from
	for _, o := range j.Outages() {
		action := o.Event.Action
		if (action == scenario.Turn || action == scenario.Scramble || action == scenario.Jump) && o.To <= x.to {
			last = max(last, o.To)
		}
	}
	if x.to >= forever {
		return forever
	}
	return last
}

// linksBack is the time for a node to hear its peers again, and to learn where it stands.
func (j *timeJudge) linksBack() time.Duration {
	return wire.Handshake(j.Scenario.MaxDelay) + 2*time.Second
}

func (j *timeJudge) beatsReturn(after time.Duration) time.Duration {
	if rounds := during(j.r.Beat.Rounds, span{after, forever}, skewTime); len(rounds) > 0 {
		return rounds[0].At
	}
	return forever
}

func (j *timeJudge) meetingDeadline(beatsReturn time.Duration) time.Duration {
	exchange := time.Second / time.Duration(j.Scenario.ExchangeRate)
	return beatsReturn + max(meetingBeats*j.Promise.PeriodMax+meetingExchanges*exchange, measuringExchanges*exchange+stepping)
}

func (j *timeJudge) firstLocked(node int, from time.Duration) time.Duration {
	for _, c := range during(j.Nodes[node].States, span{from, forever}, changeTime) {
		if c.State == timekeeper.Locked {
			return c.At
		}
	}
	return forever
}

// lockAfter is the first sign, from a time on, that a node is locked.
func (j *timeJudge) lockAfter(node int, from time.Duration) time.Duration {
	if j.Scenario.Output == timekeeper.OutputPPS {
		if edges := during(j.Nodes[node].Edges, span{from, forever}, edgeTime); len(edges) > 0 {
			return edges[0].At
		}
		return forever
	}
	// A scrambled node may be locked without ever having said so, but it claims a bound.
	for _, sample := range during(j.Samples, span{from, forever}, sampleTime) {
		if sample.Clocks[node].Bound > 0 {
			return sample.At
		}
	}
	return forever
}

// awaitLock makes a node steady from its lock to the end of a time in which nothing excuses it.
func (j *timeJudge) awaitLock(node int, x span) {
	lock := j.lockAfter(node, x.from)
	if lock <= x.to {
		j.steady[node] = append(j.steady[node], span{lock, x.to})
	}
	switch waited := min(lock, x.to) - x.from; {
	case waited > lockWithin:
		j.r.fail(Lock, x.from+lockWithin, "node %d has not locked in %v", node, lockWithin)
	case x.to == j.End && len(j.steady[node]) == 0 && waited > firstLockWithin:
		j.r.doubt(Lock, j.End, "node %d never locked", node)
	}
	j.r.waitUnless(x.to < j.End || lock+settling+measuring <= j.End)
}

// settled reports whether a node has been steady for long enough to be measured.
func (j *timeJudge) settled(node int, at time.Duration) bool {
	return slices.ContainsFunc(j.steady[node], func(x span) bool { return x.from+settling <= at && at <= x.to })
}
