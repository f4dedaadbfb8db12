package adversary_test

import (
	"crypto/ecdh"
	"crypto/sha256"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/adversary"
)

// The simulator shows that the cluster withstands each attack. These tests show
// that there was an attack to withstand.

const tick = time.Millisecond // d, and twice the delay of every frame

// stage is a few nodes in lock step. Node 0 can be turned.
type stage struct {
	now     timebase.Local
	suspect *adversary.Machine
	actors  []*actor
	flying  []parcel
}

type parcel struct {
	to    int
	frame []byte
}

type actor struct {
	stage   *stage
	machine core.Machine
	frames  [][]byte       // sent
	heard   []beat.Message // from node 0, without payloads
}

func (a *actor) Frame(to int, b []byte, _ uint32) {
	a.frames = append(a.frames, slices.Clone(b))
	a.stage.flying = append(a.stage.flying, parcel{to, a.frames[len(a.frames)-1]})
}

func (*actor) Command(device.Command)                               {}
func (*actor) Event(core.Event)                                     {}
func (*actor) Say(_ timebase.Local, _ int, message []byte) []byte   { return message }
func (*actor) SayTimed(_ timebase.Local, _ int, body []byte) []byte { return body }

func (a *actor) Heard(_ timebase.Local, from int, message []byte) {
	if m := (beat.Message{}); from == 0 && m.Decode(message) {
		m.Payload = nil
		a.heard = append(a.heard, m)
	}
}

func (a *actor) count(kind beat.Kind) int {
	return len(slices.DeleteFunc(slices.Clone(a.heard), func(m beat.Message) bool { return m.Kind != kind }))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newStage(nodes int, dormant bool) *stage {
	s := &stage{now: timebase.Local(time.Hour)}
	plan := must(beat.Solve(beat.Params{Nodes: nodes, Faults: (nodes - 1) / 3, MaxDelay: tick, DriftPPM: 100}))
	var keys []*ecdh.PrivateKey
	for i := range nodes {
		secret := sha256.Sum256([]byte{byte(i)})
		keys = append(keys, must(ecdh.X25519().NewPrivateKey(secret[:])))
	}
	for self := range nodes {
		a := &actor{stage: s}
		cfg := core.Config{
			Self: self, Plan: plan, Random: rand.NewPCG(1, uint64(self)), Tap: a,
			Time: timekeeper.Config{Interval: time.Second, MaxAdjustPPB: 1e6},
		}
		for i, key := range keys {
			cfg.Peers = append(cfg.Peers, must(wire.NewPeer(keys[self], [32]byte(key.PublicKey().Bytes()), frame.MAC{2, 0, 0, 0, 0, byte(i)})))
		}
		if self == 0 && dormant {
			s.suspect = must(adversary.NewDormant(cfg, a, s.now))
			a.machine = s.suspect
		} else {
			a.machine = must(core.New(cfg, a, s.now))
		}
		s.actors = append(s.actors, a)
	}
	return s
}

func (s *stage) run(ticks int) *stage {
	for range 2 * ticks {
		s.now = s.now.Add(tick / 2)
		arrived := s.flying
		s.flying = nil
		for _, p := range arrived {
			s.actors[p.to].machine.Receive(s.now, p.frame, timebase.Stamp{})
		}
		for _, a := range s.actors {
			a.machine.Advance(s.now)
		}
	}
	return s
}

// attacked returns a cluster whose node 0 was turned after the first beat.
func attacked(t *testing.T, nodes int, name string, plot adversary.Plot) *stage {
	s := newStage(nodes, true).run(150)
	if err := s.suspect.Turn(name, plot, s.now); err != nil {
		t.Fatal(err)
	}
	s.run(2)
	for _, a := range s.actors {
		a.frames, a.heard = nil, nil
	}
	return s.run(1500)
}

func (s *stage) dropped(reason wire.Drop) (total uint64) {
	status := core.NewStatus(len(s.actors))
	for _, a := range s.actors[1:] {
		a.machine.Status(s.now, status)
		total += status.Drops[reason]
	}
	return total
}

func (s *stage) uneven(kind beat.Kind) bool {
	return slices.ContainsFunc(s.actors[2:], func(a *actor) bool { return a.count(kind) != s.actors[1].count(kind) })
}

func TestDormantNodeSendsWhatACorrectOneDoes(t *testing.T) {
	dormant, correct := newStage(4, true).run(400).actors[0].frames, newStage(4, false).run(400).actors[0].frames
	if len(correct) == 0 || !slices.EqualFunc(dormant, correct, slices.Equal) {
		t.Errorf("%d frames differ from the correct node's %d", len(dormant), len(correct))
	}
}

func TestEachAttackLeavesItsMark(t *testing.T) {
	peace := newStage(4, true).run(1500)
	for name, mark := range map[string]func(*stage) bool{
		"silent":    func(s *stage) bool { return len(s.actors[0].frames) == 0 },
		"babble":    func(s *stage) bool { return s.actors[1].count(beat.KindVote1) > 5 },
		"two-faced": func(s *stage) bool { return s.uneven(beat.KindWait) && s.uneven(beat.KindRound) },
		"rushing":   func(s *stage) bool { return s.uneven(beat.KindPropose) },
		"spoiler":   func(s *stage) bool { return s.uneven(beat.KindBlock) && s.uneven(beat.KindVote0) },
		"outcast": func(s *stage) bool {
			return s.actors[1].count(beat.KindPropose) > 0 && s.actors[1].count(beat.KindStuck) == 0
		},
		"repeat-start": func(s *stage) bool { return s.actors[1].count(beat.KindStart) > 50 },
		"replay":       func(s *stage) bool { return s.dropped(wire.Replayed) > 10 && s.dropped(wire.Stale) > 100 },
		"impostor":     func(s *stage) bool { return s.dropped(wire.Forged) > 10 && s.dropped(wire.Unknown) > 10 },
		"flood":        func(s *stage) bool { return len(s.actors[0].frames) > 10*1500 },
	} {
		if !mark(attacked(t, 4, name, adversary.Plot{Seed: 1, FloodRate: 12})) {
			t.Errorf("%s left no mark", name)
		}
		if mark(peace) {
			t.Errorf("a correct node leaves the mark of %s", name)
		}
	}
}

func TestAttacksRunWhereNothingIsTolerated(t *testing.T) {
	for _, name := range adversary.Names() {
		for nodes := 1; nodes <= 3; nodes += 2 {
			s := attacked(t, nodes, name, adversary.Plot{})
			if deadline := s.suspect.Advance(s.now); deadline <= s.now {
				t.Errorf("%s of %d nodes has a deadline in the past", name, nodes)
			}
		}
	}
}

func TestUnknownAttackNamesTheKnownOnes(t *testing.T) {
	s := newStage(4, true)
	if err := s.suspect.Turn("gossip", adversary.Plot{}, s.now); err == nil || !strings.Contains(err.Error(), "two-faced") {
		t.Errorf("got %v", err)
	}
}
