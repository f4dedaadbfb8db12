package main

import (
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

func TestOnlyAFigureWithinItsTargetIsMet(t *testing.T) {
	for figure, missed := range map[float64]int{1: 0, 1.25: 0, 1.26: 1, math.NaN(): 1, math.Inf(1): 1} {
		b := &bench{out: io.Discard}
		if b.atMost("ratio", figure, 1.25); b.missed != missed {
			t.Errorf("%v: %d missed", figure, b.missed)
		}
	}
}

func TestFigures(t *testing.T) {
	if got := figuresOf([]float64{3, -4, 0, 0}); got != (errorFigures{rms: 2.5, p99: 4, max: 4}) {
		t.Errorf("got %+v", got)
	}
	if got := figuresOf(nil); !math.IsNaN(got.rms) || !math.IsNaN(got.p99) {
		t.Errorf("no errors must not pass for small ones: %+v", got)
	}
}

func TestTheServosRemoveNoiseButNotBias(t *testing.T) {
	const noise = 5000
	for _, bias := range []float64{0, 3000} {
		random := rand.New(rand.NewPCG(1, 2))
		var samples []sample
		for at := time.Duration(0); at < 90*time.Second; at += time.Second / 16 {
			samples = append(samples, sample{at, bias + noise*random.NormFloat64()})
		}
		if got, filter := bestFiltered(samples, true); math.Abs(got.rms-bias) > noise/10 || !strings.HasPrefix(filter, "PI") {
			t.Errorf("bias %v: %+v by %s", bias, got, filter)
		}
		if got, _ := bestFiltered(samples, false); got.rms < 0.9*noise {
			t.Errorf("a daemon's own estimate was filtered again: %+v", got)
		}
	}
}

func TestRegressionFollowsARamp(t *testing.T) {
	var samples []sample
	for i := range 20 {
		samples = append(samples, sample{time.Duration(i) * time.Second, 7 + 3*float64(i)})
	}
	if fitted := regress(samples, 16); len(fitted) != 5 || math.Abs(fitted[4].errorNS-samples[19].errorNS) > 1e-6 {
		t.Errorf("got %v", fitted)
	}
}

func TestOurSkewIsHeldAgainstTheBestPeerThatHasFigures(t *testing.T) {
	with := func(rms float64) standing { return standing{errors: errorFigures{rms: rms}} }
	none := standing{errors: figuresOf(nil)}
	for _, c := range []struct {
		ours   standing
		peers  []standing
		missed int
		aim    string
	}{
		{with(10), []standing{none, with(200), with(900), none}, 0, "met    the same"},
		{with(20), []standing{with(900), with(200)}, 0, "missed the same"},
		{with(21), []standing{with(900), with(200)}, 1, "missed the same"},
		{with(10), []standing{none}, 1, "missed the same"},
	} {
		var out strings.Builder
		b := &bench{out: &out}
		if b.compare(c.ours, c.peers); b.missed != c.missed || !strings.Contains(out.String(), c.aim) {
			t.Errorf("want %d missed and %q, got:\n%s", c.missed, c.aim, &out)
		}
	}
}
