package scramble

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

type inner struct {
	at    timebase.Local
	ratio float64
}

type state struct {
	name    string `scramble:"-"`
	flag    bool
	count   uint16
	bytes   [4]byte
	peers   []inner
	routine any
	self    *state
}

func garbage(seed uint64) Garbage {
	return Garbage{Rand: rand.New(rand.NewPCG(seed, 0)), Now: 1e12, Span: time.Second}
}

func TestEveryFieldChangesUnlessTagged(t *testing.T) {
	var changed [6]bool
	for seed := range uint64(20) {
		hidden := &inner{}
		s := &state{name: "kept", peers: make([]inner, 2), routine: hidden}
		s.self = s
		if err := garbage(seed).Fill(s); err != nil {
			t.Fatal(err)
		}
		if s.name != "kept" || len(s.peers) != 2 {
			t.Fatalf("a tagged field or a length changed: %+v", s)
		}
		for i, is := range []bool{s.flag, s.count != 0, s.bytes != [4]byte{}, s.peers[1].at != 0, s.peers[0].ratio != 0, hidden.at != 0} {
			changed[i] = changed[i] || is
		}
	}
	if slices.Contains(changed[:], false) {
		t.Errorf("fields that changed: %v", changed)
	}
	if spared, err := Spared(&state{}); err != nil || !slices.Equal(spared, []string{"scramble.state.name"}) {
		t.Errorf("spared %v, %v", spared, err)
	}
}

func TestLightDamageSparesMostValues(t *testing.T) {
	g, values, changed := garbage(0), make([]timebase.Local, 1000), 0
	g.Keep = 0.9
	if err := g.Fill(&values); err != nil {
		t.Fatal(err)
	}
	for _, value := range values {
		if value != 0 {
			changed++
		}
	}
	if changed < 50 || changed > 150 {
		t.Errorf("%d of 1000 values changed, want about 100", changed)
	}
}

func TestAFieldThatWouldBeLeftOutIsAnError(t *testing.T) {
	for field, target := range map[string]any{
		"seen":    &struct{ seen map[int]int }{},
		"next":    &struct{ next func() }{},
		"routine": &state{routine: inner{}},
	} {
		if err := garbage(0).Fill(target); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: got %v", field, err)
		}
	}
}
