package config

import (
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// Founding is a new cluster with the keys that were made for it, not yet on disk.
type Founding struct {
	cluster *Cluster
	keys    []*ecdh.PrivateKey // nil for a member that made its own
}

// Found makes a key for each member that has no public key yet, and checks the cluster.
func Found(c *Cluster) (*Founding, error) {
	f := &Founding{cluster: c, keys: make([]*ecdh.PrivateKey, len(c.Members))}
	for i := range c.Members {
		member := &c.Members[i]
		if member.PublicKey != [32]byte{} {
			continue
		}
		if strings.Contains(member.Name, "/") || member.Name == "." || member.Name == ".." {
			return nil, fmt.Errorf("the node name %q cannot be part of its key file's name; choose one that is not a path", member.Name)
		}
		key, err := ecdh.X25519().GenerateKey(rand.Reader)
		if err != nil {
			return nil, err
		}
		f.keys[i], member.PublicKey = key, [32]byte(key.PublicKey().Bytes())
	}
	return f, c.Validate()
}

// Write puts cluster.toml and NAME.key into dir, and returns their paths. It
// replaces nothing (that error is fs.ErrExist), and on failure removes all that it made.
func (f *Founding) Write(dir string) (written []string, err error) {
	made, err := makeDirs(dir)
	defer func() {
		if err != nil {
			for _, path := range slices.Backward(append(made, written...)) {
				_ = os.Remove(path)
			}
			written = nil
		}
	}()
	if err != nil {
		return nil, err
	}
	for i, key := range f.keys {
		if key == nil {
			continue
		}
		path := filepath.Join(dir, f.cluster.Members[i].Name+".key")
		if err := WriteKey(path, key); err != nil {
			return written, err
		}
		written = append(written, path)
	}
	data, err := f.cluster.encode()
	if err != nil {
		return written, err
	}
	path := filepath.Join(dir, "cluster.toml")
	if err := textfile.Create(path, data, 0o644); errors.Is(err, fs.ErrExist) {
		return written, fmt.Errorf("%w; edit that cluster, or choose another directory", err)
	} else if err != nil {
		return written, err
	}
	return append(written, path), nil
}

// makeDirs is os.MkdirAll that returns what it made, outermost first.
func makeDirs(dir string) ([]string, error) {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
		return nil, nil
	}
	made, err := makeDirs(filepath.Dir(filepath.Clean(dir)))
	if err != nil {
		return made, err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return made, textfile.PathError(dir, err)
	}
	return append(made, dir), nil
}
