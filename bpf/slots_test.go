package bpf

import (
	"crypto/rand"
	"testing"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

func TestEachCookieHasItsOwnSlot(t *testing.T) {
	for name, fill := range map[string]func(c *frame.Cookie, i int){
		"random":     func(c *frame.Cookie, _ int) { rand.Read(c[:]) },
		"first byte": func(c *frame.Cookie, i int) { c[0] = byte(i) },
		"last byte":  func(c *frame.Cookie, i int) { c[7] = byte(i) },
		"in pairs":   func(c *frame.Cookie, i int) { c[3] = byte(i / 2) },
	} {
		for n := range 65 {
			senders := make([]Sender, n)
			for i := range senders {
				fill(&senders[i].Cookie, i)
			}
			s, cookies, used := slotsFor(senders), map[frame.Cookie]bool{}, map[uint32]bool{}
			for _, sender := range senders {
				slot := s.of(sender.Cookie)
				if cookies[sender.Cookie], used[slot] = true, true; slot >= s.size() {
					t.Fatalf("%s, %d senders: slot %d of %d", name, n, slot, s.size())
				}
			}
			if len(used) != len(cookies) || s.size() > 1<<14 {
				t.Errorf("%s: %d cookies in %d slots of %d", name, len(cookies), len(used), s.size())
			}
			if len(cookies) > 2 && (slots{s.multiplier, 63}).separates(senders) {
				t.Errorf("%s: %d cookies pass as separate in two slots", name, len(cookies))
			}
		}
	}
}
