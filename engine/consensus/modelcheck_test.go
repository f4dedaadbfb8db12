//go:build modelcheck

package consensus

import (
	"errors"
	"fmt"
	"slices"
	"testing"
)

var checkedGroup = Group{Nodes: checkedNodes, Faults: 1}

// model is a specimen of any type.
type model interface {
	explore(r run, alphabet [][]byte, judge func(ending) error) (states int, err error)
	exploreAlone(alphabet [][]byte) (states int, err error)
}

// kingState is the wrapper with the routine that it points to. Phase king
// serves only where f is not 1, but its code is the same for every f.
type kingState struct {
	wrapper silent
	king    phaseKing
}

func kingModel(g Group) model {
	s := &kingState{silent{group: g}, phaseKing{group: g}}
	s.wrapper.inner = &s.king
	// Only the king reads which node it is.
	return specimen[kingState]{&s.wrapper, s, &s.king.group}
}

func bitModel(g Group) model {
	b := &twoRoundBit{group: g}
	return specimen[twoRoundBit]{b, b, &b.group}
}

func valueModel(g Group) model {
	v := &twoRoundValue{group: g}
	return specimen[twoRoundValue]{v, v, &v.group}
}

// words returns every sequence of so many letters.
func words[T any](letters []T, length int) [][]T {
	if length == 0 {
		return [][]T{nil}
	}
	var all [][]T
	for _, word := range words(letters, length-1) {
		for _, letter := range letters {
			all = append(all, append(slices.Clone(word), letter))
		}
	}
	return all
}

// byteMessages is silence, and every message up to that length. The binary
// routines compare a byte only with a bit or a node's number, so 4 stands for all others.
func byteMessages(longest int) (alphabet [][]byte) {
	for length := range longest + 1 {
		alphabet = append(alphabet, words([]byte{0, 1, 2, 3, 4}, length)...)
	}
	return alphabet
}

// valueMessages is silence, a message of no valid length, and every value and report.
func valueMessages(values ...int64) [][]byte {
	alphabet := [][]byte{nil, oneMessage}
	for _, word := range append(words(values, 1), words(values, speakers)...) {
		alphabet = append(alphabet, appendValues(nil, word...))
	}
	return alphabet
}

// promises are judged on the ending of a run that all correct nodes took part in.
var promises = map[string]func(ending) bool{
	"validity": func(e ending) bool {
		return slices.Min(e.outputs) >= slices.Min(e.inputs) && slices.Max(e.outputs) <= slices.Max(e.inputs)
	},
	"agreement":   func(e ending) bool { return agreed(e.outputs) },
	"termination": func(e ending) bool { return !e.ranOn },
	// These two hold whoever is absent.
	"silence": func(e ending) bool { return slices.Contains(e.inputs, 1) || !e.spoke },
	"backing": func(e ending) bool {
		ones := slices.DeleteFunc(slices.Clone(e.inputs), func(input int64) bool { return input != 1 })
		return !slices.Contains(e.outputs, 1) || len(ones) > checkedGroup.Faults
	},
}

// exploreAll tries every choice of inputs, with the liars in each of the seatings.
func exploreAll(m model, seatings [][]int, inputs []int64, alphabet [][]byte, names ...string) (states int, err error) {
	judge := func(e ending) error {
		for _, name := range names {
			if !promises[name](e) {
				return fmt.Errorf("no %s: %+v", name, e)
			}
		}
		return nil
	}
	for _, liars := range seatings {
		for _, word := range words(inputs, checkedNodes-len(liars)) {
			for _, liar := range liars {
				word = slices.Insert(word, liar, absent)
			}
			more, err := m.explore(run{liars, [checkedNodes]int64(word)}, alphabet, judge)
			if states += more; err != nil {
				return states, err
			}
		}
	}
	return states, nil
}

