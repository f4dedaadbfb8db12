package daemon

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/member"
	"github.com/pulseapp/pulseapp/internal/appliance/state"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
)

func TestOnlyThisClocksOwnSoundStateFileIsBelieved(t *testing.T) {
	clock, err := phc.Open(phc.Options{Clock: "software"})
	if err != nil {
		t.Fatal(err)
	}
	defer clock.Close()
	var logged bytes.Buffer
	cfg := config.DefaultNode()
	cfg.StateFile = filepath.Join(t.TempDir(), "state")
	cluster := &config.Cluster{Members: []config.Member{{MAC: frame.MAC{2}}}}
	n := &node{cfg: cfg, Member: &member.Member{Cluster: cluster}, clock: clock, log: newLogger(&logged, cfg)}
	save := func(clock string) func() error {
		return func() error { return state.Save(cfg.StateFile, state.State{Clock: clock, FrequencyPPB: 1234}) }
	}
	for _, c := range []struct {
		name          string
		prepare       func() error
		believed, say bool
	}{
		{"missing", func() error { return nil }, false, false},
		{"its own", save(n.clockIdentity()), true, false},
		{"cut short", func() error { return os.Truncate(cfg.StateFile, 40) }, false, true},
		{"another NIC's", save("igc 02:00:00:00:00:09"), false, true},
	} {
		logged.Reset()
		if err := c.prepare(); err != nil {
			t.Fatal(err)
		}
		saved, ok := n.loadState()
		ppb := saved.FrequencyPPB
		if ok != c.believed || ok && ppb != 1234 || strings.Contains(logged.String(), "WARN") != c.say {
			t.Errorf("%s: got %v, %v, and logged %q", c.name, ppb, ok, &logged)
		}
	}
}

func TestAnotherBootOrClockKeepsOnlyThePromises(t *testing.T) {
	clock, err := phc.Open(phc.Options{Clock: "software"})
	if err != nil {
		t.Fatal(err)
	}
	defer clock.Close()
	cfg := config.DefaultNode()
	cfg.StateFile = filepath.Join(t.TempDir(), "state")
	cluster := &config.Cluster{Members: []config.Member{{MAC: frame.MAC{2}}}}
	n := &node{cfg: cfg, Member: &member.Member{Cluster: cluster}, clock: clock, log: newLogger(io.Discard, cfg)}
	const promised = 100_000 * time.Hour
	for name, c := range map[string]struct {
		clock, epoch     string
		resumes, shorter bool
	}{
		"the same": {n.clockIdentity(), localEpoch(), true, false}, "another boot": {n.clockIdentity(), "1", false, true},
		"an unknown boot": {n.clockIdentity(), "", false, false}, "another clock": {"igc", localEpoch(), false, false},
	} {
		earlier := timekeeper.Checkpoint{Promised: promised, HasTime: true, Following: true}
		if err := state.Save(cfg.StateFile, state.State{Clock: c.clock, Epoch: c.epoch, Checkpoint: earlier}); err != nil {
			t.Fatal(err)
		}
		if saved, _ := n.loadState(); saved.Checkpoint.HasTime != c.resumes || saved.Checkpoint.Promised == 0 || saved.Checkpoint.Promised < promised != c.shorter {
			t.Errorf("%s: %+v", name, saved.Checkpoint)
		}
	}
}

func TestAStuckLogLosesLinesAndBlocksNobody(t *testing.T) {
	reader, writer := io.Pipe()
	w := newLogWriter(writer)
	for range 2 * logBacklog {
		_, _ = w.Write([]byte("line\n"))
	}
	if lost := w.lost.Load(); lost < logBacklog-1 || lost > logBacklog {
		t.Errorf("%d lines lost, want all beyond the backlog", lost)
	}
	_ = reader.Close()
	w.close()
}

func TestConsumersGetATimeOnlyWithinTheLimit(t *testing.T) {
	const second = timebase.Local(time.Second)
	snapshot := engine.Snapshot{Host: timebase.Host(10 * second)}
	snapshot.At = 10 * second
	snapshot.Time = timekeeper.Status{
		State: timekeeper.Holdover, Bound: 900, Limit: 1000, HasTime: true, At: 9 * second, Time: 5e9, Uncertainty: 50, RatePPB: 200,
	}
	if got := reading(&snapshot, phc.Oscillator{}); !got.Valid || got.TimeNS != 6e9+200 || got.BoundNS != 950 || got.RatePPB != 200 {
		t.Errorf("in holdover: %+v", got)
	}
	wide, acquiring := snapshot, snapshot
	wide.Time.Bound, acquiring.Time.State = 1001, timekeeper.Acquiring
	if reading(&wide, phc.Oscillator{}).Valid || reading(&acquiring, phc.Oscillator{}).Valid {
		t.Error("a time that cannot be vouched for was handed on")
	}
}

func TestAMissingFileIsAConfigurationError(t *testing.T) {
	cfg := config.DefaultNode()
	cfg.Cluster, cfg.Key, cfg.Interface = filepath.Join(t.TempDir(), "absent.toml"), "a.key", "absent0"
	if err := Run(t.Context(), cfg, Hooks{}, io.Discard); !errors.As(err, new(ConfigError)) || !strings.Contains(err.Error(), "absent.toml") {
		t.Errorf("got %v", err)
	}
}
