// Package state keeps what a node has learnt and promised across a restart. A
// node must run, and recover, without it.
package state

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/pelletier/go-toml/v2"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

const version = 1

// State is what a node has learnt.
type State struct {
	// Clock identifies the clock that the frequency was learnt on. The caller
	// ignores a state that belongs to another.
	Clock        string  `toml:"clock"`
	FrequencyPPB float64 `toml:"frequency_ppb"`

	// Epoch identifies the zero of the local time in Checkpoint, and is empty if that is unknown.
	Epoch      string                `toml:"-"`
	Checkpoint timekeeper.Checkpoint `toml:"-"`
}

type file struct {
	Version int `toml:"version"`
	State
	Checksum string `toml:"checksum"`
	// Resume has a checksum of its own, since the first release knows nothing of it.
	Resume *resume `toml:"resume,omitempty"`
}

// checksum covers the values, not their spelling.
func (s State) checksum() string {
	return fmt.Sprintf("%08x", crc32.ChecksumIEEE(fmt.Appendf(nil, "%d %q %016x", version, s.Clock, math.Float64bits(s.FrequencyPPB))))
}

func (s State) check() error {
	const oneTenth = 1e8 // far beyond any oscillator
	if !(math.Abs(s.FrequencyPPB) <= oneTenth) {
		return fmt.Errorf("no clock has a frequency error of %g ppb", s.FrequencyPPB)
	}
	return nil
}

// Load reads the file at path. If there is none, the error is fs.ErrNotExist.
func Load(path string) (State, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return State{}, err
	}
	s, err := decode(text)
	if err != nil {
		return State{}, fmt.Errorf("%s: damaged state file: %w", path, err)
	}
	return s, nil
}

func decode(text string) (State, error) {
	// Unknown keys are let through, so that a downgrade keeps the frequency.
	var f file
	switch err := toml.Unmarshal([]byte(text), &f); {
	case err != nil:
		return State{}, err
	case f.Version != version:
		return State{}, fmt.Errorf("its format is %d, not %d", f.Version, version)
	case f.Checksum != f.checksum():
		return State{}, errors.New("the checksum does not match")
	}
	if f.Resume != nil {
		if f.Resume.Checksum != f.Resume.checksum() {
			return State{}, errors.New("the checksum of [resume] does not match")
		}
		f.Epoch, f.Checkpoint = f.Resume.Epoch, f.Resume.checkpoint()
	}
	return f.State, f.check()
}

// Save replaces the file at path atomically.
func Save(path string, s State) error {
	if err := s.check(); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	body, err := toml.Marshal(file{version, s, s.checksum(), resumeOf(s)})
	if err != nil {
		return err
	}
	return textfile.Replace(path, append([]byte("# Written by pulseapp. Without it, the next start takes its time from the system clock.\n"), body...), 0o644)
}