// exploreAlone gives one node any inbox at all in each round, as it may get when
// the others run at other times or not at all. It must send in round 1 only with
// input 1, and neither send later nor output 1 unless round 1 brought more than f ones.
func (s specimen[S]) exploreAlone(alphabet [][]byte) (states int, err error) {
	everyone := []int{0, 1, 2, 3}
	for _, node := range everyone {
		for input := range int64(2) {
			first := s.start(node, input)
			if s.send(&first, 1).used() != (input == 1) {
				return states, fmt.Errorf("node %d does not show its input %d in round 1", node, input)
			}
			reached := map[S]bool{}
			for _, word := range words(alphabet, checkedNodes) {
				if _, ones := countBits(checkedGroup, inbox(word)); ones <= checkedGroup.Faults {
					reached[s.outcomes(first, 1, word, nil, nil)[0]] = true
				}
			}
			for round := 2; round <= s.routine.Rounds(); round++ {
				next := map[S]bool{}
				for state := range reached {
					if states++; s.send(&state, round).used() {
						return states, fmt.Errorf("node %d spoke in round %d without a witness", node, round)
					}
					for _, after := range s.outcomes(state, round, make(inbox, checkedNodes), everyone, alphabet) {
						next[after] = true
					}
				}
				reached = next
			}
			for state := range reached {
				if states++; s.output(state) != 0 {
					return states, errors.New("an output of 1 without a witness")
				}
			}
		}
	}
	return states, nil
}

var (
	oneLiar  = [][]int{{0}, {1}, {2}, {3}}
	twoLiars = [][]int{{0, 1}}

	// Each alphabet reaches one byte past the routine's longest message.
	binaryModels = []struct {
		name     string
		build    func(Group) model
		alphabet [][]byte
		// few has one message for each way in which the routine can read one.
		few [][]byte
	}{
		{"silent phase king", kingModel, byteMessages(2), [][]byte{nil, {0}, {1}, {2}}},
		{"two-round bit", bitModel, byteMessages(reportBytes + 1), append([][]byte{nil, {0}}, everyReport()...)},
	}
)

// everyReport names each set of nodes once.
func everyReport() [][]byte {
	reports := [][]byte{{1}}
	for node := range byte(checkedNodes) {
		for _, report := range reports {
			reports = append(reports, append(slices.Clone(report), node))
		}
	}
	return reports
}

func holds(t *testing.T, what string, states int, err error) {
	t.Helper()
	if err != nil {
		t.Errorf("%s: %v", what, err)
		return
	}
	fmt.Printf("%s: holds in all %d states\n", what, states)
}

func fails(t *testing.T, what string, err error) {
	t.Helper()
	if err == nil {
		t.Errorf("control, %s: nothing was found", what)
		return
	}
	fmt.Printf("control, %s: fails, as it must\n", what)
}

func TestModelCheckBinaryRoutines(t *testing.T) {
	for _, m := range binaryModels {
		states, err := exploreAll(m.build(checkedGroup), oneLiar, []int64{0, 1}, m.alphabet,
			"validity", "agreement", "termination", "silence", "backing")
		holds(t, m.name+", all take part", states, err)
		states, err = exploreAll(m.build(checkedGroup), oneLiar, []int64{absent, 0, 1}, m.alphabet, "termination", "silence", "backing")
		holds(t, m.name+", any are absent", states, err)
		states, err = m.build(checkedGroup).exploreAlone(m.few)
		holds(t, m.name+", one node without a witness", states, err)
	}
}

// Three inputs can come in every order. The liar has those values, one below,
// one above, and the mark of absence.
func TestModelCheckValue(t *testing.T) {
	states, err := exploreAll(valueModel(checkedGroup), oneLiar, []int64{1, 2, 3}, valueMessages(noValue, 0, 1, 2, 3, 4),
		"validity", "agreement", "termination")
	holds(t, "two-round value, all take part", states, err)
}

// hasty claims one round less than its routine takes.
type hasty struct{ Routine }

func (h hasty) Rounds() int { return h.Routine.Rounds() - 1 }

func TestModelCheckControls(t *testing.T) {
	b := &twoRoundBit{group: checkedGroup}
	_, err := exploreAll(specimen[twoRoundBit]{hasty{b}, b, &b.group}, oneLiar, []int64{1}, [][]byte{nil}, "termination")
	fails(t, "two-round bit, termination after one round", err)
	for _, m := range binaryModels {
		for _, promise := range []string{"validity", "agreement", "silence", "backing"} {
			_, err := exploreAll(m.build(checkedGroup), twoLiars, []int64{0, 1}, m.few, promise)
			fails(t, m.name+", "+promise+" with two liars", err)
		}
		_, err := m.build(Group{Nodes: checkedNodes - 1}).exploreAlone(m.few)
		fails(t, m.name+", the witness with the thresholds of three nodes", err)
	}
	for _, promise := range []string{"validity", "agreement"} {
		_, err := exploreAll(valueModel(checkedGroup), twoLiars, []int64{1, 2}, valueMessages(0, 3), promise)
		fails(t, "two-round value, "+promise+" with two liars", err)
	}
}
