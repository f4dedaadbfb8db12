package sim

import (
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/state"
)

// stateFile is what a node's daemon has on its disk. It is written when the
// daemon's would be, and never at the exit: every restart here follows a crash.
type stateFile struct {
	schedule     state.Schedule
	checkpoint   timekeeper.Checkpoint
	frequencyPPB float64
	hasFrequency bool
	// lookAt is when the daemon next considers writing it.
	lookAt time.Duration
}

func (f *stateFile) restore(cfg *timekeeper.Config) {
	cfg.Checkpoint, cfg.FrequencyPPB, cfg.HasFrequency = f.checkpoint, f.frequencyPPB, f.hasFrequency
	f.schedule = state.Schedule{}
}

// keepState writes the state file if that is due. The daemon looks once a second, and at each change of state.
func (n *node) keepState() {
	f := &n.stateFile
	if n.w.now < f.lookAt || n.lying || n.w.opts.NoStateFile {
		return
	}
	f.lookAt = n.w.now + state.LookInterval
	status := &n.status().Time
	if !f.schedule.Due(n.w.now, &f.checkpoint, &status.Checkpoint) {
		return
	}
	if f.checkpoint = status.Checkpoint; status.State != timekeeper.Acquiring {
		f.frequencyPPB, f.hasFrequency = status.FrequencyPPB, true
	}
}
