package consensus

import (
	"fmt"
	"slices"
)

func caseName(nodes int, by attack) string { return fmt.Sprintf("n=%d/%s", nodes, by.name) }

var (
	obedient   = attack{"obedient", func(_ *arena, l letter) []byte { return l.honest }}
	mute       = attack{"silent", func(*arena, letter) []byte { return nil }}
	babbler    = attack{"babble", babble}
	twoFaced   = attack{"two-faced", func(a *arena, l letter) []byte { return []byte{byte(a.rank(l.to) % 2)} }}
	mirror     = attack{"mirror", func(a *arena, l letter) []byte { return a.overheard(l.to) }}
	forerunner = attack{"forerunner", runAhead}
	splitter   = attack{"splitter", split}
	complainer = attack{"false-complaints", onToss(complainFalsely)}
	lastMover  = attack{"last-mover", onToss(moveLast)}

	// plainAttacks suit any routine.
	plainAttacks = []attack{obedient, mute, babbler, twoFaced, mirror, forerunner}
	// binaryAttacks adds those on votes and on the coin.
	binaryAttacks = append(slices.Clone(plainAttacks), splitter,
		attack{"false-reports", reportFalsely},
		attack{"cheating-dealer", onToss(cheatAsDealer)},
		complainer,
		attack{"withheld-shares", onToss(withholdShares)},
		attack{"equivocator", onToss(equivocate)},
		attack{"crooked-dealer", onToss(dealCrookedly)},
		attack{"pin", pin},
		peeker,
		lastMover)
)

func babble(a *arena, l letter) []byte {
	message := l.honest
	if a.rand.IntN(2) == 0 {
		message = a.overheard(a.rand.IntN(a.group.Nodes))
	}
	switch a.rand.IntN(6) {
	case 0:
		return []byte{byte(a.rand.IntN(3))}
	case 1:
		return message[:a.rand.IntN(len(message)+1)]
	case 2:
		message = make([]byte, a.rand.IntN(a.nodes[0].MaxMessage()+3))
		for i := range message {
			message[i] = byte(a.rand.Uint64())
		}
	case 3, 4:
		if len(message) > 0 {
			message[a.rand.IntN(len(message))] ^= 1 << a.rand.IntN(8)
		}
	}
	return message
}

// runAhead tells a late node what an early one says in the next round.
func runAhead(a *arena, l letter) []byte {
	for _, node := range a.correct {
		if message := a.foreseen(node); message != nil {
			return message
		}
	}
	return a.overheard(l.to)
}

// split keeps the correct nodes apart for as long as it can. It gets mixed
// values through the silent wrapper, and then backs each node's own vote for
// some of them only.
func split(a *arena, l letter) []byte {
	rank, tipping := a.rank(l.to), a.group.quorum()-len(a.liars)
	switch {
	case l.round <= a.preamble && rank < tipping:
		return []byte{1}
	case l.round <= a.preamble:
		return nil
	}
	if own := a.overheard(l.to); len(own) > 0 && a.plan>>(l.round%64)&1 == 1 && rank < tipping {
		return own[:1]
	}
	return []byte{byte(min(rank/tipping, 1))}
}

// reportFalsely tells some nodes 1, and then names up to two nodes as missed, itself most often.
func reportFalsely(a *arena, l letter) []byte {
	report := []byte{1, byte(l.from), byte(a.rand.IntN(a.group.Nodes))}
	if a.rand.IntN(2) == 0 {
		report[1] = byte(a.rand.IntN(a.group.Nodes))
	}
	if l.round == roundTell {
		report = report[:1]
	}
	return report[:a.rand.IntN(len(report)+1)]
}

// onToss makes an attack on the coin. It keeps the inputs mixed and abstains
// from the ballots, so that the toss decides. A liar that wins the lottery
// offers both sides.
func onToss(tamper func(a *arena, l letter, step int) []byte) func(*arena, letter) []byte {
	return func(a *arena, l letter) []byte {
		if l.round <= a.preamble || coinOf(a.nodes[l.from]) == nil {
			return split(a, l)
		}
		step := (l.round-a.preamble-1)%attemptRounds - attemptToss
		if len(l.honest) > 0 {
			l.honest = l.honest[1:]
		}
		part := tamper(a, l, step)
		if step == tossReveal && len(part) > a.group.gridBytes() {
			part[a.group.gridBytes()] = byte(a.rank(l.to) % 2)
		}
		return append([]byte{noBit}, part...)
	}
}

// chosen is a choice that every liar makes alike throughout a run.
func (a *arena) chosen(bit int) bool { return a.plan>>bit&1 == 1 }

// overheardPart is the toss's part of what a node broadcast.
func (a *arena) overheardPart(sender int) []byte {
	message := a.overheard(sender)
	return message[min(1, len(message)):]
}

func (a *arena) spoil(v vector) vector {
	if v.len() > 0 {
		at := a.rand.IntN(v.len())
		v.set(at, (v.at(at)+1+a.rand.Uint64N(prime-1))%prime)
	}
	return v
}

// cheatAsDealer deals bad rows to some nodes. It then repairs them, hides the
// repair, or botches it, for all or for some, and splits the grades.
func cheatAsDealer(a *arena, l letter, step int) []byte {
	rank := a.rank(l.to)
	singledOut := a.chosen(rank) || rank == 0
	switch {
	case step == tossDeal && rank <= int(a.plan>>40)%(a.group.Faults+1):
		return a.spoil(l.honest)
	case step == tossRelay && a.chosen(32):
		return nil
	case step == tossPublish && a.chosen(33) && (singledOut || a.chosen(34)):
		return nil
	case step == tossPublish && a.chosen(35) && len(l.honest) > 0 && (singledOut || a.chosen(34)):
		l.honest[len(l.honest)-1] ^= 1
	case (step == tossEcho || step == tossRepeat) && a.chosen(36):
		return a.overheardPart(l.to)
	case (step == tossEcho || step == tossRepeat) && a.chosen(37) && a.rand.IntN(2) == 0:
		return nil
	case step == tossNominate && a.chosen(38):
		return slices.Repeat([]byte{0xFF}, a.group.setBytes())
	case step == tossReveal && len(l.honest) > 0:
		grid := vector(l.honest[:a.group.gridBytes()])
		for at := range grid.len() {
			grid.set(at, a.rand.Uint64N(prime))
		}
	}
	return l.honest
}

