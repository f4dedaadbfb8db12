package phc

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func drawOscillator(t *rapid.T) Oscillator {
	return Oscillator{
		Offset:    time.Duration(rapid.Int64Range(0, 1e17).Draw(t, "offset")),
		DriftPPM:  rapid.Float64Range(-1e4, 1e4).Draw(t, "drift"),
		WanderPPB: rapid.Float64Range(0, 1e6).Draw(t, "wander"),
		Seed:      rapid.Uint64().Draw(t, "seed"),
	}
}

func TestOscillatorIsInvertibleAndNeverRunsBackwards(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		o := drawOscillator(t)
		start := timebase.Host(rapid.Int64Range(1e9, 1e17).Draw(t, "host"))
		for h := start; h < start+50; h++ {
			l := o.Local(h)
			if o.Local(h+1) < l {
				t.Fatalf("runs backwards at %d", h)
			}
			if back := o.Host(l); back > h || o.Local(back) != l || o.Local(back-1) >= l {
				t.Fatalf("Host(Local(%d)) = %d", h, back)
			}
		}
		if got := o.Host(timebase.Never); got != math.MaxInt64 {
			t.Fatalf("Host(Never) = %d", got)
		}
	})
}

func TestWanderIsSmoothAndWithinItsLimit(t *testing.T) {
	o := Oscillator{DriftPPM: 40, WanderPPB: 1000, Seed: 7}
	var low, high, last float64
	for s := timebase.Host(1); s < 3600; s++ {
		ppb := float64(o.Local((s+1)*1e9)-o.Local(s*1e9)) - 1e9 - 40_000
		if s > 1 && math.Abs(ppb-last) > 120 {
			t.Fatalf("the frequency moved by %g ppb in second %d", ppb-last, s)
		}
		low, high, last = min(low, ppb), max(high, ppb), ppb
	}
	if low < -1001 || low > -500 || high < 500 || high > 1001 {
		t.Errorf("wander covers %g to %g ppb, want most of ±1000", low, high)
	}
	if other := (Oscillator{DriftPPM: 40, WanderPPB: 1000, Seed: 8}); other.Local(1e12) == o.Local(1e12) {
		t.Error("two seeds wander alike")
	}
}

func BenchmarkOscillator(b *testing.B) {
	o := Oscillator{DriftPPM: 40, WanderPPB: 10, Seed: 7}
	for h := timebase.Host(1e14); b.Loop(); h += 1000 {
		o.Local(h)
	}
}
