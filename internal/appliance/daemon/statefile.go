package daemon

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"strconv"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/state"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
)

// clockIdentity names the oscillator that a frequency belongs to. The address
// changes with the NIC, whereas /dev/ptpN may change with any boot.
func (n *node) clockIdentity() string {
	address := n.Self().MAC
	return n.clock.Info().Driver + " " + net.HardwareAddr(address[:]).String()
}

// localEpoch names the zero of local time, and is empty if that is unknown.
func localEpoch() string {
	if epoch := hostclock.Epoch(); epoch != 0 {
		return strconv.FormatUint(epoch, 16)
	}
	return ""
}

// loadState returns as much of the state file as still holds, and whether that includes a frequency.
func (n *node) loadState() (saved state.State, ok bool) {
	if n.cfg.StateFile == "" {
		n.log.Info("no state_file is set, so a restart will neither resume this clock's time nor remember the holdover promised to others")
		return saved, false
	}
	saved, err := state.Load(n.cfg.StateFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return state.State{}, false
	case err != nil:
		n.log.Warn("ignoring the state file; the frequency will be learnt again", "error", err)
		return state.State{}, false
	}
	// Promises hold whatever has become of the clock.
	promised := timekeeper.Checkpoint{Promised: saved.Checkpoint.Promised, Anchored: saved.Checkpoint.Anchored}
	if epoch := localEpoch(); epoch == "" || saved.Epoch == "" {
		saved.Checkpoint = promised
	} else if saved.Epoch != epoch {
		// Whatever was promised before this boot has been running out since.
		promised.Promised = max(promised.Promised-time.Duration(hostclock.Now()), 0)
		saved.Checkpoint = promised
	}
	if saved.Clock != n.clockIdentity() {
		n.log.Warn("ignoring the state file, which is another clock's", "file", n.cfg.StateFile, "clock", saved.Clock)
		return state.State{Checkpoint: promised}, false
	}
	if n.clock.Info().HidesResets {
		saved.Checkpoint.Following = false
	}
	n.log.Info("frequency restored", "ppb", saved.FrequencyPPB)
	return saved, true
}

// lookAtState never waits for the disk.
func (n *node) lookAtState() {
	select {
	case n.look <- struct{}{}:
	default:
	}
}

// keepState writes the state file when that is due, and when ctx ends.
func (n *node) keepState(ctx context.Context) {
	if n.cfg.StateFile == "" {
		return
	}
	var schedule state.Schedule
	n.saved.Clock, n.saved.Epoch = n.clockIdentity(), localEpoch()
	for ending := false; !ending; {
		select {
		case <-ctx.Done():
			ending = true
		case <-n.look:
		}
		snapshot := n.loop.Snapshot()
		clock := &snapshot.Time
		if snapshot.Host == 0 || !schedule.Due(time.Since(n.started), &n.saved.Checkpoint, &clock.Checkpoint) && (!ending || !clock.Checkpoint.HasTime) {
			continue
		}
		if n.saved.Checkpoint = clock.Checkpoint; clock.State != timekeeper.Acquiring {
			n.saved.FrequencyPPB = clock.FrequencyPPB
		}
		if err := state.Save(n.cfg.StateFile, n.saved); err != nil {
			n.log.Warn("cannot save the state; the next start will learn the frequency again, and may not resume the time", "error", err)
		}
	}
}
