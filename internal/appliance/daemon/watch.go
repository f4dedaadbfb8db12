package daemon

import (
	"context"
	"slices"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/state"
)

const watchInterval = state.LookInterval

// watch gathers the warnings, logs each when it appears, and tells systemd that
// the loop still turns.
func (n *node) watch(ctx context.Context, downstream func() []string) {
	notify(systemd.SdNotifyReady)
	defer notify(systemd.SdNotifyStopping)
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	var known []string
	peers := newPeerWatch(n.Cluster.ExchangeRate)
	for {
		n.lookAtState()
		now := n.status()
		warnings := slices.Concat(n.standing, n.link.Check(), n.controller.Warnings(), downstream(),
			peers.look(now, n.link.Info().PTPShape), clockWarnings(n.loop.Snapshot().Time))
		n.table.Store(n.leaps.Table())
		if warning := n.table.Load().Warning(time.Now()); warning != "" {
			warnings = append(warnings, warning)
		}
		for _, warning := range warnings {
			if !slices.Contains(known, warning) {
				n.log.Warn(warning)
			}
		}
		known = warnings
		n.warnings.Store(&warnings)
		if time.Duration(now.AgeNS) < watchInterval {
			notify(systemd.SdNotifyWatchdog + "\nSTATUS=" + now.State)
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func clockWarnings(clock timekeeper.Status) (warnings []string) {
	if clock.Unstable {
		warnings = append(warnings, "the oscillator moves more than its kind in the cluster file allows, and is taken for a crystal; shield it from draughts, or correct the file")
	}
	if clock.Waiting > 0 {
		warnings = append(warnings, "a member that is out of touch may still be pulsing, so this node will not step or lock on a new time until that holdover has run out; reconnect the member, or wait")
	}
	return warnings
}

// notify does nothing outside systemd, and a lost notice is the watchdog's business.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }
