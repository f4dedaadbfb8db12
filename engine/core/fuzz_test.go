package core

import (
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// garbler is a member that lays the fuzzer's bytes over all that it says.
type garbler struct {
	mask []byte
	at   int
	said []byte
}

func (*garbler) Heard(timebase.Local, int, []byte) {}

func (g *garbler) Say(_ timebase.Local, _ int, message []byte) []byte {
	g.said = append(g.said[:0], message...)
	for i := range g.said {
		if len(g.mask) > 0 {
			g.said[i] ^= g.mask[g.at%len(g.mask)]
			g.at++
		}
	}
	return g.said
}

func (g *garbler) SayTimed(now timebase.Local, to int, body []byte) []byte {
	return g.Say(now, to, body)
}

// FuzzMessages gives the decoders behind the authentication whatever one member
// cares to send. The other three must lock all the same.
func FuzzMessages(f *testing.F) {
	f.Add([]byte{}, []byte{1}, false)
	f.Add([]byte{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1}, []byte{0x80, 1}, false)
	f.Add([]byte{0, 0, 0, 0, 0, 0, 0xFF}, []byte{9, 0, 0, 0, 3, 1}, true)
	plain, randomised := configs(f, 4, kinds[0]), configs(f, 4, kinds[1])

	f.Fuzz(func(t *testing.T, mask, message []byte, random bool) {
		config := plain
		if random {
			config = randomised
		}
		c := newCluster(t, func(self int) Config {
			cfg := config(self)
			if self == 3 {
				cfg.Tap = &garbler{mask: mask}
			}
			return cfg
		})
		for i := range 40 {
			c.members[3].Inject(c.now, i%3, message)
			c.run(200 * time.Millisecond)
		}
		for i, m := range c.members[:3] {
			if s := m.status(); s.Time.State != timekeeper.Locked {
				t.Errorf("node %d: %+v", i, s)
			}
		}
	})
}
