package phc_test

import (
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// These are the system calls that the model of the kernel answers.

func clockTime(ns int64) unix.PtpClockTime {
	return unix.PtpClockTime{Sec: ns / second, Nsec: uint32(ns % second)}
}

func nanoseconds(t unix.PtpClockTime) int64 { return t.Sec*second + int64(t.Nsec) }

func (n *nic) Now() timebase.Host    { return timebase.Host(n.now) }
func (n *nic) SystemNS() int64       { return systemAtBoot + n.now }
func (n *nic) Sleep(d time.Duration) { n.now += int64(d) }
func (n *nic) Carrier(string) bool   { return !n.noCarrier }
func (n *nic) CloseClock()           { n.open = false }
func (n *nic) Close()                { n.open = false }

func (n *nic) WentDown(string) (down, known bool) {
	down, n.wentDown = n.wentDown && !n.deaf, false
	return down, !n.deaf
}

func (n *nic) Statistic(_, name string) (uint64, bool) {
	return n.txTimeouts, name == "tx_timeout_count" && n.flushes && !n.deaf
}

func (n *nic) ClockOf(iface string) (int, error) {
	switch {
	case iface != "eth0":
		return -1, unix.ENODEV
	case n.removed:
		return -1, nil
	}
	return fakeIndex, nil
}

func (n *nic) Attribute(_ int, name string) string {
	if name == "n_vclocks" && n.virtualClocks {
		return "2"
	}
	if value, ok := n.sysfs[name]; ok {
		return value
	}
	return map[string]string{"clock_name": n.clockName, "device/driver": n.module, "device/device": n.device}[name]
}

func (n *nic) Open(index, flags int) error {
	if n.open = index == fakeIndex && !n.removed; !n.open {
		return unix.ENOENT
	}
	n.writable = flags&unix.O_RDWR != 0
	return nil
}

func (n *nic) Lock(command int, lock *unix.Flock_t) error {
	switch {
	case !n.lockedByOther:
		lock.Type = unix.F_UNLCK
	case command == unix.F_OFD_SETLK:
		return unix.EAGAIN
	}
	return nil
}

func (n *nic) ReadEvent(event *unix.PtpExttsEvent) bool {
	if n.settle(); len(n.queue) == 0 {
		return false
	}
	*event, n.queue = n.queue[0], n.queue[1:]
	return true
}

// enter is the start of every call on the descriptor.
func (n *nic) enter(request uint) (err error) {
	n.now += 500
	if n.trouble != nil {
		err = n.trouble(request)
	}
	n.settle()
	switch {
	case !n.open:
		return unix.EBADF
	case n.removed:
		return unix.ENODEV
	}
	return err
}

func (n *nic) change() error {
	if n.changes++; !n.writable {
		return unix.EACCES
	}
	return nil
}

func (n *nic) Adjtime(t *unix.Timex) error {
	if err := n.enter(adjtimeCall); err != nil {
		return err
	}
	if t.Modes == 0 {
		t.Freq = n.dialled
		return nil
	}
	ppb := float64(t.Freq) / 65.536
	switch err := n.change(); {
	case err != nil:
		return err
	case n.virtualClocks:
		return unix.EBUSY
	case t.Modes&unix.ADJ_SETOFFSET != 0:
		if t.Modes&unix.ADJ_NANO == 0 || t.Time.Usec < 0 || t.Time.Usec >= second {
			return unix.EINVAL
		}
		if !n.ignoresSteps {
			n.shift(t.Time.Sec*second + t.Time.Usec + n.stepMiss)
		}
		n.stepMiss = 0
	case math.Abs(ppb) >= float64(n.maxAdjust)+1:
		return unix.ERANGE
	case n.fixedFrequency && t.Freq != 0:
		return unix.EOPNOTSUPP
	default:
		n.shift(0)
		if t.Freq != n.dialled {
			n.base += n.steeringJump
		}
		if n.dialled = t.Freq; !n.ignoresSteering {
			n.ppb = ppb
		}
	}
	return nil
}

func (n *nic) IoctlValue(request uint, on int) error {
	if err := n.enter(request); err != nil {
		return err
	}
	if n.changes++; request != unix.PTP_ENABLE_PPS || n.pps == nil {
		return unix.EOPNOTSUPP
	}
	return n.pps(n, on != 0)
}

func (n *nic) Ioctl(request uint, argument unsafe.Pointer) error {
	if err := n.enter(request); err != nil {
		return err
	}
	switch request {
	case unix.PTP_CLOCK_GETCAPS:
		caps := unix.PtpClockCaps{Max_adj: n.maxAdjust, N_ext_ts: int32(n.inChannels), N_per_out: int32(n.outChannels), N_pins: int32(len(n.pins))}
		if n.pps != nil {
			caps.Pps = 1
		}
		if n.hasPrecise {
			caps.Cross_timestamping = 1
		}
		*(*unix.PtpClockCaps)(argument) = caps
		return nil
	case unix.PTP_PIN_GETFUNC:
		pin := (*unix.PtpPinDesc)(argument)
		*pin = n.pinTable[pin.Index]
		return nil
	case unix.PTP_SYS_OFFSET_PRECISE, unix.PTP_SYS_OFFSET_EXTENDED, unix.PTP_SYS_OFFSET:
		n.lastRead = n.now
		return n.crossStamp(request, argument)
	}
	if err := n.change(); err != nil {
		return err
	}
	switch request {
	case unix.PTP_PIN_SETFUNC:
		return n.setPin(*(*unix.PtpPinDesc)(argument))
	case unix.PTP_PEROUT_REQUEST, unix.PTP_PEROUT_REQUEST2:
		return n.requestPerout(*(*unix.PtpPeroutRequest)(argument), request == unix.PTP_PEROUT_REQUEST2)
	case unix.PTP_EXTTS_REQUEST, unix.PTP_EXTTS_REQUEST2:
		return n.requestExtts(*(*unix.PtpExttsRequest)(argument), request == unix.PTP_EXTTS_REQUEST2)
	}
	return unix.ENOTTY
}

func (n *nic) crossStamp(request uint, argument unsafe.Pointer) error {
	tick := func(offset int64) unix.PtpClockTime {
		n.now += 40
		return clockTime(n.now + offset)
	}
	var miss, delay int64
	if n.uncertainty != nil {
		miss, delay = n.uncertainty()
	}
	read := func() unix.PtpClockTime {
		n.now += 40 + delay
		return clockTime(n.phc() + miss)
	}
	switch request {
	case unix.PTP_SYS_OFFSET_PRECISE:
		if !n.hasPrecise {
			return unix.EOPNOTSUPP
		}
		*(*unix.PtpSysOffsetPrecise)(argument) = unix.PtpSysOffsetPrecise{Device: clockTime(n.phc()), Realtime: clockTime(n.SystemNS()), Monoraw: clockTime(n.now)}
	case unix.PTP_SYS_OFFSET_EXTENDED:
		a, offset := (*unix.PtpSysOffsetExtended)(argument), systemAtBoot
		switch {
		case n.noExtended:
			return unix.EOPNOTSUPP
		case a.Samples > unix.PTP_MAX_SAMPLES, a.Clockid != 0 && n.oldKernel:
			return unix.EINVAL
		case a.Clockid == unix.CLOCK_MONOTONIC_RAW:
			offset = 0
		}
		for i := range a.Samples {
			a.Ts[i] = [3]unix.PtpClockTime{tick(offset), read(), tick(offset)}
		}
	default:
		a := (*unix.PtpSysOffset)(argument)
		for i := range a.Samples {
			a.Ts[2*i], a.Ts[2*i+1] = tick(systemAtBoot), read()
		}
		a.Ts[2*a.Samples] = tick(systemAtBoot)
	}
	return nil
}

func (n *nic) setPin(want unix.PtpPinDesc) error {
	holder := n.findPin(want.Func, want.Chan)
	switch {
	case holder == int(want.Index):
		return nil
	case want.Func == unix.PTP_PF_EXTTS && want.Chan >= n.inChannels, want.Func == unix.PTP_PF_PEROUT && want.Chan >= n.outChannels:
		return unix.EINVAL
	case n.refusesPin != nil && n.refusesPin(want):
		return unix.EOPNOTSUPP
	}
	for i := range n.pinTable {
		if pin := &n.pinTable[i]; i == holder || i == int(want.Index) {
			switch pin.Func {
			case unix.PTP_PF_PEROUT:
				delete(n.outputs, pin.Chan)
			case unix.PTP_PF_EXTTS:
				delete(n.inputs, pin.Chan)
			}
			pin.Func, pin.Chan = unix.PTP_PF_NONE, 0
		}
	}
	n.pinTable[want.Index].Func, n.pinTable[want.Index].Chan = want.Func, want.Chan
	return nil
}

func (n *nic) requestPerout(r unix.PtpPeroutRequest, version2 bool) error {
	if !version2 {
		r.Flags, r.On = 0, unix.PtpClockTime{}
	}
	q := request{channel: r.Index, flags: r.Flags, start: nanoseconds(r.StartOrPhase), period: nanoseconds(r.Period), width: nanoseconds(r.On)}
	switch {
	case q.channel >= n.outChannels, q.width != 0 && q.flags&unix.PTP_PEROUT_DUTY_CYCLE == 0:
		return unix.EINVAL
	case q.width > q.period:
		return unix.ERANGE
	case q.flags&^n.outputFlags != 0:
		return unix.EOPNOTSUPP
	case len(n.pins) > 0 && n.findPin(unix.PTP_PF_PEROUT, q.channel) < 0:
		return unix.EBUSY
	case q.period == 0:
		if g := n.outputs[q.channel]; g != nil && g.period > 0 {
			n.leftHigh = g.fall != 0 || n.leftHigh && len(n.edges) == 0
		}
		delete(n.outputs, q.channel)
		if n.stopsAllPins {
			clear(n.inputs)
		}
		return nil
	}
	first, err := n.firstRise(n, q)
	if err != nil {
		return err
	}
	if n.onlyPeriod != 0 {
		q.period = n.onlyPeriod
	} else if q.flags&unix.PTP_PEROUT_ONE_SHOT != 0 {
		q.period = 0
	}
	if n.sharesGPIO {
		delete(n.inputs, q.channel)
	}
	n.outputs[q.channel] = &generator{next: first, period: q.period}
	return nil
}

func (n *nic) requestExtts(r unix.PtpExttsRequest, strict bool) error {
	asked := r.Flags & unix.PTP_EXTTS_EDGES
	switch {
	case r.Index >= n.inChannels:
		return unix.EINVAL
	case r.Flags&unix.PTP_ENABLE_FEATURE == 0:
		delete(n.inputs, r.Index)
		return nil
	case strict && asked == 0:
		return unix.EINVAL
	case strict && (n.noNewInputRequest || n.stamps == unix.PTP_EXTTS_EDGES && asked != n.stamps):
		return unix.EOPNOTSUPP
	case len(n.pins) > 0 && n.findPin(unix.PTP_PF_EXTTS, r.Index) < 0:
		return unix.EBUSY
	case n.stamps != 0:
		asked = n.stamps
	}
	if n.inputs[r.Index] = asked; n.sharesGPIO {
		delete(n.outputs, r.Index)
	}
	return nil
}
