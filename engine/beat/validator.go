package beat

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// validator lets a block cause resync pulses only while it keeps its period.
type validator struct {
	hold, cool timer
}

func (in *instance) onFail(now timebase.Local, h int) {
	in.validators[h].cool.start(now, in.level.Tcool)
}

func (in *instance) onGo(now timebase.Local, h int) {
	v := &in.validators[h]
	switch {
	case v.hold.running(now):
		v.cool.start(now, in.level.Tcool)
	case !v.cool.running(now):
		in.resync(now)
	}
	v.hold.start(now, in.level.Blocks[h].Tmin)
}

// resync is the resync pulse.
func (in *instance) resync(now timebase.Local) {
	in.aux.armed = true
	in.aux.active.start(now, in.level.Tactive)
	in.quick.guard.start(now, in.level.Tguard)
}

func (in *instance) repairValidator(now timebase.Local, h int) {
	v := &in.validators[h]
	v.hold.cut(now, in.level.Blocks[h].Tmin)
	v.cool.cut(now, in.level.Tcool)
}
