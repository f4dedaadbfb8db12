package scenario

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

// FalseReference is the attack that is idle unless its liars hold references.
const FalseReference = "false-reference"

// origin is what the scenario was before flags, or a test, changed it.
func (s *Scenario) origin() Scenario {
	if s.loaded != nil {
		return *s.loaded
	}
	return New(s.Nodes)
}

// Command returns the command line, less its seed, that runs this scenario with
// the given subcommand. Call it before Resolve.
func (s *Scenario) Command(subcommand string) string {
	words, origin := []string{"pulseapp", subcommand}, s.origin()
	if s.loaded != nil {
		words = append(words, quote(s.Name))
	}
	flag := func(name string, value any, needed bool) {
		if needed {
			words = append(words, fmt.Sprintf("--%s %v", name, value))
		}
	}
	resized := s.Nodes != origin.Nodes
	flag("nodes", s.Nodes, resized || s.loaded == nil)
	flag("faults", s.Faults, resized || s.Faults != origin.Faults)
	flag("byzantine", s.Byzantine, s.Liars == nil)
	flag("liars", joinNodes(s.Liars), len(s.Liars) > 0)
	flag("attack", s.Attack, s.Attack != origin.Attack || s.Byzantine+len(s.Liars) > 0)
	flag("references", s.References.Drawn, s.References.Drawn > 0 || s.Attack == FalseReference)
	flag("start", s.Start, s.Start != origin.Start)
	flag("max-delay", s.MaxDelay, s.MaxDelay != origin.MaxDelay)
	flag("drift-ppm", s.DriftPPM, s.DriftPPM != origin.DriftPPM)
	flag("consensus", s.Consensus, s.Consensus != origin.Consensus)
	flag("beat-period", s.Period, s.Period != origin.Period)
	flag("exchange-rate", s.ExchangeRate, s.ExchangeRate != origin.ExchangeRate)
	flag("output", outputNames[s.Output], s.Output != origin.Output)
	flag("timestamps", s.Timestamps, s.Timestamps != origin.Timestamps)
	flag("loss", s.Link.Loss, s.Link.Loss != origin.Link.Loss)
	flag("duration", s.Duration, s.Duration != origin.Duration)
	if s.NoQuickStart != origin.NoQuickStart {
		words = append(words, "--no-quick-start"+map[bool]string{false: "=false"}[s.NoQuickStart])
	}
	return strings.Join(words, " ")
}

// Repeatable reports whether Command says it all: whatever no flag can set is as
// the file, or New, left it.
func (s *Scenario) Repeatable() bool {
	rest := func(s Scenario) []any {
		s.Link.Loss, s.References.Drawn = 0, 0
		if s.Chaos.Until == s.Duration {
			s.Chaos.Until = 0
		}
		return []any{s.ErrorLimit, s.MaxAsymmetry, s.MaxHoldover, s.Clocks, s.Temperature, s.Ports, s.Link, s.Paths, s.References, s.Timeline, s.Chaos}
	}
	return reflect.DeepEqual(rest(*s), rest(s.origin()))
}

func joinNodes(nodes []int) string {
	numbers := make([]string, len(nodes))
	for i, node := range nodes {
		numbers[i] = strconv.Itoa(node)
	}
	return strings.Join(numbers, ",")
}

// quote protects a path from the shell.
func quote(word string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-"
	if strings.Trim(word, plain) == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
