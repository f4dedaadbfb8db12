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
	kind := slices.Index(oscillatorNames[:], name)
	if kind < 0 && name != "" {
		return Crystal, fmt.Errorf("unknown oscillator %q; choose one of %s", name, strings.Join(oscillatorNames[:], ", "))
	}
	return Oscillator(max(kind, 0)), nil
}
