package verdict

import (
	"fmt"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const (
	// establishing good rounds in a row are a cluster in step, which may never
	// leave it. Garbage can produce one or two by chance.
	establishing = 3
	// confirming is how many more beats a run sees before its verdict is final.
	confirming = 10
	// restartMisses is how many beats may pass before a restarted node joins: one
	// while its links come up, and one that it only hears. A node that comes back
	// with old or corrupt link state may need one more.
	restartMisses = 2
)

// beatJudge sweeps through a run, one round of beats at a time. The members are
// the nodes of which the promises are demanded: neither faulty nor on their way back.
type beatJudge struct {
	*Trace
	r       *Result
	skew    time.Duration
	outages []Outage // all of them
	coming  []Outage // those that the sweep has not reached

	now     time.Duration // beats before this are dealt with
	away    []*absence    // nil for a member
	streak  []Skew        // good rounds in a row
	inStep  bool
	seeking Recovery // while not in step
	excused bool     // what is being recovered from is a stall
	calm    int      // rounds in step since anything last happened
}

type absence struct {
	Outage
	missed int
	back   time.Duration // its first beat with the others; 0 before that
}

func judgeBeat(t *Trace, r *Result) {
	outages := slices.DeleteFunc(t.Outages(), func(o Outage) bool { return o.Event.Action == scenario.Jump })
	j := beatJudge{
		Trace: t, r: r, skew: 2 * t.Scenario.MaxDelay, outages: outages, coming: outages,
		away: make([]*absence, len(t.Nodes)), seeking: Recovery{Cause: string(t.Scenario.Start) + " start"},
	}
	for j.now <= t.End {
		next := j.nextBeat()
		switch {
		// The lab knows an event's time only roughly, hence twice the skew.
		case len(j.coming) > 0 && j.coming[0].From <= next+2*j.skew:
			j.watchSilence(min(j.coming[0].From, next))
			j.begin(j.coming[0])
		case next+j.skew > t.End:
			j.watchSilence(min(t.End, next))
			j.finish()
			return
		default:
			j.watchSilence(next)
			j.round(next)
		}
	}
	// The run ended with too many nodes out for anything to be demanded.
	j.r.waitUnless(j.now >= forever)
	j.demandEvidence()
}

func (j *beatJudge) nextBeat() time.Duration {
	next := forever
	for node := range j.Nodes {
		if beats := j.beats(node, j.now, forever); j.away[node] == nil && len(beats) > 0 {
			next = min(next, beats[0])
		}
	}
	return next
}

func (j *beatJudge) beats(node int, from, to time.Duration) []time.Duration {
	return during(j.Nodes[node].Beats, span{from, to}, itself)
}

// begin takes a node out. One too many disturbs the whole cluster, which then
// has until the bound, counted from when few enough are faulty again.
func (j *beatJudge) begin(o Outage) {
	j.coming, j.calm = j.coming[1:], 0
	j.takeOut(o)
	out := 0
	for _, a := range j.away {
		if a != nil {
			out++
		}
	}
	if out <= j.tolerated() {
		return
	}
	j.giveUp(o.From)
	faulty := make([]spans, len(j.Nodes))
	for _, other := range j.outages {
		if other.To > other.From {
			faulty[other.Node] = union(faulty[other.Node], []span{{other.From, other.To - 1}})
		}
	}
	end := o.From
	for _, x := range crowded(faulty, j.tolerated()) {
		if x.from <= end && end <= x.to {
			end = x.to + 1
		}
	}
	j.coming = j.coming[len(during(j.coming, span{0, end}, func(o Outage) time.Duration { return o.From })):]
	clear(j.away)
	for _, other := range j.outages {
		if other.From <= end && end < other.To {
			j.takeOut(other)
		}
	}
	j.now = end
	j.seek(o.Event.String(), end, false)
}

// takeOut keeps a node away until the last of its outages ends.
func (j *beatJudge) takeOut(o Outage) {
	if before := j.away[o.Node]; before == nil || before.To <= o.To {
		j.away[o.Node] = &absence{Outage: o}
	}
}

func (j *beatJudge) seek(cause string, from time.Duration, excused bool) {
	j.inStep, j.streak, j.calm = false, nil, 0
	j.seeking, j.excused = Recovery{Cause: cause, From: from}, excused
}

// giveUp ends a search for the beat that something else cuts short.
func (j *beatJudge) giveUp(at time.Duration) {
	switch {
	case j.inStep:
	case len(j.streak) == establishing-1:
		j.establish()
	default:
		j.seeking.Took = max(0, at-j.seeking.From)
		j.r.Beat.Recoveries = append(j.r.Beat.Recoveries, j.seeking)
		if limit := j.allowed(at); j.seeking.Took > limit+establishing*j.Promise.PeriodMax {
			j.r.fail(InStep, j.seeking.From+limit, "not in step %v after the %s", limit.Round(time.Millisecond), j.seeking.Cause)
		}
	}
}

// allowed is how long the recovery in progress may take. A stall starts it anew.
func (j *beatJudge) allowed(at time.Duration) time.Duration {
	limit := j.Promise.Bound
	if own := j.limits().Recovery; own > 0 && !j.excused {
		limit = min(limit, own)
	}
	if end, ok := j.stalled(j.seeking.From, at); ok {
		limit += end - j.seeking.From
	}
	return limit
}

func (j *beatJudge) establish() {
	first := j.streak[0].At
	j.seeking.Took, j.seeking.Recovered = max(0, first-j.seeking.From), true
	j.r.Beat.Recoveries = append(j.r.Beat.Recoveries, j.seeking)
	if limit := j.allowed(first); j.seeking.Took > limit {
		j.r.fail(InStep, first, "in step %v after the %s; the limit is %v",
			j.seeking.Took.Round(time.Millisecond), j.seeking.Cause, limit.Round(time.Millisecond))
	}
	j.inStep = true
	for i := range j.streak {
		j.record(i)
	}
}

func (j *beatJudge) record(i int) {
	b, round := &j.r.Beat, j.streak[i]
	b.Rounds = append(b.Rounds, round)
	b.MaxSkew = max(b.MaxSkew, round.Skew)
	if i > 0 {
		period := round.At - j.streak[i-1].At
		b.PeriodMin, b.PeriodMax = leastSet(b.PeriodMin, period), max(b.PeriodMax, period)
	}
}

// leastSet is min for figures whose zero means none yet.
func leastSet(a, b time.Duration) time.Duration {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// watchSilence notices a beat that has not come by the given time.
func (j *beatJudge) watchSilence(at time.Duration) {
	if len(j.streak) == 0 {
		return
	}
	if last := j.streak[len(j.streak)-1].At; at-last > j.Promise.PeriodMax {
		j.breach(BeatPeriod, last+j.Promise.PeriodMax, fmt.Sprintf("no beat for %v, the longest period", j.Promise.PeriodMax.Round(time.Millisecond)))
	}
}

// breach ends a streak. It is a failure only for a cluster that was in step.
func (j *beatJudge) breach(check Check, at time.Duration, detail string) {
	if !j.inStep {
		j.streak = nil
		return
	}
	if _, ok := j.stalled(j.streak[len(j.streak)-1].At, at+j.skew); ok {
		j.r.Beat.Excused++
		j.seek(stallCause, at, true)
		return
	}
	j.r.fail(check, at, "%s", detail)
	j.seek("loss of step", at, false)
}

func (j *beatJudge) round(first time.Duration) {
	j.now = first + j.skew + 1
	last := first
	for node := range j.Nodes {
		if j.away[node] != nil {
			continue
		}
		beats := j.beats(node, first, first+j.skew)
		if len(beats) != 1 {
			j.breach(BeatSkew, first, j.describeMiss(node, first, len(beats)))
			return
		}
		last = max(last, beats[0])
	}
	if n := len(j.streak); n > 0 && first-j.streak[n-1].At < j.Promise.PeriodMin {
		j.breach(BeatPeriod, first, fmt.Sprintf("a period of %v; the least is %v", first-j.streak[n-1].At, j.Promise.PeriodMin))
	}
	j.streak = append(j.streak, Skew{At: first, Skew: last - first})
	if j.inStep {
		j.record(len(j.streak) - 1)
		j.calm++
	} else if len(j.streak) == establishing {
		j.establish()
	}
	for node, a := range j.away {
		if a != nil && a.To <= first {
			j.welcome(node, a, first, last)
		}
	}
}

func (j *beatJudge) describeMiss(node int, first time.Duration, beats int) string {
	if beats > 1 {
		return fmt.Sprintf("node %d beat %d times within 2d", node, beats)
	}
	if late := j.beats(node, first, first+j.Promise.PeriodMin/2); len(late) > 0 {
		return fmt.Sprintf("node %d beat %v after the first; 2d is %v", node, late[0]-first, j.skew)
	}
	return fmt.Sprintf("node %d did not beat with the others", node)
}

// welcome looks for a returning node's beat in a good round.
func (j *beatJudge) welcome(node int, a *absence, first, last time.Duration) {
	j.calm = 0
	fresh := a.Event.Action == scenario.Restart
	if len(j.beats(node, max(a.To, last-j.skew), first+j.skew)) == 0 {
		a.back = 0
		if _, stalled := j.stalled(first-j.Promise.PeriodMax, last); !j.inStep || stalled {
			return
		}
		allowed := restartMisses
		if !fresh {
			allowed++
		}
		if a.missed++; a.missed == allowed+1 {
			j.r.fail(Rejoin, first, "node %d has missed %d beats since the end of its %s", node, a.missed, a.Event.Action)
		}
		return
	}
	a.back = leastSet(a.back, first)
	// Until its links are sound, a node with old state may keep step by luck.
	if fresh || first >= a.To+wire.Handshake(j.Scenario.MaxDelay) {
		j.r.Beat.Rejoins = append(j.r.Beat.Rejoins, Return{Node: node, From: a.To, Took: max(0, a.back-a.To), Missed: a.missed})
		j.away[node] = nil
	}
}

func (j *beatJudge) finish() {
	j.giveUp(j.End)
	j.r.waitUnless(j.calm >= confirming)
	for _, a := range j.away {
		j.r.waitUnless(a == nil || a.To >= forever)
	}
	if !j.inStep && !j.excused && j.r.OK() {
		j.r.doubt(InStep, j.End, "the run ended %v after the %s, with the beat not yet in step; run for longer",
			j.seeking.Took.Round(time.Millisecond), j.seeking.Cause)
	}
	j.demandEvidence()
}

// demandEvidence keeps a run from passing because nothing was demanded of it.
func (j *beatJudge) demandEvidence() {
	var lost time.Duration
	for _, recovery := range j.r.Beat.Recoveries {
		if recovery.Cause == stallCause {
			lost += recovery.Took + j.Promise.PeriodMax
		}
	}
	switch {
	case !j.r.OK():
	case len(j.r.Beat.Rounds) == 0:
		j.r.doubt(Evidence, j.End, "the beat was never in step")
	case 2*lost > j.End:
		j.r.doubt(Evidence, j.End, "%d stalls of the test bed kept the beat out of step for most of the run; use a quieter machine or a larger d", j.r.Beat.Excused)
	}
}

const stallCause = "stall of the test bed"
