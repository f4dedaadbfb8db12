package timekeeper

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// Message takes a protocol message of the time layer, and reports whether it was well formed.
func (k *Keeper) Message(_ timebase.Local, from int, message []byte) bool {
	if !k.cfg.isPeer(from) || len(message) != 2 || message[0] != flagMessage || flag(message[1]) > together {
		return false
	}
	k.latched[from] = flag(message[1])
	return true
}

// RunStarts latches this node's flag for the run, and broadcasts it.
func (k *Keeper) RunStarts(now timebase.Local) {
	k.repair(now)
	latched := unsure
	if k.timescales.known {
		latched = stand(&k.cfg, k.currentView(now))
	}
	k.latched[k.cfg.Self], k.joiner.hasReading = latched, false
	if latched == unsure {
		return
	}
	message := AppendFlag(k.buffer[:0], latched == apart)
	for to := range k.peers {
		if to != k.cfg.Self {
			k.host.Send(to, message)
		}
	}
}

// FirstTick joins by the latched flags, and gives the riders their inputs:
// whether more than f nodes are apart, and the agreed clock's reading.
func (k *Keeper) FirstTick(now timebase.Local) (reset bool, reading int64) {
	k.repair(now)
	defer k.updateChecksum()
	if k.timescales.known && k.lock.state == Acquiring && k.latched[k.cfg.Self] == apart && !k.joiner.holdingOff(&k.cfg, now) {
		v := k.currentView(now)
		if shift, ok := join(&k.cfg, v, func(c *candidate) bool { return k.latched[c.node] == together }); ok {
			k.apply(now, k.joined(v, shift))
		}
	}
	count := 0
	for _, latched := range k.latched {
		if latched == apart {
			count++
		}
	}
	if clear(k.latched); !k.timescales.known {
		return false, 0
	}
	free := k.timescales.free(now)
	k.joiner.read(k.currentView(now), free, k.clock.read(free))
	return count > k.cfg.Faults, int64(k.clock.read(free))
}

// resetTolerance is how near to the agreed reading, in units of d, a clock is left
// alone. Correct nodes take their readings up to 2d apart, so a reset is no better than that.
const resetTolerance = 3

// Decided resets the clock to the agreed reading, if the riders say so.
func (k *Keeper) Decided(now timebase.Local, reset bool, value int64) {
	k.repair(now)
	defer k.updateChecksum()
	had := k.joiner.hasReading
	if k.joiner.hasReading = false; !reset || !had || !k.timescales.known {
		return
	}
	agreed, ok := k.joiner.reset(&k.cfg, k.currentView(now), value)
	if !ok {
		return
	}
	free := k.timescales.free(now)
	k.joiner.holdOff.start(now)
	if shift := float64(agreed.read(free) - k.clock.read(free)); !within(shift, resetTolerance*float64(k.cfg.MaxDelay)) {
		k.relocate(now, correction{shift: shift, base: k.clock.base}, "the cluster agreed on a reset")
	}
}
