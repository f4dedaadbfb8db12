package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// bareToss is one toss with no ballot to sway the offers. Its output is the side.
type bareToss struct{ *feldmanMicali }

func buildToss(g Group, random Random) Routine { return &bareToss{newFeldmanMicali(g, random)} }

func (b *bareToss) Rounds() int   { return tossSteps }
func (b *bareToss) Start(int64)   { b.coin.start() }
func (b *bareToss) Output() int64 { return bitValue(b.coin.side) }

func (b *bareToss) Send(round int, out Outbox) {
	for to := range b.group.Nodes {
		if message := b.compose(noBit, attemptToss+round-1, to); message != nil {
			out.Send(to, message)
		}
	}
}

func (b *bareToss) Receive(round int, in Inbox) {
	b.split(in)
	b.coin.receive(round-1, b.parts)
	clear(b.parts)
}

// coinOf finds a routine's coin, if it has one.
func coinOf(routine any) *coin {
	switch r := routine.(type) {
	case *silent:
		return coinOf(r.inner)
	case *cutOff:
		return coinOf(r.openEnded)
	case *bareToss:
		return &r.coin
	case *feldmanMicali:
		return &r.coin
	}
	return nil
}

// checkGrades holds the publications to the promises of graded broadcast.
func checkGrades(a *arena) error {
	for dealer := range a.group.Nodes {
		var values [][]byte
		sure := 0
		for _, node := range a.correct {
			published := &coinOf(a.nodes[node]).sharing.published
			if value, ok := published.held(dealer); ok {
				values = append(values, value)
			}
			if published.sure(dealer) {
				sure++
			}
		}
		switch {
		case a.rank(dealer) >= 0 && sure < len(a.correct):
			return fmt.Errorf("correct dealer %d was doubted", dealer)
		case sure > 0 && len(values) < len(a.correct):
			return fmt.Errorf("one node is sure of dealer %d and another holds nothing", dealer)
		case len(slices.CompactFunc(values, bytes.Equal)) > 1:
			return fmt.Errorf("dealer %d got two publications through", dealer)
		}
	}
	return nil
}

// checkCommitment wants all correct rows to cross, wherever a dealer has a grade.
func checkCommitment(a *arena) error {
	g := a.group
	for dealer := range g.Nodes {
		at := slices.IndexFunc(a.correct, func(node int) bool {
			_, ok := coinOf(a.nodes[node]).sharing.published.held(dealer)
			return ok
		})
		if at < 0 {
			continue
		}
		row := func(holder, secret int) vector {
			if rows := coinOf(a.nodes[a.correct[at]]).sharing.publishedRows(dealer, holder); rows != nil {
				return rows.part(secret, g.terms())
			}
			return coinOf(a.nodes[holder]).sharing.row(dealer, secret)
		}
		for secret := range g.Nodes {
			for i, one := range a.correct {
				for _, other := range a.correct[:i] {
					if row(one, secret).evaluate(point(other)) != row(other, secret).evaluate(point(one)) {
						return fmt.Errorf("dealer %d passed with rows for %d and %d that do not cross", dealer, one, other)
					}
				}
			}
		}
	}
	return nil
}

// ticketsAt opens the tickets as a node did in the last round. One that does not stand is -1.
func ticketsAt(a *arena, node int) []int {
	var grids [][]byte
	for _, message := range a.mail[node] {
		grids = append(grids, message[min(1, len(message)):])
	}
	tickets := slices.Repeat([]int{-1}, a.group.Nodes)
	for candidate := range tickets {
		if ticket, ok := coinOf(a.nodes[node]).ticket(candidate, grids); ok {
			tickets[candidate] = int(ticket)
		}
	}
	return tickets
}

// checkTickets wants each ticket the same wherever it counts, and a correct one to count everywhere.
func checkTickets(a *arena) error {
	seen := map[int]int{}
	for _, node := range a.correct {
		for candidate, ticket := range ticketsAt(a, node) {
			earlier, known := seen[candidate]
			switch {
			case ticket < 0 && a.rank(candidate) >= 0:
				return fmt.Errorf("node %d did not count correct candidate %d", node, candidate)
			case ticket < 0:
			case known && ticket != earlier:
				return fmt.Errorf("candidate %d has tickets %d and %d", candidate, earlier, ticket)
			default:
				seen[candidate] = ticket
			}
		}
	}
	return nil
}

var tossChecks = map[string]func(*arena) error{"grades": checkGrades, "commitment": checkCommitment, "tickets": checkTickets}

