//go:build modelcheck

package modelcheck

import (
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
)

const (
	// d is small enough for the bound to fit a model's 32-bit nanoseconds.
	d = 100 * time.Microsecond
	// margin makes "less than d" a closed limit, and absorbs the rounding of timeouts to nanoseconds.
	margin = 10 * time.Nanosecond
	// audits is the part of the bound that passes before the models' time 0.
	audits = 32 * d
)

// window is the true time that something can take.
type window struct{ shortest, longest time.Duration }

func exactly(length time.Duration) window { return window{length, length} }
func upTo(length time.Duration) window    { return window{0, length} }

// windows are a model's, by the names that it uses.
type windows map[string]window

// lasts is how long a timeout can take on a correct oscillator.
func lasts(p *beat.Plan, timeout time.Duration) window {
	drift := p.Params.DriftPPM * 1e-6
	return window{
		time.Duration(math.Floor(float64(timeout) / (1 + drift))),
		time.Duration(math.Ceil(float64(timeout) / (1 - drift))),
	}
}

// windowsOf gives the plan's timeouts and promises, with block h as the correct one.
// It also derives the spans that the plan does not hold, such as TAU. The model
// that checks such a span and those that assume it all get the same value.
func windowsOf(p *beat.Plan, h int) windows {
	l := p.Top
	w := windows{"DELAY": upTo(d - margin)}
	for name, timeout := range map[string]time.Duration{
		"S0": l.S0, "S1": l.S1, "S2": l.S2, "S3": l.S3,
		"T1": l.T1, "TWICE_T1": 2 * l.T1, "T2": l.T2, "TQUORUM": l.Tquorum, "TLISTEN": l.Tlisten,
		"TCONS": l.Tcons, "TWAIT": l.Twait, "TACTIVE": l.Tactive,
		"TVOTE": l.Tvote, "TIDLE": l.Tidle, "TATT": l.Tatt, "TMUTE": l.Tmute,
		"TMIN": l.Blocks[h].Tmin, "TMIN_OTHER": l.Blocks[1-h].Tmin,
	} {
		w[name] = lasts(p, timeout)
	}

	tau, rho := w["S0"].shortest-d-margin/2, w["TVOTE"].longest
	w["TAU"] = exactly(tau)
	w["SIGMA"], w["RHO"] = exactly(p.Skew-margin), exactly(rho)
	w["SHORTEST_RUN"] = exactly(w["S0"].shortest + w["S1"].shortest +
		time.Duration(l.Rounds)*(w["S2"].shortest+w["S3"].shortest) - margin)
	w["LONGEST_RUN"] = exactly(w["TCONS"].shortest - tau - p.Skew - margin)
	w["PERIOD_MIN"], w["PERIOD_MAX"] = exactly(p.PeriodMin-margin), exactly(p.PeriodMax)
	w["BEFORE_GO"], w["AFTER_GO"] = exactly(2*rho+d), exactly(rho+d)
	w["BLOCK_PERIOD"] = window{l.Blocks[h].PeriodMin, l.Blocks[h].PeriodMax}
	w["GO_TIME"] = window{w["TVOTE"].shortest - margin, p.Skew + d + rho}
	w["EARLIEST_GO"], w["LATEST_GO"] = exactly(w["GO_TIME"].shortest), exactly(w["GO_TIME"].longest)
	w["PSI"] = exactly(w["TACTIVE"].longest + rho - margin)
	w["BOUND"] = exactly(p.Bound - audits - w["TCONS"].longest)
	return w
}

// with returns a copy in which one window is another.
func (w windows) with(name string, other window) windows {
	changed := maps.Clone(w)
	changed[name] = other
	return changed
}

// moved returns a copy in which one window is longer by so much, or shorter.
func (w windows) moved(name string, by time.Duration) windows {
	old := w[name]
	if old.shortest > 0 {
		old.shortest += by
	}
	return w.with(name, window{old.shortest, old.longest + by})
}

func (w windows) environment() (env []string) {
	for name, span := range w {
		env = append(env, fmt.Sprintf("%s=%d %d", name, span.shortest, span.longest))
	}
	return env
}
