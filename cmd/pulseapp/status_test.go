package main

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/shm"
)

// stopAfter ends a command once it has written so many times.
type stopAfter struct {
	strings.Builder
	writes int
	stop   context.CancelFunc
}

func (w *stopAfter) Write(data []byte) (int, error) {
	if w.writes--; w.writes == 0 {
		w.stop()
	}
	return w.Builder.Write(data)
}

func TestStatusKeepsItsJSONKeysAndWatches(t *testing.T) {
	t.Chdir(t.TempDir())
	if code, stdout, stderr := runWords(t, "status --json --socket a.sock"); code != exitFailed || stdout != "" || !strings.Contains(stderr, "no node answers at a.sock") {
		t.Errorf("with no node: %d %q %q", code, stdout, stderr)
	}
	server, err := monitor.Start(config.Node{Socket: "a.sock"}, func() status.Node {
		return status.Node{Node: "a", State: "acquiring", Peers: []status.Peer{{Name: "b"}}}
	}, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()

	_, stdout, _ := runWords(t, "status --json --socket a.sock")
	for _, key := range []string{"node", "state", "transport", "timestamps", "beats", "in_step", "peers", "name", "reachable"} {
		if !json.Valid([]byte(stdout)) || !strings.Contains(stdout, `"`+key+`":`) {
			t.Errorf("no %s in %s", key, stdout)
		}
	}

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	screen := &stopAfter{writes: 2, stop: stop}
	if code := execute(ctx, []string{"status", "--watch", "--socket", "a.sock"}, screen, io.Discard); code != exitHeld || strings.Count(screen.String(), "unreachable") != 2 {
		t.Errorf("status %d:\n%s", code, screen)
	}
}

func TestNowPrintsAnIntervalOrWhyNot(t *testing.T) {
	t.Chdir(t.TempDir())
	expect := func(wantCode int, want string) {
		t.Helper()
		if code, stdout, stderr := runWords(t, "now --json --socket a.sock"); code != wantCode || !strings.Contains(stdout+stderr, want) {
			t.Errorf("%d %s %s, want %s", code, stdout, stderr, want)
		}
	}
	expect(exitFailed, "no node publishes its time at a.interval")
	writer, err := shm.Create("a.interval")
	if err != nil {
		t.Fatal(err)
	}
	defer writer.Close()
	expect(exitFailed, "has stopped")
	now := int64(hostclock.Now())
	if err := writer.Store(shm.Record{VoidAt: now + 600e9, Host: now, Time: 86437e9, LeastOffset: 37e9, MostOffset: 37e9}); err != nil {
		t.Fatal(err)
	}
	expect(exitHeld, `"latest": "1970-01-02T00:0`)
}
