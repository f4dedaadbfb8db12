package beat

import (
	"slices"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// solo is node 1 of four, with the test playing the other three.
type solo struct {
	*cluster
	in *instance
}

func newSolo(t *testing.T, p Params) solo {
	p.Nodes, p.Faults = 4, 1
	c := newCluster(t, p, 1)
	c.members[0].node, c.members[2].node, c.members[3].node = nil, nil, nil
	// Nothing is ever delivered, so what the node said stays to be read.
	c.delay = time.Hour
	return solo{c, c.members[1].node.instances[0]}
}

func (s solo) hears(kind Kind, senders ...int) {
	for _, from := range senders {
		s.members[1].node.Receive(s.now, from, []byte{byte(kind), 0})
		s.advance(s.members[1])
	}
}

// said counts the broadcasts of a kind so far.
func (s solo) said(kind Kind) int {
	return len(slices.DeleteFunc(slices.Clone(s.flying), func(l letter) bool { return l.to != 0 || l.message[0] != byte(kind) }))
}

// blockPulses gives a go from a block, or else a fail, and reports whether a resync pulse came of it.
func (s solo) blockPulses(h int, passes bool) bool {
	s.in.aux.armed = false
	if s.hears(KindVote0+Kind(h), 2, 3); passes {
		s.hears(KindVote0+Kind(h), 0)
	}
	s.run(s.in.level.Tvote + 1)
	return s.in.aux.armed
}

func TestOneWaitCarriesANodeFromRunToInput1(t *testing.T) {
	s := newSolo(t, Params{NoQuickStart: true})
	s.hears(KindWait, 0, 2)
	s.in.main.state, s.in.main.timer.end = mainWait, s.now.Add(d)
	s.in.enterRun(s.now, true)
	if s.hears(KindWait, 3); s.in.aux.state != auxInput1 || s.in.main.state != mainRecover {
		t.Errorf("in %v and %v", s.in.main.state, s.in.aux.state)
	}
}

func TestOneSenderCountsOnce(t *testing.T) {
	s := newSolo(t, Params{NoQuickStart: true})
	if s.hears(KindWait, 3, 3, 3); s.in.aux.state != auxListen {
		t.Errorf("one node's WAITs led to %v", s.in.aux.state)
	}
}

func TestLateWaitRestartsT2(t *testing.T) {
	s := newSolo(t, Params{NoQuickStart: true})
	s.hears(KindWait, 0, 2, 3)
	s.run(s.in.level.Tlisten)
	if s.hears(KindWait, 3); s.in.aux.timer.end != s.now.Add(s.in.level.T2) {
		t.Error("a WAIT at the end of the window did not restart T2")
	}
	s.run(1)
	if s.hears(KindWait, 3); s.in.aux.timer.end == s.now.Add(s.in.level.T2) {
		t.Error("a WAIT after the window restarted T2")
	}
}

func TestLastNodeToPulseRemembersTheFirst(t *testing.T) {
	s := newSolo(t, Params{NoQuickStart: true})
	s.hears(KindPulse, 0, 2)
	s.run(2 * d)
	s.in.output(s.now, true)
	s.members[1].node.next = s.now
	s.advance(s.members[1])
	if s.run(4 * d); s.said(KindWait) != 1 {
		t.Errorf("in %v after a skew of 2d", s.in.main.state)
	}
}

func TestAQuorumHasANarrowerWindowThanG4(t *testing.T) {
	for late, want := range []auxState{auxInput1, auxInput0} {
		s := newSolo(t, Params{NoQuickStart: true})
		s.hears(KindWait, 0)
		s.run(s.in.level.Tquorum + time.Duration(late))
		s.hears(KindWait, 2, 3)
		if s.run(s.in.level.Tlisten + 1); s.in.aux.state != want {
			t.Errorf("in %v, want %v", s.in.aux.state, want)
		}
	}
}

// PULSEs can make a quorum here while a correct node is left out. WAITs cannot.
func TestInStepTakesAQuorumOfWaits(t *testing.T) {
	for _, senders := range [][]int{{}, {0}, {0, 2}} {
		s := newSolo(t, Params{NoQuickStart: true})
		s.in.output(s.now, true)
		s.hears(KindPulse, 0, 2, 3)
		s.run(s.in.level.T1 + 1)
		s.hears(KindWait, senders...)
		if s.run(10 * d); s.in.main.state != mainWait || s.in.inStep(s.now) != (len(senders) == 2) {
			t.Errorf("with WAITs from %v: in %v, and in step is %v", senders, s.in.main.state, s.in.inStep(s.now))
		}
	}
}

func TestAGoCountsOnlyAfterTminOfSilence(t *testing.T) {
	for h := range 2 {
		s := newSolo(t, Params{NoQuickStart: true})
		tmin := s.in.level.Blocks[h].Tmin
		for i, step := range []struct {
			wait           time.Duration
			passes, counts bool
		}{
			{tmin / 2, true, false}, {tmin, true, true}, {tmin * 3 / 4, true, false}, {tmin * 3 / 4, true, false},
			{tmin, false, false}, {tmin / 2, true, false}, {tmin, true, true}, {10 * tmin, true, true},
		} {
			if s.run(step.wait); s.blockPulses(h, step.passes) != step.counts {
				t.Errorf("block %d, signal %d: a resync pulse should be %v", h, i, step.counts)
			}
		}
	}
}

func TestOnlyAResyncPulseOfBlock1MutesBlock0(t *testing.T) {
	s := newSolo(t, Params{NoQuickStart: true})
	l := s.in.level
	s.run(l.Blocks[1].Tmin)
	if !s.blockPulses(0, true) || !s.blockPulses(1, true) {
		t.Fatal("block 0 kept block 1 out")
	}
	if s.run(l.Tmute - l.Tvote - d); s.blockPulses(0, true) {
		t.Error("block 0 spoiled the window of block 1")
	}
	if s.run(l.Blocks[0].Tmin); s.blockPulses(1, true) || !s.blockPulses(0, true) {
		t.Error("an early go of block 1 counted, or muted block 0")
	}
}

func TestVoterThatPassedStillVotes(t *testing.T) {
	s := newSolo(t, Params{NoQuickStart: true})
	s.hears(KindVote1, 0, 2, 3)
	if s.said(KindVote1) != 0 || !s.in.voters[1].passed {
		t.Fatal("votes alone must pass, and cause no vote")
	}
	if s.hears(KindBlock, 2, 3, 2); s.said(KindVote1) != 1 {
		t.Errorf("voted %d times", s.said(KindVote1))
	}
}

func TestQuickStartKeepsOutOfTheQuietWindow(t *testing.T) {
	s := newSolo(t, Params{})
	s.in.resync(s.now)
	s.run(s.in.level.Tactive / 2)
	s.hears(KindStuck, 0, 2, 3)
	if s.hears(KindStart, 0, 2, 3); s.said(KindStuck) != 0 || s.in.aux.state != auxListen {
		t.Errorf("said STUCK %d times, and is in %v", s.said(KindStuck), s.in.aux.state)
	}
}

func TestNodeInRunDoesNotEchoStart(t *testing.T) {
	s := newSolo(t, Params{})
	if s.hears(KindStart, 0, 2); s.in.aux.state != auxRun || s.said(KindStart) != 1 {
		t.Fatalf("in %v after two STARTs and its own", s.in.aux.state)
	}
	s.run(2 * s.in.level.Tstuck)
	if s.hears(KindStart, 0, 2, 3); s.said(KindStart) != 1 {
		t.Error("echoed START from run")
	}
}

func TestLateCallerDoesNotLoseAProposal(t *testing.T) {
	s := newSolo(t, Params{})
	s.hears(KindStart, 0, 2)
	s.now = s.now.Add(s.in.level.S0 + d/2)
	if s.hears(KindPropose, 0, 2); s.in.rounds.state != roundTick {
		t.Errorf("in %v: S0 ended before the PROPOSEs came, and must not forget them", s.in.rounds.state)
	}
}

func TestFaultyLeaderCannotFloodThroughItsBlock(t *testing.T) {
	s := newSolo(t, Params{NoQuickStart: true})
	for range 100 {
		s.members[1].node.Receive(s.now, 0, []byte{byte(KindLead), 1})
		s.now += timebase.Local(d / 10)
	}
	if said := s.said(KindBlock); said != 2 {
		t.Errorf("a hundred LEADs in 10d made %d BLOCKs", said)
	}
}
