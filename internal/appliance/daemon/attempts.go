package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

const (
	// provenAfter is how long a node must run for its start to count as good.
	provenAfter = time.Minute
	// The first failure costs no pause, since the cluster is a member short. After the second
	// it is firstPause, about what a port takes to find its link, and doubles up to longestPause.
	firstPause, longestPause = 4 * time.Second, 10 * time.Minute
	// startAllowance is what systemd is asked to allow for the start that follows a pause.
	startAllowance = 90 * time.Second
)

// attempts spaces out the starts that attach and then fail, since each resets
// some ports under the host's own traffic. systemd can do so only from version
// 254, and would slow the harmless retries for a late NIC too. The count is in
// the service's runtime directory, so it outlives a crash but not a boot.
type attempts struct {
	file string // empty outside systemd, where nothing is counted
}

func newAttempts(runtimeDirectory, iface string) attempts {
	if runtimeDirectory == "" {
		return attempts{}
	}
	return attempts{filepath.Join(runtimeDirectory, iface+".attempts")}
}

// begin waits as long as the failed starts call for, and counts this one as
// failed until it is forgotten. It reports false if ctx ended first.
func (a attempts) begin(ctx context.Context, log *slog.Logger) bool {
	if a.file == "" {
		return true
	}
	text, _ := os.ReadFile(a.file)
	failed, _ := strconv.ParseUint(string(text), 10, 32) // what cannot be read is none
	if pause := pauseAfter(failed); pause > 0 {
		log.Warn("the last starts failed, and attaching may reset the port, so this one waits; mend the cause logged above, and restart the service to try at once",
			"failed", failed, "pause", pause.String())
		notify(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d\nSTATUS=waiting %v after %d failed starts", (pause + startAllowance).Microseconds(), pause, failed))
		select {
		case <-ctx.Done():
			return false
		case <-time.After(pause):
		}
	}
	if err := os.WriteFile(a.file, strconv.AppendUint(nil, failed+1, 10), 0o600); err != nil {
		log.Warn("cannot count failed starts, so they will not be spaced out", "error", err)
	}
	return true
}

func (a attempts) forget() {
	if a.file != "" {
		_ = os.Remove(a.file) // if it stays, the next start only waits
	}
}

func pauseAfter(failed uint64) (pause time.Duration) {
	for ; failed > 1 && pause < longestPause; failed-- {
		pause = max(2*pause, firstPause)
	}
	return min(pause, longestPause)
}
