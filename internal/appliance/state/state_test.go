package state

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
)

var learnt = State{Clock: "igc 02:00:5e:10:00:0a", FrequencyPPB: -12345.678}

func TestVersion1StaysReadable(t *testing.T) {
	if got, err := Load("testdata/version1"); err != nil || got != learnt {
		t.Fatal(got, err)
	}
}

func TestDamageIsNeverTakenForAnotherFrequency(t *testing.T) {
	data, err := os.ReadFile("testdata/version1")
	if err != nil {
		t.Fatal(err)
	}
	refused := 0
	for i := range data {
		variants := []string{string(data[:i])}
		for bit := range 8 {
			variants = append(variants, string(data[:i])+string([]byte{data[i] ^ 1<<bit})+string(data[i+1:]))
		}
		for _, text := range variants {
			if got, err := decode(text); err != nil {
				refused++
			} else if got != learnt {
				t.Errorf("%q was read as %+v", text, got)
			}
		}
	}
	if refused < 8*len(data) {
		t.Errorf("only %d damaged files were refused", refused)
	}
}

func TestLoadTellsMissingFromDamaged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	if _, err := Load(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing: %v", err)
	}
	if err := os.WriteFile(path, []byte("version = 2"), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), path+": damaged state file: its format is 2") {
		t.Errorf("damaged: %v", err)
	}
}

func TestAReaderNeverSeesHalfASave(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	if err := Save(path, learnt); err != nil {
		t.Fatal(err)
	}
	saved := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 20 && err == nil; i++ {
			err = Save(path, learnt)
		}
		saved <- err
	}()
	for len(saved) == 0 {
		if got, err := Load(path); err != nil || got != learnt {
			t.Fatal(got, err)
		}
	}
	if err := <-saved; err != nil {
		t.Fatal(err)
	}
	if err := Save(path, State{FrequencyPPB: math.NaN()}); err == nil {
		t.Error("NaN was saved")
	}
	if got, _ := Load(path); got != learnt {
		t.Errorf("a refused save left %+v", got)
	}
}

var resumable = State{Clock: learnt.Clock, FrequencyPPB: learnt.FrequencyPPB, Epoch: "c0ffee", Checkpoint: timekeeper.Checkpoint{
	Promised: time.Minute, Anchored: true, HasTime: true, At: 5e9, Time: 1_800_000_000_123_456_789, RatePPB: 0.1, Following: true,
	FlywheelPPB: -12345.5, CalibratedPPB: -12340.25, Learnt: time.Hour,
}}

func TestCheckpointSurvivesAndDamageToItIsNoticed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	if err := Save(path, resumable); err != nil {
		t.Fatal(err)
	}
	saved, _ := os.ReadFile(path)
	if got, err := decode(string(saved)); err != nil || got != resumable {
		t.Fatal(got, err)
	}
	// The first release checks these lines, and lets the rest through.
	if first, _ := os.ReadFile("testdata/version1"); !strings.Contains(string(saved), string(first[strings.Index(string(first), "version"):])) {
		t.Errorf("the first release would not read:\n%s", saved)
	}
	for i := range saved {
		damaged := string(saved[:i]) + string([]byte{saved[i] ^ 1}) + string(saved[i+1:])
		if got, err := decode(damaged); err == nil && got != resumable && got != learnt {
			t.Errorf("%q was read as %+v", damaged, got)
		}
	}
}

func TestScheduleSavesPromisesAtOnceAndTheRestSeldom(t *testing.T) {
	var schedule Schedule
	var saved, current timekeeper.Checkpoint
	var times []time.Duration
	for now := time.Duration(0); now < time.Hour; now += LookInterval {
		switch now {
		case 3 * time.Second:
			current = resumable.Checkpoint
		case 50 * time.Minute:
			current.Promised *= 2
		}
		if schedule.Due(now, &saved, &current) {
			saved, times = current, append(times, now)
		}
	}
	if len(times) > 18 || times[0] != 3*time.Second || times[1] != 18*time.Second || !slices.Contains(times, 50*time.Minute) {
		t.Errorf("it saved at %v", times)
	}
}
