package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func founding(t *testing.T) *Founding {
	t.Helper()
	c := NewCluster(members(4))
	for i := range 3 {
		c.Members[i].PublicKey = [32]byte{}
	}
	f, err := Found(c)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestEachKeyFindsItsNode(t *testing.T) {
	f := founding(t)
	dir := filepath.Join(t.TempDir(), "new", "site") + "/"
	written, err := f.Write(dir)
	if err != nil || len(written) != 4 {
		t.Fatal(written, err)
	}
	c, err := LoadCluster(written[3])
	if err != nil {
		t.Fatal(err)
	}
	for i, path := range written[:3] {
		key, err := LoadKey(path)
		if err != nil {
			t.Fatal(err)
		}
		if self, err := c.Find(key); err != nil || self != i {
			t.Errorf("%s is node %d: %v", path, self, err)
		}
	}
	stranger, err := decodeKey("f", readText(t, "testdata/key.toml"))
	if err != nil {
		t.Fatal(err)
	}
	_, err = c.Find(stranger)
	wantError(t, "a stranger's key", err, "belongs to no node")

	for _, mode := range []fs.FileMode{0o640, 0o604, 0o620} {
		if err := os.Chmod(written[0], mode); err != nil {
			t.Fatal(err)
		}
		_, err = LoadKey(written[0])
		wantError(t, mode.String(), err, "chmod 600")
	}
}

func TestFoundingReplacesNothingAndLeavesNothing(t *testing.T) {
	for _, name := range []string{"n2.key", "cluster.toml"} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, name), []byte("precious"), 0o600); err != nil {
			t.Fatal(err)
		}
		f := founding(t)
		_, err := f.Write(dir)
		entries, _ := os.ReadDir(dir)
		if !errors.Is(err, fs.ErrExist) || len(entries) != 1 || readText(t, filepath.Join(dir, name)) != "precious" {
			t.Errorf("%s: %v, leaving %v", name, err, entries)
		}
	}
	dir := t.TempDir()
	f := founding(t)
	_, err := f.Write(filepath.Join(dir, "new", strings.Repeat("x", 300)))
	if entries, _ := os.ReadDir(dir); err == nil || len(entries) != 0 {
		t.Errorf("a directory that cannot be made: %v, leaving %v", err, entries)
	}
}

func TestANameCannotLeaveTheDirectory(t *testing.T) {
	for _, name := range []string{"../a", "/tmp/a", "a/b", ".."} {
		c := NewCluster(members(1))
		c.Members[0].Name, c.Members[0].PublicKey = name, [32]byte{}
		_, err := Found(c)
		wantError(t, name, err, "not a path")
	}
}

func TestErrorsNeverQuoteAPrivateKey(t *testing.T) {
	secret := strings.Repeat("c0ffee12", 8)
	for _, text := range []string{secret, "private_key = " + secret, `private_key = "` + secret, `private_key = "` + secret + `0"`, `private = "` + secret + `"`, ""} {
		if _, err := decodeKey("f", text); err == nil || strings.Contains(err.Error(), "c0ffee") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
