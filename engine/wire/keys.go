package wire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// Peer is what a node needs to talk to one member. It does not change, so many
// simulated runs can share one.
type Peer struct {
	MAC     frame.MAC
	out, in direction
}

// direction is the key material of one ordered pair.
type direction struct {
	aead   cipher.AEAD
	cookie frame.Cookie
}

// NewPeer derives the keys of both directions between the holder of private and
// the member with the given X25519 public key.
func NewPeer(private *ecdh.PrivateKey, public [32]byte, mac frame.MAC) (Peer, error) {
	remote, err := ecdh.X25519().NewPublicKey(public[:])
	if err != nil {
		return Peer{}, fmt.Errorf("unusable public key: %w", err)
	}
	secret, err := private.ECDH(remote)
	if err != nil {
		return Peer{}, fmt.Errorf("unusable public key: %w", err)
	}
	own := private.PublicKey().Bytes()
	peer := Peer{MAC: mac}
	if peer.out, err = derive(secret, own, public[:]); err != nil {
		return Peer{}, err
	}
	peer.in, err = derive(secret, public[:], own)
	return peer, err
}

// Cookie is the cookie that this member's frames to us carry.
func (p *Peer) Cookie() frame.Cookie { return p.in.cookie }

func derive(secret, from, to []byte) (direction, error) {
	const keySize = 32
	info := "pulseapp link 1" + string(from) + string(to)
	material, err := hkdf.Key(sha256.New, secret, nil, info, keySize+len(frame.Cookie{}))
	if err != nil {
		return direction{}, err
	}
	block, err := aes.NewCipher(material[:keySize])
	if err != nil {
		return direction{}, err
	}
	aead, err := cipher.NewGCM(block)
	return direction{aead: aead, cookie: frame.Cookie(material[keySize:])}, err
}
