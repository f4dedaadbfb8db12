//go:build soak

package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

func TestSoakTimeMeetsFromAnyState(t *testing.T) {
	total := 0
	for _, size := range []struct{ nodes, runsEach int }{{4, 340}, {5, 30}, {7, 12}, {10, 2}, {13, 1}} {
		y := meetsFromAnyState(t, size.nodes, size.runsEach)
		total += y.runs
		t.Logf("n = %d, %v", size.nodes, y)
	}
	if total < 10_000 {
		t.Errorf("only %d runs", total)
	}
}

func TestSoakTimeWithOtherSettings(t *testing.T) {
	for _, stamps := range []scenario.Timestamps{scenario.Hardware, scenario.Software} {
		meetsWithSmallD(t, 20*time.Microsecond, stamps, 3)
		meetsWithSmallD(t, 100*time.Microsecond, stamps, 10)
		meetsWithSmallD(t, time.Millisecond, stamps, 20)
	}
	for name, change := range map[string]func(*scenario.Scenario){
		"no change":      func(*scenario.Scenario) {},
		"2000 ppm":       func(s *scenario.Scenario) { s.DriftPPM = 2000 },
		"no quick start": func(s *scenario.Scenario) { s.NoQuickStart = true },
		"feldman-micali": func(s *scenario.Scenario) { s.Consensus = consensus.FeldmanMicali },
	} {
		y := new(timeTally)
		for nodes := 1; nodes <= 7; nodes++ {
			s := underAttack(nodes, "split-clock")
			s.Start, s.Timestamps = scenario.Scrambled, []scenario.Timestamps{scenario.Hardware, scenario.Software}[nodes%2]
			change(&s)
			y.keepsTime(t, s, 1, 8-nodes, nil)
		}
		t.Logf("n = 1 to 7, %s, %v", name, y)
	}
}

func TestSoakTimeIsResetAndRepaired(t *testing.T) {
	t.Logf("reset, n = 4, %v", resetsByTheBeat(t, 4, 300))
	t.Logf("reset, n = 7, %v", resetsByTheBeat(t, 7, 50))
	t.Logf("damage, n = 4, %v", damagedAtOnce(t, 300))
	t.Logf("damage at boot, n = 4, %v", damagedAtBoot(t, 600))
}

func TestSoakTimeIsWithin25ns(t *testing.T) {
	for nodes := 4; nodes <= 13; nodes++ {
		// The sizes with no node to spare are the hard ones.
		attacks, runs := []string{"split-clock", "drag"}, 1
		if nodes%3 == 1 {
			attacks, runs = append(adversary.Names(), ""), max(1, 24/nodes-2)
		}
		worst, figures := time.Duration(0), ""
		for _, attack := range attacks {
			y := isPrecise(t, underAttack(nodes, attack), runs, 215*time.Second, 25*time.Nanosecond)
			if p99 := timeQuantile(y.skews, 0.99); attack == "" {
				t.Logf("n = %d, no liar, %v", nodes, y)
			} else if p99 > worst {
				worst, figures = p99, fmt.Sprintf("%s, %v", attack, y)
			}
		}
		t.Logf("n = %d, the worst attack: %s", nodes, figures)
	}
}

func TestSoakTimeByExchangeRate(t *testing.T) {
	for _, c := range []struct {
		nodes, rate, runs int
		p99               time.Duration
	}{{4, 4, 8, 40}, {4, 64, 8, 15}, {4, 128, 8, 10}, {4, 256, 4, 10}, {7, 256, 1, 10}, {13, 256, 1, 10}} {
		s := underAttack(c.nodes, "split-clock")
		s.ExchangeRate, s.Duration = c.rate, 215*time.Second
		y := keepsTime(t, s, 1, c.runs, neverUnlocks(t))
		if t.Logf("n = %d, %d a second, %v", c.nodes, c.rate, y); timeQuantile(y.skews, 0.99) > c.p99 {
			t.Errorf("want a p99 of at most %v", c.p99)
		}
	}
	s := underAttack(4, "split-clock")
	s.Timestamps = scenario.Software
	t.Logf("n = 4, software stamps, %v", isPrecise(t, s, 8, 215*time.Second, 200*time.Nanosecond))
}

func TestSoakTimeSurvivesHardships(t *testing.T) {
	for _, stamps := range []scenario.Timestamps{scenario.Hardware, scenario.Software} {
		t.Logf("n = 4, %s, %v", stamps, keepsTime(t, hardships(4, stamps), 1, 50, neverUnlocks(t)))
		t.Logf("n = 7, %s, %v", stamps, keepsTime(t, hardships(7, stamps), 1, 10, neverUnlocks(t)))
		for _, s := range []scenario.Scenario{scenario.New(4), withReferences(4, "")} {
			s.Timestamps, s.Limits = stamps, scenario.Limits{}
			t.Logf("holdover, %s, %v", stamps, holdsOver(t, s, 15))
		}
	}
}

func TestSoakTimeFollowsReferences(t *testing.T) {
	for name, y := range map[string]*timeTally{
		"n = 4, one of three wrong": outvotesReferences(t, 4, 6, 5*time.Minute),
		"n = 7, two of five wrong":  outvotesReferences(t, 7, 1, 5*time.Minute),
		"one trusted":               followsOneReference(t, 12, 5*time.Minute),
		"leap and loss":             outlivesReferences(t, timekeeper.PulseReference, 20),
	} {
		t.Logf("%s: within %v of the honest references; %v", name, y.reference, y)
	}
}

func TestSoakTimeResistsADayOfDrag(t *testing.T) {
	resistsDrag(t, 4, scenario.Hardware, 1, 24*time.Hour)
	resistsDrag(t, 4, scenario.Software, 2, 24*time.Hour)
	resistsDrag(t, 7, scenario.Hardware, 3, 2*time.Hour)
}
