package adversary

import (
	"bytes"
	"encoding/binary"
	"math/big"
	"slices"
)

// The coin's secrets are numbers of two bytes, modulo this prime.
const (
	prime        = 65521
	elementBytes = 2
)

// kindShares is a colluder's shares of one dealer's secrets: the dealer, then one for each candidate.
const kindShares = kindMood - 1

// lottery is what the colluders together know of a toss. Each deals constant
// polynomials, which draw no complaint and which the others can work out.
type lottery struct {
	*liar
	nodes, faults int
	liars         []int
	shares        [][]byte // by holder: a grid, by dealer and candidate
	nominations   [][]byte // by candidate
}

func newLottery(l *liar) *lottery {
	t := &lottery{liar: l, nodes: l.path[0].Nodes, faults: l.path[0].Faults}
	t.shares, t.nominations = make([][]byte, t.nodes), make([][]byte, t.nodes)
	for node, colludes := range l.colluders {
		if colludes {
			t.liars, t.shares[node] = append(t.liars, node), make([]byte, t.gridBytes())
		}
	}
	return t
}

func (t *lottery) lineBytes() int { return t.nodes * elementBytes }
func (t *lottery) gridBytes() int { return t.nodes * t.lineBytes() }

func (t *lottery) ownSecret(dealer, candidate int) uint64 {
	return t.shared(uint64(dealer*t.nodes+candidate)) % prime
}

func (t *lottery) deal() []byte {
	var rows []byte
	for candidate := range t.nodes {
		rows = binary.BigEndian.AppendUint16(rows, uint16(t.ownSecret(t.cfg.Self, candidate)))
		rows = append(rows, make([]byte, t.faults*elementBytes)...)
	}
	return rows
}

// hearDeal passes each row's constant on to the colluders. It reports whether rows is a deal.
func (t *lottery) hearDeal(dealer int, rows []byte) bool {
	if len(rows) != (t.faults+1)*t.lineBytes() {
		return false
	}
	message := []byte{kindShares, byte(dealer)}
	for row := range slices.Chunk(rows, (t.faults+1)*elementBytes) {
		message = append(message, row[:elementBytes]...)
	}
	for _, node := range t.liars {
		if node == t.cfg.Self {
			t.hearColluder(node, message)
		} else {
			t.node.Inject(t.now, node, message)
		}
	}
	return true
}

func (t *lottery) hearColluder(holder int, message []byte) {
	if len(message) == 2+t.lineBytes() && message[0] == kindShares && int(message[1]) < t.nodes {
		copy(t.shares[holder][int(message[1])*t.lineBytes():], message[2:])
	}
}

func (t *lottery) nominateAll() {
	for _, candidate := range t.liars {
		t.nominations[candidate] = bytes.Repeat([]byte{0xFF}, (t.nodes+7)/8)
	}
}

// mostTries ends the search in a large cluster: by then some sum is all but sure to be 0.
const mostTries = 1 << 18

// nominateLowest opens the secrets with one correct node's shares, and leaves
// out of each liar's nomination the dealers, f at most, that raise its ticket.
func (t *lottery) nominateLowest(early int, grid []byte) {
	t.nominateAll()
	for _, candidate := range t.liars {
		secrets, all := t.open(candidate, early, grid)
		set, lowest, tries := slices.Clone(t.nominations[candidate]), uint64(prime), 0
		var try func(ticket uint64, from, spare int)
		try = func(ticket uint64, from, spare int) {
			if tries++; ticket < lowest {
				lowest = ticket
				copy(t.nominations[candidate], set)
			}
			for dealer := from; dealer < t.nodes && spare > 0 && tries < mostTries; dealer++ {
				set[dealer/8] ^= 1 << (dealer % 8)
				try((ticket+prime-secrets[dealer])%prime, dealer+1, spare-1)
				set[dealer/8] ^= 1 << (dealer % 8)
			}
		}
		try(all, 0, t.faults)
	}
}

// open returns each dealer's secret for a candidate, and their sum.
func (t *lottery) open(candidate, early int, grid []byte) (secrets []uint64, sum uint64) {
	holders := append(slices.Clone(t.liars), early)
	secrets = make([]uint64, t.nodes)
	for _, holder := range holders {
		shares, weight := t.shares[holder], weightAtZero(holder, holders)
		if holder == early {
			shares = grid
		}
		for dealer := range secrets {
			share := uint64(binary.BigEndian.Uint16(shares[dealer*t.lineBytes()+candidate*elementBytes:]))
			secrets[dealer] = (secrets[dealer] + weight*share) % prime
		}
	}
	for dealer := range secrets {
		if t.colluders[dealer] {
			secrets[dealer] = t.ownSecret(dealer, candidate)
		}
		sum += secrets[dealer]
	}
	return secrets, sum % prime
}

// weightAtZero is Lagrange's weight of one holder's share. Node k's lies at k+1.
func weightAtZero(holder int, holders []int) uint64 {
	above, below := int64(1), int64(1)
	for _, other := range holders {
		if other != holder {
			above, below = above*int64(other+1)%prime, below*int64(prime+other-holder)%prime
		}
	}
	return uint64(above * new(big.Int).ModInverse(big.NewInt(below), big.NewInt(prime)).Int64() % prime)
}

// reveal is the last round's part: no true share, the offer, and an echo of the liars' nominations.
func (t *lottery) reveal(offer bool) []byte {
	part := append(make([]byte, t.gridBytes()), 0)
	if offer {
		part[t.gridBytes()] = 1
	}
	for _, set := range t.nominations {
		if set == nil {
			part = append(part, 0)
		} else {
			part = append(append(part, byte(len(set)+1)), set...)
		}
	}
	return part
}
