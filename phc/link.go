package phc

// linkEffect is what it takes of its link for a driver to upset its clock.
type linkEffect uint8

const (
	// byAnyReturn is for a driver that nobody has read: every return of the carrier counts.
	byAnyReturn linkEffect = iota
	// byCarrier rewrites the clock's increment whenever the carrier goes or comes.
	byCarrier
	// byRestart resets it when the interface is taken down, or the driver restarts itself.
	byRestart
	byNothing
)

// restartCount is the statistic in which igb and igc count the restarts that
// they make themselves, as they do if the carrier goes while a frame is queued.
const restartCount = "tx_timeout_count"

// linkWatch tells a reset of an interface's own clock from a mere loss of
// carrier. A reset clears the pins without a trace in what the PTP device
// reports, and may restore the time almost right.
type linkWatch struct {
	kernel  kernel
	iface   string
	profile *profile

	carrier  bool
	restarts uint64
	// atReturn is set if the carrier's return must count as a reset: one was
	// under way while it was gone, or none could have been seen.
	atReturn bool
}

func newLinkWatch(k kernel, iface string, p *profile) *linkWatch {
	w := &linkWatch{kernel: k, iface: iface, profile: p, carrier: k.Carrier(iface)}
	w.restarted()
	return w
}

// reset reports whether the clock may have been reset since the last call.
func (w *linkWatch) reset() bool {
	had := w.carrier
	w.carrier = w.kernel.Carrier(w.iface)
	var now bool
	switch w.profile.resetBy {
	case byAnyReturn:
		w.atReturn = true
	case byCarrier:
		down, _ := w.kernel.WentDown(w.iface)
		now = down || w.carrier != had
	case byRestart:
		down, known := w.kernel.WentDown(w.iface)
		now = down
		// Every restart drops the carrier, and the statistics are dear to read.
		if !had || !w.carrier {
			restarted, counted := w.restarted()
			now, known = now || restarted, known && counted
		}
		w.atReturn = w.atReturn || now || !known
	}
	if w.carrier {
		now, w.atReturn = now || w.atReturn && !had, false
	}
	return now
}

func (w *linkWatch) restarted() (restarted, known bool) {
	if !w.profile.countsRestarts {
		return false, true
	}
	count, known := w.kernel.Statistic(w.iface, restartCount)
	if known {
		restarted, w.restarts = count != w.restarts, count
	}
	return restarted, known
}
