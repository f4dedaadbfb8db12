package timekeeper

import (
	"fmt"
	"slices"
	"strings"
)

// Oscillator is the kind of a member's clock: what bounds may assume of it.
type Oscillator uint8

// The kinds of oscillator, from the least stable to the most.
const (
	Crystal Oscillator = iota
	TCXO
	OCXO
	Rubidium
)

var oscillatorNames = [...]string{Crystal: "crystal", TCXO: "tcxo", OCXO: "ocxo", Rubidium: "rubidium"}

func (o Oscillator) String() string {
	if o > Rubidium {
		o = Crystal
	}
	return oscillatorNames[o]
}

// ParseOscillator reads the name of a kind. An empty name is a crystal.
func ParseOscillator(name string) (Oscillator, error) {
	kind := slices.Index(oscillatorNames[:], strings.ToLower(name))
	if kind < 0 && name != "" {
		return Crystal, fmt.Errorf("unknown oscillator %q; choose one of %s", name, strings.Join(oscillatorNames[:], ", "))
	}
	return Oscillator(max(kind, 0)), nil
}

// envelope is how a kind of oscillator may behave, and how it usually does.
type envelope struct {
	// Within one holdover its frequency may jump by jump, in ppb, and move by
	// fastest a second until it is furthest from where it was.
	jump, fastest, furthest float64
	// wander is its usual random walk, as the variance gained each second, in ppb².
	wander float64
	// baseline is for how many seconds its frequency is worth averaging.
	baseline float64
	// slack is how far, in ns, a cluster of them may stray from its flywheels, and
	// creep how fast, in ppb, that may grow.
	slack, creep float64
}

// envelopes allow for 10 °C in 30 s at the steepest slope of the kind: 500 ppb/°C
// for a crystal, 10 for a TCXO, 0.05 for an OCXO and 0.005 for rubidium. The rest
// is room for wander and ageing.
//
//nolint:mnd // the fields name each figure, and give its unit
var envelopes = [...]envelope{
	Crystal:  {jump: 20, fastest: 170, furthest: 5500, wander: 1, baseline: 32, slack: 4000, creep: 100},
	TCXO:     {jump: 10, fastest: 3.5, furthest: 120, wander: 0.05, baseline: 128, slack: 1600, creep: 20},
	OCXO:     {jump: 0.2, fastest: 0.02, furthest: 1, wander: 0.001, baseline: 1024, slack: 600, creep: 2},
	Rubidium: {jump: 0.05, fastest: 0.002, furthest: 0.1, wander: 0.001, baseline: 4096, slack: 600, creep: 2},
}

func (o Oscillator) envelope() *envelope { return &envelopes[min(o, Rubidium)] }

// excursion is the furthest, in ns, that the clock can get in so many seconds
// from the line that it was on. reach scales how far its frequency may move.
func (e *envelope) excursion(age, reach float64) float64 {
	moving := min(age, reach*e.furthest/e.fastest)
	return e.jump*age + e.fastest*moving*(age-moving/2)
}

// detuning is the furthest, in ppb, that the frequency can get in so many seconds.
func (e *envelope) detuning(age float64) float64 { return e.jump + min(e.fastest*age, e.furthest) }

// among returns the envelope for a cluster with hardware stamps, or with noisier ones.
func (e envelope) among(hardware bool) envelope {
	if !hardware {
		e.slack, e.creep = e.slack*softwareSlew/hardwareSlew, e.creep*softwareSlew/hardwareSlew
	}
	return e
}
