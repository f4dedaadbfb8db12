package pps

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// edgesOf is the edges of some seconds from first on, at the given places in each.
func edgesOf(first time.Duration, seconds int, places ...time.Duration) (edges []time.Duration) {
	for s := range time.Duration(seconds) {
		for _, place := range places {
			edges = append(edges, first+s*time.Second+place)
		}
	}
	return edges
}

func pulsesOf(risingOnly bool, edges []time.Duration) (pulses []time.Duration) {
	f := filter{risingOnly: risingOnly}
	for _, edge := range edges {
		if at, verdict := f.add(timebase.PHC(time.Hour + edge)); verdict == leading {
			pulses = append(pulses, time.Duration(at)-time.Hour)
		}
	}
	return pulses
}

func TestFasterSignalIsNeverTakenForThePulse(t *testing.T) {
	const ms = time.Millisecond
	for _, hertz := range []time.Duration{2, 4, 5, 10, 100, 2000} {
		var rising, both []time.Duration
		for edge := time.Duration(0); edge < time.Second; edge += time.Second / hertz {
			rising, both = append(rising, edge), append(both, edge, edge+100*ms/hertz)
		}
		if got := slices.Concat(pulsesOf(true, edgesOf(0, 20, rising...)), pulsesOf(false, edgesOf(0, 20, both...))); len(got) > 0 {
			t.Errorf("%d Hz gave pulses at %v", hertz, got)
		}
	}
}

func TestRingingIsNotASecondPulse(t *testing.T) {
	const width = 100 * time.Millisecond
	for risingOnly, edges := range map[bool][]time.Duration{true: edgesOf(0, 10, 0, 80), false: edgesOf(0, 10, 0, 80, width, width+80)} {
		pulses := pulsesOf(risingOnly, edges)
		if len(pulses) < 7 || slices.ContainsFunc(pulses, func(p time.Duration) bool { return p%time.Second != 0 }) {
			t.Errorf("rising only %v: pulses %v", risingOnly, pulses)
		}
	}
}

// Once it has seen both edges, no gap, glitch or jump of the receiver makes the filter give a wrong one.
func TestOnlyLeadingEdgesComeOut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		millis := func(low, high int, label string) time.Duration {
			return time.Duration(rapid.IntRange(low, high).Draw(t, label)) * time.Millisecond
		}
		width, jump := millis(30, 400, "width"), millis(0, 999, "jump")
		risingOnly := rapid.Bool().Draw(t, "rising only")
		places := []time.Duration{0, width}
		if risingOnly {
			places = places[:1]
		}
		edges := edgesOf(0, 3, places...)
		lastLost := false
		for _, edge := range edgesOf(3*time.Second, 12, places...) {
			if lastLost = !lastLost && rapid.Bool().Draw(t, "lost"); !lastLost {
				edges = append(edges, edge)
			}
		}
		glitch := millis(3000, 14000, "glitch")
		if place := glitch % time.Second; place > 20*time.Millisecond && place < 980*time.Millisecond && (place-width).Abs() > 20*time.Millisecond {
			edges = append(edges, glitch)
			slices.Sort(edges)
		}
		jumped := 16*time.Second + jump
		edges = append(edges, edgesOf(jumped, 6, places...)...)

		pulses := pulsesOf(risingOnly, edges)
		for _, pulse := range pulses {
			if pulse < jumped && pulse%time.Second != 0 || pulse >= jumped && pulse%time.Second != jump {
				t.Fatalf("a pulse at %v from the edges %v", pulse, edges)
			}
		}
		if !slices.Contains(pulses, jumped+5*time.Second) {
			t.Fatalf("it did not follow the jump: %v", pulses)
		}
	})
}
