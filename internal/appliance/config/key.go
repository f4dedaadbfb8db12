package config

import (
	"crypto/ecdh"
	"errors"
	"fmt"
	"io/fs"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

type keyFile struct {
	Version    formatVersion `toml:"version"`
	PrivateKey *keyText      `toml:"private_key"`
}

// LoadKey reads a node's private key. It refuses one that others can read.
func LoadKey(path string) (*ecdh.PrivateKey, error) {
	text, err := textfile.ReadPrivate(path)
	if err != nil {
		return nil, advise(err, "make a key with pulseapp init or pulseapp keygen")
	}
	return decodeKey(path, text)
}

func decodeKey(name, text string) (*ecdh.PrivateKey, error) {
	const expected = "expected a key file from pulseapp init or pulseapp keygen"
	var file keyFile
	if err := textfile.DecodeTOML(name, text, &file); err != nil {
		return nil, fmt.Errorf("%w (%s)", err, expected)
	}
	if file.PrivateKey == nil {
		return nil, fmt.Errorf("%s: no private_key (%s)", name, expected)
	}
	return ecdh.X25519().NewPrivateKey(file.PrivateKey[:])
}

// WriteKey writes a new key file that only its owner can read. It never
// replaces a file: that error is fs.ErrExist.
func WriteKey(path string, key *ecdh.PrivateKey) error {
	text := fmt.Sprintf("# A pulseapp node's private key. Keep it on that node, with mode 0600.\nversion = %d\nprivate_key = \"%x\"\n",
		currentVersion, key.Bytes())
	err := textfile.Create(path, []byte(text), 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%w, and a key is never overwritten; move it away or choose another path", err)
	}
	return err
}

// advise adds the next step to an error from opening a file.
func advise(err error, ifMissing string) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; check the path, or %s", err, ifMissing)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; let the user that runs pulseapp read it", err)
	}
	return err
}
