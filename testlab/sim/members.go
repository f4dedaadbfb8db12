package sim

import (
	"crypto/ecdh"
	"crypto/sha256"
	"fmt"
	"sync"

	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// members is the names and keys of a simulated cluster.
type members struct {
	names []string
	peers [][]wire.Peer // by node, then by peer
}

// keyring keeps every key derived so far, since deriving them takes longer than most runs.
var keyring struct {
	sync.Mutex
	keys []*ecdh.PrivateKey
	members
}

// membersOf returns the first nodes of one endless cluster. Its keys are no secret.
func membersOf(nodes int) (*members, error) {
	keyring.Lock()
	defer keyring.Unlock()
	for len(keyring.keys) < nodes {
		if err := addMember(); err != nil {
			return nil, err
		}
	}
	m := &members{names: keyring.names[:nodes:nodes]}
	for _, peers := range keyring.peers[:nodes] {
		m.peers = append(m.peers, peers[:nodes:nodes])
	}
	return m, nil
}

func addMember() error {
	self := len(keyring.keys)
	name := fmt.Sprint("node", self)
	secret := sha256.Sum256([]byte(name))
	key, err := ecdh.X25519().NewPrivateKey(secret[:])
	if err != nil {
		return err
	}
	var own []wire.Peer
	for other, otherKey := range keyring.keys {
		there, err := wire.NewPeer(key, [32]byte(otherKey.PublicKey().Bytes()), addressOf(other))
		if err != nil {
			return err
		}
		back, err := wire.NewPeer(otherKey, [32]byte(key.PublicKey().Bytes()), addressOf(self))
		if err != nil {
			return err
		}
		own, keyring.peers[other] = append(own, there), append(keyring.peers[other], back)
	}
	keyring.keys, keyring.names = append(keyring.keys, key), append(keyring.names, name)
	keyring.peers = append(keyring.peers, append(own, wire.Peer{MAC: addressOf(self)}))
	return nil
}

func addressOf(node int) frame.MAC { return frame.MAC{2, 0, 0, 0, 1, byte(node)} }
