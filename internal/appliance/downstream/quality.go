package downstream

import (
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/leap"
)

// grandmaster is linuxptp's GRANDMASTER_SETTINGS_NP, in the order of the wire.
type grandmaster struct {
	Class, Accuracy uint8
	Variance        uint16
	UTCOffset       int16
	Flags, Source   uint8
}

const (
	flagLeap61 = 1 << iota
	flagLeap59
	flagUTCOffsetValid
	flagPTPTimescale
	flagTimeTraceable
	flagFrequencyTraceable
)

const (
	sourceGNSS       = 0x20
	sourceOther      = 0x90
	sourceOscillator = 0xA0
	accuracyUnknown  = 0xFE
	varianceUnknown  = 0xFFFF
)

// ptp4lFeed keeps what a ptp4l announces about our PHC true.
type ptp4lFeed struct {
	client ptp4lClient
	grader Grader
	// referenceOffset is how closely the node followed its references when it was last locked.
	referenceOffset time.Duration
}

func (f *ptp4lFeed) update(node status.Node, leaps *leap.Table) error {
	return f.client.ensure(f.quality(node, leaps))
}

func (f *ptp4lFeed) withdraw(leaps *leap.Table) {
	_ = f.client.set(f.quality(status.Node{}, leaps)) // a ptp4l that is gone announces nothing
}

func (f *ptp4lFeed) quality(node status.Node, leaps *leap.Table) grandmaster {
	now, good := time.Now(), usable(node.Reading)
	if good {
		now = leaps.UTC(agreedAt(node.Reading, hostclock.Now()))
	}
	g := grandmaster{
		Class: f.grader.Class(node.State, node.Reference, good), Accuracy: accuracyUnknown, Variance: varianceUnknown,
		UTCOffset: int16(leaps.Offset(now) / time.Second), Flags: flagPTPTimescale, Source: sourceOscillator,
	}
	if !good {
		return g
	}
	g.Flags |= leapFlags(leaps, now)

	locked := node.State == "locked"
	if locked {
		f.referenceOffset = time.Duration(node.Reference.OffsetNS).Abs()
	}
	switch {
	case g.Class == classTraceable:
		g.Source = sourceGNSS
		g.Flags |= flagTimeTraceable | flagFrequencyTraceable
	case locked && node.Reference.Following:
		g.Source = sourceOther
	}
	// Accuracy is against TAI itself, which only GNSS tells us.
	if f.grader.traceable {
		g.Accuracy = accuracy(time.Duration(node.BoundNS) + f.referenceOffset)
	}
	return g
}

func leapFlags(leaps *leap.Table, now time.Time) uint8 {
	var flags uint8
	if leaps.Warning(now) == "" {
		flags = flagUTCOffsetValid
	}
	switch leaps.Pending(now, 12*time.Hour) {
	case 1:
		flags |= flagLeap61
	case -1:
		flags |= flagLeap59
	}
	return flags
}

// accuracy returns the best clockAccuracy that covers bound. From 0x20 they run
// 25 ns, 100 ns, 250 ns, 1 µs and so on to 1 s.
func accuracy(bound time.Duration) uint8 {
	code := uint8(0x20)
	for decade := 100 * time.Nanosecond; decade <= time.Second; decade *= 10 {
		switch {
		case bound <= decade/4:
			return code
		case bound <= decade:
			return code + 1
		}
		code += 2
	}
	return accuracyUnknown
}