// dealCrookedly adds V(x)·(y−b) to a polynomial, which is then not symmetric: V
// is 0 at f correct nodes, and b is the first of them. Another f are dealt its
// columns, which cross everyone's rows, and have their rows published. Node b
// finds nothing amiss. Nor would those f, unless being published is a reason to
// refuse, and with the liars they would make n−f echoes. It takes f ≥ 2.
func dealCrookedly(a *arena, l letter, step int) []byte {
	g := a.group
	if len(a.correct) < 2*g.Faults {
		return l.honest
	}
	published, spared := a.correct[:g.Faults], a.correct[g.Faults:2*g.Faults]
	inX, inY := vanishing(spared), vanishing(spared[:1])
	bend := func(holder int, fixed, free vector) vector {
		rows := vector(coinOf(a.nodes[l.from]).sharing.appendDeal(nil, holder))
		for i := range free.len() {
			rows.set(i, (rows.at(i)+fixed.evaluate(point(holder))*free.at(i))%prime)
		}
		return rows
	}
	switch {
	case step == tossDeal && slices.Contains(published, l.to):
		return bend(l.to, inY, inX)
	case step == tossDeal:
		return bend(l.to, inX, inY)
	case step == tossClaim:
		return nil
	case step == tossPublish:
		var publication []byte
		for _, holder := range published {
			publication = append(append(publication, byte(holder)), bend(holder, inX, inY)...)
		}
		return publication
	case step == tossEcho, step == tossRepeat:
		return a.overheardPart(spared[0])
	}
	return l.honest
}

// equivocate gives some nodes another valid publication and another valid
// nomination, and then echoes to each node what that node holds.
func equivocate(a *arena, l letter, step int) []byte {
	other := a.chosen(a.rank(l.to))
	switch {
	case step == tossPublish && other && a.chosen(32):
		return coinOf(a.nodes[l.from]).sharing.appendDeal([]byte{byte(l.from)}, l.from)
	case step == tossNominate && other && len(l.honest) > 0:
		l.honest[l.from/8] &^= 1 << (l.from % 8)
	case step == tossEcho, step == tossRepeat, step == tossReveal:
		return a.overheardPart(l.to)
	}
	return l.honest
}

// pin makes one node strong in the second ballot, so that it ignores the coin
// while the others follow it.
func pin(a *arena, l letter) []byte {
	message := onToss(moveLast)(a, l)
	step, rank := (l.round-a.preamble-1)%attemptRounds, a.rank(l.to)
	if step == attemptVoteAgain && rank < a.group.quorum()-len(a.liars) || step == attemptProposeAgain && rank == 0 {
		message[0] = 1
	}
	return message
}

// complainFalsely provokes claims, makes its own to some nodes, and relays claims that nobody made.
func complainFalsely(a *arena, l letter, step int) []byte {
	g := a.group
	invent := func(tables int) []byte {
		claims := make([]byte, tables*g.claimsBytes())
		for at := 0; at < len(claims); at += claimBytes {
			writeClaim(claims[at:], a.rand.IntN(g.Nodes), a.rand.Uint64N(prime))
		}
		return claims
	}
	switch {
	case step == tossCross:
		return a.spoil(l.honest)
	case step == tossClaim && (a.chosen(32) || a.chosen(a.rank(l.to))):
		return invent(1)
	case step == tossRelay && a.rand.IntN(3) != 0:
		return invent(2)
	}
	return l.honest
}

// withholdShares keeps its shares from all or some nodes, or sends zeros in their place.
func withholdShares(a *arena, l letter, step int) []byte {
	switch {
	case step != tossReveal || len(l.honest) == 0:
	case a.chosen(32):
		clear(l.honest[:a.group.gridBytes()])
	case a.chosen(33) || a.chosen(a.rank(l.to)):
		return nil
	}
	return l.honest
}

// moveLast opens the first liar's ticket from the others' shares, then sends
// shares that would make it 0, the winner. They lie on one polynomial with
// those of f correct nodes, which is as near as liars can get.
func moveLast(a *arena, l letter, step int) []byte {
	if step != tossReveal || len(l.honest) == 0 {
		return l.honest
	}
	g, favourite := a.group, a.liars[0]
	var grids [][]byte
	for holder := range g.Nodes {
		grids = append(grids, a.overheardPart(holder))
	}
	ticket, _ := coinOf(a.nodes[favourite]).ticket(favourite, grids)
	allies := a.correct[:g.Faults]
	shift := (prime - ticket) * vanishing(allies).evaluate(point(l.from)) % prime * inverse(vanishing(allies).at(0))
	grid, at := vector(l.honest), a.correct[0]*g.Nodes+favourite
	grid.set(at, (grid.at(at)+shift)%prime)
	return grid
}

// vanishing is the polynomial that is 0 at just these nodes' points.
func vanishing(nodes []int) vector {
	product := make(vector, (len(nodes)+1)*elementBytes)
	product.set(0, 1)
	for _, node := range nodes {
		var lower uint64
		for i := range product.len() {
			was := product.at(i)
			product.set(i, (lower+(prime-point(node))*was)%prime)
			lower = was
		}
	}
	return product
}
