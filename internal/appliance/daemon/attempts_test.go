package daemon

import (
	"context"
	"log/slog"
	"math"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestThePauseDoublesUpToItsLimit(t *testing.T) {
	for failed, want := range map[uint64]time.Duration{0: 0, 1: 0, 2: firstPause, 4: 4 * firstPause, 10: longestPause, math.MaxUint64: longestPause} {
		if got := pauseAfter(failed); got != want {
			t.Errorf("after %d failures: %v, want %v", failed, got, want)
		}
	}
}

// Otherwise systemd would end a long pause after 90 s, as a start that hangs.
func TestSystemdIsAskedToOutwaitThePause(t *testing.T) {
	dir := t.TempDir()
	systemd, err := net.ListenPacket("unixgram", filepath.Join(dir, "n"))
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", filepath.Join(dir, "n"))
	tries := newAttempts(dir, "eth0")
	if err := os.WriteFile(tries.file, []byte("20"), 0o600); err != nil {
		t.Fatal(err)
	}
	stopped, stop := context.WithCancel(t.Context())
	stop()
	if tries.begin(stopped, slog.New(slog.DiscardHandler)) {
		t.Fatal("it did not wait")
	}
	notice := make([]byte, 256)
	_ = systemd.SetDeadline(time.Now().Add(time.Minute))
	if n, _, err := systemd.ReadFrom(notice); err != nil || !strings.HasPrefix(string(notice[:n]), "EXTEND_TIMEOUT_USEC=690000000\n") {
		t.Errorf("got %q, %v", notice[:n], err)
	}
}
