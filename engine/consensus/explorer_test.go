//go:build modelcheck

package consensus

import (
	"fmt"
	"maps"
	"slices"
)

const checkedNodes = 4

// absent is the input of a correct node that is not in the run.
const absent = -1

// specimen is a real routine whose whole state is an S. One copy plays every
// node in turn: a state is loaded into it, stepped, and read back.
type specimen[S comparable] struct {
	routine Routine
	state   *S
	group   *Group // within state
}

// run is one choice of seats and inputs. The input of a liar is not read.
type run struct {
	liars  []int
	inputs [checkedNodes]int64
}

func (r run) present() (nodes []int) {
	for node, input := range r.inputs {
		if input != absent && !slices.Contains(r.liars, node) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// ending is what the correct nodes in a run did, in order of their numbers.
type ending struct {
	inputs, outputs []int64
	spoke           bool
	// ranOn is set if a round after the last sent a message or changed an output.
	ranOn bool
}

// world is the state of a run between two rounds.
type world[S comparable] struct {
	round int // the next
	nodes [checkedNodes]S
	spoke bool
}

// explorer visits every state that liars can bring about, by sending each node
// any message of the alphabet in each round. Since it tries every choice, it
// also covers liars that see a round early.
type explorer[S comparable] struct {
	specimen[S]
	run
	alphabet [][]byte
	judge    func(ending) error
	seen     map[world[S]]bool
}

// explore returns the number of states, and the first ending that the judge refused.
func (s specimen[S]) explore(r run, alphabet [][]byte, judge func(ending) error) (states int, err error) {
	e := explorer[S]{s, r, alphabet, judge, map[world[S]]bool{}}
	w := world[S]{round: 1}
	for _, node := range r.present() {
		w.nodes[node] = s.start(node, r.inputs[node])
	}
	if err := e.visit(w); err != nil {
		return len(e.seen), fmt.Errorf("liars %v, inputs %v: %w", r.liars, r.inputs, err)
	}
	return len(e.seen), nil
}

func (s specimen[S]) start(node int, input int64) S {
	s.group.Self = node
	s.routine.Start(input)
	return *s.state
}

// postbox takes one node's messages, by receiver.
type postbox [checkedNodes][]byte

func (p *postbox) Send(to int, message []byte) { p[to] = slices.Clone(message) }

func (p *postbox) Broadcast(message []byte) {
	for to := range p {
		p.Send(to, message)
	}
}

func (p *postbox) used() bool {
	return slices.ContainsFunc(p[:], func(message []byte) bool { return message != nil })
}

func (s specimen[S]) send(state *S, round int) *postbox {
	var out postbox
	*s.state = *state
	s.routine.Send(round, &out)
	*state = *s.state
	return &out
}

// outcomes returns the states in which a node can leave a round, whatever the liars put into its inbox.
func (s specimen[S]) outcomes(state S, round int, in inbox, liars []int, alphabet [][]byte) []S {
	found, box := map[S]bool{}, Inbox(in)
	var last S
	var try func(liars []int)
	try = func(liars []int) {
		if len(liars) > 0 {
			for _, in[liars[0]] = range alphabet {
				try(liars[1:])
			}
			return
		}
		*s.state = state
		if s.routine.Receive(round, box); *s.state != last {
			last, found[*s.state] = *s.state, true
		}
	}
	try(liars)
	return slices.Collect(maps.Keys(found))
}

func (s specimen[S]) output(state S) int64 {
	*s.state = state
	return s.routine.Output()
}

func (e *explorer[S]) visit(w world[S]) error {
	if e.seen[w] {
		return nil
	}
	e.seen[w] = true
	if w.round > e.routine.Rounds() {
		return e.judge(e.end(w))
	}
	present := e.present()
	var sent [checkedNodes]postbox
	for _, node := range present {
		sent[node] = *e.send(&w.nodes[node], w.round)
		w.spoke = w.spoke || sent[node].used()
	}
	// What the liars tell one node does not limit what they tell another.
	var choices [checkedNodes][]S
	for _, node := range present {
		in := make(inbox, checkedNodes)
		for sender := range in {
			in[sender] = sent[sender][node]
		}
		choices[node] = e.outcomes(w.nodes[node], w.round, in, e.liars, e.alphabet)
	}
	w.round++
	return e.combine(w, present, &choices)
}

func (e *explorer[S]) combine(w world[S], nodes []int, choices *[checkedNodes][]S) error {
	if len(nodes) == 0 {
		return e.visit(w)
	}
	for _, w.nodes[nodes[0]] = range choices[nodes[0]] {
		if err := e.combine(w, nodes[1:], choices); err != nil {
			return err
		}
	}
	return nil
}

func (e *explorer[S]) end(w world[S]) ending {
	end := ending{spoke: w.spoke}
	for _, node := range e.present() {
		output := e.output(w.nodes[node])
		end.inputs, end.outputs = append(end.inputs, e.inputs[node]), append(end.outputs, output)
		spoke := e.send(&w.nodes[node], w.round).used()
		e.routine.Receive(w.round, inbox{oneMessage, oneMessage, oneMessage, oneMessage})
		end.ranOn = end.ranOn || spoke || e.routine.Output() != output
	}
	return end
}
