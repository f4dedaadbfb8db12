package bpf

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// slots is a hash that sends no two senders' cookies to the same place. The
// program then finds a sender in an array, which takes a third off its time.
type slots struct{ multiplier, shift uint64 }

func asNumber(cookie frame.Cookie) uint64 { return binary.NativeEndian.Uint64(cookie[:]) }

func (s slots) of(cookie frame.Cookie) uint32 {
	return uint32(asNumber(cookie) * s.multiplier >> s.shift)
}

func (s slots) size() uint32 { return uint32(^uint64(0)>>s.shift) + 1 }

// slotsFor tries random multipliers. With n²/4 slots about one in eight will do; the
// table grows if none does, and at 2n² at least every other must.
func slotsFor(senders []Sender) slots {
	const triesPerSize = 64
	n := uint64(len(senders))
	for shift := uint64(bits.LeadingZeros64(n*n/4 | 1)); ; shift-- {
		for range triesPerSize {
			if s := (slots{rand.Uint64() | 1, shift}); s.separates(senders) {
				return s
			}
		}
	}
}

func (s slots) separates(senders []Sender) bool {
	taken := map[uint32]frame.Cookie{}
	for _, sender := range senders {
		slot := s.of(sender.Cookie)
		if other, ok := taken[slot]; ok && other != sender.Cookie {
			return false
		}
		taken[slot] = sender.Cookie
	}
	return true
}