func TestSharingIsGradedAndBindsEveryDealer(t *testing.T) {
	underEveryAttack(t, buildToss, []int{4, 5, 7}, binaryAttacks, func(t *testing.T, a *arena, by attack) {
		for run := range 40 * effort {
			a.corrupt(a.group.Faults)
			a.run(a.equalInputs(0), by)
			if err := errors.Join(checkGrades(a), checkCommitment(a), checkTickets(a)); err != nil {
				t.Fatalf("run %d, liars %v: %v", run, a.liars, err)
			}
		}
	})
}

func TestControlOneLiarTooManyBreaksTheSharing(t *testing.T) {
	for name, check := range tossChecks {
		a, broken := newArena(buildToss, 4, 1), false
		for run := 0; run < 1000 && !broken; run++ {
			a.corrupt(a.group.Faults + 1)
			a.run(a.equalInputs(0), binaryAttacks[run%len(binaryAttacks)])
			broken = check(a) != nil
		}
		if !broken {
			t.Errorf("the check of %s passed against f+1 liars", name)
		}
	}
}

// tossWithOtherSecrets runs a toss in which one correct dealer's secrets are
// moved by shift, and its rows for the first f liars are not. It returns all
// that the liars can hear while some node still accepts nominations, and the tickets.
func tossWithOtherSecrets(a *arena, shift uint64, by attack) (view []byte, tickets []int) {
	a.start(a.equalInputs(0))
	terms, hidden := a.group.terms(), vanishing(a.liars[:a.group.Faults])
	polynomials := coinOf(a.nodes[a.correct[0]]).sharing.polynomials
	for at := range polynomials.len() {
		polynomials.set(at, (polynomials.at(at)+shift*hidden.at(at%terms)*hidden.at(at/terms%terms))%prime)
	}
	for round := 1; round <= tossSteps; round = a.after(round) {
		if a.step(round, by); round <= 1+tossNominate {
			for _, liar := range a.liars {
				view = append(view, bytes.Join(slices.Concat(a.mail[liar], a.ahead[liar]), []byte("|"))...)
			}
		}
	}
	return view, ticketsAt(a, a.correct[0])
}

// Whatever the liars have heard fits every value of a ticket equally well.
func TestNoTicketCanBeForeseen(t *testing.T) {
	underEveryAttack(t, buildToss, []int{4, 7}, binaryAttacks, func(t *testing.T, a *arena, by attack) {
		for seed := range uint64(4 * effort) {
			view, tickets := tossWithOtherSecrets(newArena(buildToss, a.group.Nodes, seed), 0, by)
			otherView, otherTickets := tossWithOtherSecrets(newArena(buildToss, a.group.Nodes, seed), 1+a.rand.Uint64N(prime-1), by)
			if !bytes.Equal(view, otherView) {
				t.Fatalf("seed %d: the liars could tell two secrets apart", seed)
			}
			if slices.Equal(tickets, otherTickets) {
				t.Fatalf("seed %d: tickets %v do not depend on a correct dealer's secrets", seed, tickets)
			}
		}
	})
}

func TestControlLiarsLearnTheSecrets(t *testing.T) {
	for name, weaken := range map[string]func(*arena){
		"with one liar too many": func(a *arena) { a.corrupt(2) },
		"without the idle round": (*arena).skipIdleRound,
	} {
		var views [2][]byte
		for shift := range views {
			a := newArena(buildToss, 4, 1)
			weaken(a)
			views[shift], _ = tossWithOtherSecrets(a, uint64(shift), obedient)
		}
		if bytes.Equal(views[0], views[1]) {
			t.Errorf("%s, the liars heard the same for two secrets", name)
		}
	}
}

func TestDecoderCorrectsUpToFWrongShares(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, nodes := range []int{1, 2, 4, 5, 6, 7, 10, 31, 256} {
		g := groupOf(nodes)
		d := newDecoder(g)
		for wrong := range g.Faults + 2 {
			polynomial := make(vector, g.terms()*elementBytes)
			for i := range polynomial.len() {
				polynomial.set(i, random.Uint64N(prime))
			}
			shares := make([]uint64, nodes)
			for place, node := range random.Perm(nodes) {
				shares[node] = polynomial.evaluate(point(node))
				if place < wrong {
					shares[node] += 1 + random.Uint64N(prime-1)
				}
			}
			if right := d.secret(shares) == polynomial.at(0); right != (wrong <= g.Faults) {
				t.Errorf("n=%d with %d wrong shares: recovered is %v", nodes, wrong, right)
			}
		}
	}
}
