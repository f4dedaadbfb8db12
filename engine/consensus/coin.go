package consensus

// The rounds of one toss.
const (
	tossDeal = iota
	tossCross
	tossClaim
	tossRelay
	tossPublish
	tossEcho
	tossRepeat
	tossNominate
	// Liars can hear one node's next round while others still accept this one.
	// So nothing is sent or read between the nominations and the shares.
	tossIdle
	tossReveal
	tossSteps
)

// coin is the oblivious common coin. It holds a lottery, and shows the bit that
// the winner offers.
//
// Every node deals one secret for each candidate. A candidate nominates the
// dealers that it is sure of, at least n−f, and its ticket is the sum of their
// secrets for it. One of them is correct, so the ticket is uniform, and nobody
// knows it until it can no longer be changed. A liar can still have its ticket
// counted by some nodes and not by others. But if the lowest ticket of all is a
// correct node's, everyone sees that node win; nobody learns whether it was so.
type coin struct {
	group  Group  `scramble:"-"`
	random Random `scramble:"-"`

	sharing sharing
	// Two rounds of a graded broadcast suffice for the nominations: after the
	// first only one value can still be kept, so the second can go with the shares.
	nominations gradecast
	decoder     decoder
	shares      []uint64

	offer bool
	side  bool
}

func newCoin(g Group, random Random) coin {
	return coin{
		group:       g,
		random:      random,
		sharing:     newSharing(g),
		nominations: newGradecast(g, g.setBytes()),
		decoder:     newDecoder(g),
		shares:      make([]uint64, g.Nodes),
	}
}

// setBytes is the size of a set of nodes, one bit for each.
func (g Group) setBytes() int { return (g.Nodes + 7) / 8 }

func inSet(set []byte, node int) bool { return node/8 < len(set) && set[node/8]>>(node%8)&1 == 1 }

// tossBytes is the longest message of each step.
func tossBytes(g Group) [tossSteps]int {
	return [tossSteps]int{
		tossDeal:     g.dealBytes(),
		tossCross:    g.gridBytes(),
		tossClaim:    g.claimsBytes(),
		tossRelay:    2 * g.claimsBytes(),
		tossPublish:  g.publicationBytes(),
		tossEcho:     echoBytes(g.Nodes, g.publicationBytes()),
		tossRepeat:   echoBytes(g.Nodes, g.publicationBytes()),
		tossNominate: g.setBytes(),
		tossReveal:   g.gridBytes() + 1 + echoBytes(g.Nodes, g.setBytes()),
	}
}

// commonChance is the least probability that the lowest ticket is a correct
// node's. Tickets are alike in law, and tie for lowest less than n times in p.
func commonChance(g Group) float64 {
	return float64(g.quorum()) / float64(g.Nodes) * (1 - float64(g.Nodes)/prime)
}

// start draws what a toss needs. Each step overwrites the rest of the state.
func (c *coin) start() {
	c.sharing.draw(c.random)
	c.offer = c.random.Uint64()&1 == 1
}

// isPrivate says whether each receiver gets a message of its own in this step.
func isPrivate(step int) bool { return step == tossDeal || step == tossCross || step == tossRelay }

// appendMessage may append nothing.
func (c *coin) appendMessage(message []byte, step, to int) []byte {
	switch step {
	case tossDeal:
		return c.sharing.appendDeal(message, to)
	case tossCross:
		return c.sharing.appendGrid(message, point(to))
	case tossClaim:
		return c.sharing.appendClaims(message)
	case tossRelay:
		return c.sharing.appendRelays(message, to)
	case tossPublish:
		return c.sharing.appendPublication(message)
	case tossEcho, tossRepeat:
		return c.sharing.published.appendHeld(message)
	case tossNominate:
		return c.appendNomination(message)
	case tossReveal:
		message = append(c.sharing.appendGrid(message, 0), bitMessage(c.offer)...)
		return c.nominations.appendHeld(message)
	}
	return message
}

func (c *coin) receive(step int, messages [][]byte) {
	switch step {
	case tossDeal:
		c.sharing.receiveDeals(messages)
	case tossCross:
		c.sharing.receiveCrossings(messages)
	case tossClaim:
		c.sharing.receiveClaims(messages)
	case tossRelay:
		c.sharing.receiveRelays(messages)
	case tossPublish:
		c.sharing.receivePublications(messages)
	case tossEcho:
		c.sharing.published.tally(messages, 0, c.group.quorum())
	case tossRepeat:
		c.sharing.published.tally(messages, 0, c.group.Faults+1)
	case tossNominate:
		c.nominations.receiveValues(messages)
	case tossReveal:
		c.receiveShares(messages)
	}
}

func (c *coin) appendNomination(message []byte) []byte {
	for dealer := range c.group.Nodes {
		if dealer%8 == 0 {
			message = append(message, 0)
		}
		if c.sharing.published.sure(dealer) {
			message[len(message)-1] |= 1 << (dealer % 8)
		}
	}
	return message
}

func (c *coin) receiveShares(messages [][]byte) {
	offerAt := c.group.gridBytes()
	c.nominations.tally(messages, offerAt+1, c.group.quorum())
	lowest := uint64(prime)
	c.side = false
	for candidate, message := range messages {
		if ticket, ok := c.ticket(candidate, messages); ok && ticket < lowest {
			lowest, c.side = ticket, len(message) > offerAt && message[offerAt] == 1
		}
	}
}

// ticket opens a candidate's ticket, if its nomination stands. Shares add up as
// their secrets do, so one decoding serves for the whole sum.
func (c *coin) ticket(candidate int, grids [][]byte) (ticket uint64, ok bool) {
	nominated, _ := c.nominations.held(candidate)
	clear(c.shares)
	dealers := 0
	for dealer := range c.group.Nodes {
		if !inSet(nominated, dealer) {
			continue
		}
		if _, fixed := c.sharing.published.held(dealer); !fixed {
			return 0, false
		}
		dealers++
		for holder, grid := range grids {
			c.shares[holder] += c.sharing.share(dealer, candidate, holder, grid)
		}
	}
	return c.decoder.secret(c.shares), dealers >= c.group.quorum()
}
