package sim

import (
	"bytes"
	"testing"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

const tossNodes = 10

// Rounds of the silent Feldman–Micali routine.
const (
	lastSilentRound = 2
	claimRound      = 7
	nominationRound = 12
)

// tossForcer makes the inputs of the top level's routine differ, which a cluster
// in step never does by itself, and watches the toss that follows.
type tossForcer struct {
	dropFragments bool
	fragments     int
	nominations   [][]byte
}

func (f *tossForcer) Heard(timebase.Local, int, []byte)                    {}
func (f *tossForcer) SayTimed(_ timebase.Local, _ int, body []byte) []byte { return body }

// forcerAt is one node's tap.
type forcerAt struct {
	*tossForcer
	self int
}

func (f forcerAt) Say(_ timebase.Local, to int, message []byte) []byte {
	var m beat.Message
	switch {
	case !m.Decode(message) || m.Kind < beat.KindRound || m.Depth != 0 || m.Slot != beat.SlotPulser:
	case m.Round == lastSilentRound && f.self%2 == 0 && to%2 == 1:
		return nil
	case m.Kind == beat.KindFragment:
		if f.fragments++; f.dropFragments && m.Index == 1 {
			return nil
		}
	case m.Round == nominationRound:
		f.nominations = append(f.nominations, append([]byte(nil), m.Payload[1:]...))
	}
	return message
}

// falseClaimant denies every crossing of every dealer.
type falseClaimant struct{ forcerAt }

func (c falseClaimant) Say(now timebase.Local, to int, message []byte) []byte {
	var m beat.Message
	if m.Decode(message) && m.Kind == beat.KindRound && m.Depth == 0 && m.Slot == beat.SlotPulser && m.Round == claimRound-1 {
		const noVote, claimBytes = 2, 3
		m.Round, m.Payload = claimRound, append([]byte{noVote}, bytes.Repeat([]byte{1}, tossNodes*tossNodes*claimBytes)...)
		return m.Append(nil)
	}
	return c.forcerAt.Say(now, to, message)
}

// tossOverTheLink runs ten nodes through one toss. The last three make false
// claims, so dealers publish rows and the echoes outgrow a frame. It
// returns how many nominations leave out a correct dealer.
func tossOverTheLink(t *testing.T, f *tossForcer) (doubts int) {
	const correct = 7
	s := scenario.New(tossNodes)
	s.Consensus = consensus.FeldmanMicali
	trial, err := newTrial(s, Options{BeatOnly: true})
	if err != nil {
		t.Fatal(err)
	}
	w := newWorld(trial, s.Resolve(1))
	if err := w.runTo(t.Context(), s.MaxDelay); err != nil {
		t.Fatal(err)
	}
	for i := range w.nodes {
		n := &w.nodes[i]
		cfg := n.config()
		if cfg.Tap = (forcerAt{f, i}); i >= correct {
			cfg.Tap = falseClaimant{forcerAt{&tossForcer{}, i}}
		}
		if n.machine, err = core.New(cfg, n, n.local()); err != nil {
			t.Fatal(err)
		}
		n.clock.report()
	}
	if err := w.runTo(t.Context(), trial.plan.PeriodMax); err != nil {
		t.Fatal(err)
	}
	if f.fragments == 0 || len(f.nominations) < correct*(tossNodes-1) {
		t.Fatalf("%d fragments and %d nominations: no full toss took place", f.fragments, len(f.nominations))
	}
	for _, set := range f.nominations {
		if all := byte(1<<correct - 1); set[0]&all != all {
			doubts++
		}
	}
	return doubts
}

func TestConsensusTossesThroughEncryptedAndSplitFrames(t *testing.T) {
	if doubts := tossOverTheLink(t, &tossForcer{}); doubts != 0 {
		t.Errorf("%d nominations leave out a correct dealer", doubts)
	}
}

func TestConsensusTossFailsWithoutItsFragments(t *testing.T) {
	if tossOverTheLink(t, &tossForcer{dropFragments: true}) == 0 {
		t.Error("every dealer was trusted although no long message arrived whole")
	}
}
