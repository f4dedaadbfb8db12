package beat

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// validator decides which of the voters' signals are resync pulses. Block 1 has
// priority, so block 0 cannot spoil its window. In return it is heard so seldom
// that a whole window of block 0 fits in between.
type validator struct {
	holds [2]timer // Tmin, from each block's last go or fail
	mute  timer    // Tmute, from block 1's last resync pulse
}

// onSignal takes a go or a fail of block h. A fail counts against the block too,
// since it may have been a go elsewhere.
func (in *instance) onSignal(now timebase.Local, h int, isGo bool) {
	v := &in.validator
	early := v.holds[h].running(now)
	v.holds[h].start(now, in.level.Blocks[h].Tmin)
	switch {
	case !isGo || early:
	case h == 1:
		v.mute.start(now, in.level.Tmute)
		in.resync(now)
	case !v.mute.running(now):
		in.resync(now)
	}
}

// resync is the resync pulse.
func (in *instance) resync(now timebase.Local) {
	in.aux.armed = true
	in.aux.active.start(now, in.level.Tactive)
}

func (in *instance) repairValidator(now timebase.Local) {
	v := &in.validator
	v.mute.cut(now, in.level.Tmute)
	for h := range v.holds {
		v.holds[h].cut(now, in.level.Blocks[h].Tmin)
	}
}
