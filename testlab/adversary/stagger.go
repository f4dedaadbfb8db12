package adversary

import (
	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// stagger is the spoiler's answer to quick start, which needs all correct nodes
// to be stuck at once. It lures them into runs one at a time, so that some node
// is always away. If several go together, it lets one of them finish early.
type stagger struct {
	honest
	*liar
	watches []*watch // by depth; nil where there is nothing to defeat
}

// watch is what stagger knows of one level's correct nodes.
type watch struct {
	correct []int
	lured   timebase.Local
	// By node: its last STUCK, and the PROPOSEs that it has sent since.
	stuck     []timebase.Local
	proposals []int
}

func init() { register(newStagger, "spoiler") }

func newStagger(l *liar) tactic {
	s := &stagger{liar: l, watches: make([]*watch, len(l.path))}
	for depth, level := range l.path {
		if level.Faults > 0 && (depth == 0 || !l.captured(level)) {
			n := len(l.cfg.Peers)
			s.watches[depth] = &watch{correct: l.correct(level), stuck: make([]timebase.Local, n), proposals: make([]int, n)}
		}
	}
	return s
}

func (s *stagger) Heard(now timebase.Local, from int, message []byte) {
	var m beat.Message
	level := s.decode(message, &m)
	if level == nil || s.colluders[from] || s.watches[m.Depth] == nil {
		return
	}
	switch w := s.watches[m.Depth]; m.Kind {
	case beat.KindStuck:
		w.stuck[from], w.proposals[from] = now, 0
		s.lure(now, level, w)
	case beat.KindPropose:
		w.proposals[from]++
		finishes := w.proposals[from] <= level.Rounds || from == w.firstAway(now, level)
		if finishes && w.stuck[from].Within(level.Tcons, now) {
			s.signal(level, beat.KindPropose, only(from))
		}
	}
}

// firstAway is the first node that is in a run begun by quick start.
func (w *watch) firstAway(now timebase.Local, level *beat.Level) int {
	for _, node := range w.correct {
		if w.proposals[node] > 1 && w.stuck[node].Within(level.Tcons, now) {
			return node
		}
	}
	return -1
}

func (s *stagger) lure(now timebase.Local, level *beat.Level, w *watch) {
	var stuck []int
	for _, node := range w.correct {
		if w.stuck[node].Within(level.Tstuck+s.d, now) {
			stuck = append(stuck, node)
		}
	}
	// Runs that begin less than S0+S1 apart could merge.
	if len(stuck) < len(w.correct)-level.Faults || w.lured.Within(level.S0+level.S1+2*s.d, now) {
		return
	}
	w.lured = now
	s.signal(level, beat.KindStuck, everyone)
	s.signal(level, beat.KindStart, only(stuck[0]))
}
