package phc

import (
	"errors"
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// method is a way to read the PHC and a host clock together. The first is the best.
type method int

const (
	precise        method = iota // the hardware latches both
	extendedRaw                  // the driver brackets its register read with CLOCK_MONOTONIC_RAW
	extendedSystem               // the same with CLOCK_REALTIME, before Linux 6.12
	basic                        // the kernel brackets the whole call to the driver
)

func (m method) String() string {
	return [...]string{"precise", "extended", "extended, through the system clock", "basic"}[m]
}

const (
	// preciseUncertainty stands for the bus's asymmetry, which the hardware cannot see.
	preciseUncertainty = 50 * time.Nanosecond
	// A reading less certain than this is skipped.
	worstUncertainty = time.Millisecond
)

var errTooUncertain = errors.New("the reading took too long to be of use")

// crossStamper relates a PHC to host time.
type crossStamper struct {
	kernel  kernel
	method  method
	samples uint32

	precise  unix.PtpSysOffsetPrecise
	extended unix.PtpSysOffsetExtended
	basic    unix.PtpSysOffset
}

// newCrossStamper finds the best method that the driver and kernel have.
func newCrossStamper(k kernel, hasPrecise, slow bool) crossStamper {
	s := crossStamper{kernel: k, samples: 5}
	if slow {
		s.samples = 1
	}
	if !hasPrecise {
		s.method++
	}
	for ; s.method < basic; s.method++ {
		if _, err := s.readBy(s.method); !refused(err) {
			break
		}
	}
	return s
}

// refused tells a request that the kernel does not take from one that went wrong.
func refused(err error) bool {
	return errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOTTY) || errors.Is(err, unix.EINVAL)
}

func (s *crossStamper) read() (Sample, error) {
	sample, err := s.readBy(s.method)
	// The bus protocol behind precise stamps fails now and then, and for good on
	// some boards that announce it.
	if s.method == precise {
		for m := extendedRaw; m <= basic && err != nil && (m == extendedRaw || refused(err)); m++ {
			sample, err = s.readBy(m)
		}
	}
	if err == nil && sample.Uncertainty > worstUncertainty {
		err = errTooUncertain
	}
	return sample, err
}

func (s *crossStamper) readBy(m method) (Sample, error) {
	if m == precise {
		s.precise = unix.PtpSysOffsetPrecise{}
		err := s.kernel.Ioctl(unix.PTP_SYS_OFFSET_PRECISE, unsafe.Pointer(&s.precise))
		return Sample{
			Host: timebase.Host(nanoseconds(s.precise.Monoraw)), PHC: timebase.PHC(nanoseconds(s.precise.Device)),
			SystemNS: nanoseconds(s.precise.Realtime), Uncertainty: preciseUncertainty,
		}, err
	}

	offsetBefore, uncertaintyBefore := systemOffset(s.kernel.Now, s.kernel.SystemNS)
	best, err := s.bracket(m)
	if err != nil {
		return Sample{}, err
	}
	sample := Sample{PHC: best.phc, Uncertainty: time.Duration(best.width+1) / 2}
	if m == extendedRaw {
		sample.Host, sample.SystemNS = timebase.Host(best.middle), best.middle+offsetBefore
		return sample, nil
	}
	// The system clock may be slewed or stepped meanwhile; measuring on both sides shows by how much.
	offsetAfter, uncertaintyAfter := systemOffset(s.kernel.Now, s.kernel.SystemNS)
	moved := offsetAfter - offsetBefore
	sample.Host, sample.SystemNS = timebase.Host(best.middle-offsetBefore-moved/2), best.middle
	sample.Uncertainty += time.Duration(moved).Abs()/2 + max(uncertaintyBefore, uncertaintyAfter)
	return sample, nil
}

// window is a PHC reading between two readings of a host clock.
type window struct {
	middle, width int64
	phc           timebase.PHC
}

// bracket returns the narrowest of several windows.
func (s *crossStamper) bracket(m method) (window, error) {
	best := window{width: math.MaxInt32}
	consider := func(before, phc, after unix.PtpClockTime) {
		if width := nanoseconds(after) - nanoseconds(before); width >= 0 && width < best.width {
			best = window{middle: nanoseconds(before) + width/2, width: width, phc: timebase.PHC(nanoseconds(phc))}
		}
	}
	if m == basic {
		s.basic = unix.PtpSysOffset{Samples: s.samples}
		err := s.kernel.Ioctl(unix.PTP_SYS_OFFSET, unsafe.Pointer(&s.basic))
		for i := range s.samples {
			consider(s.basic.Ts[2*i], s.basic.Ts[2*i+1], s.basic.Ts[2*i+2])
		}
		return best, err
	}
	s.extended = unix.PtpSysOffsetExtended{Samples: s.samples}
	if m == extendedRaw {
		s.extended.Clockid = unix.CLOCK_MONOTONIC_RAW
	}
	err := s.kernel.Ioctl(unix.PTP_SYS_OFFSET_EXTENDED, unsafe.Pointer(&s.extended))
	for _, t := range s.extended.Ts[:s.samples] {
		consider(t[0], t[1], t[2])
	}
	return best, err
}

// systemOffset measures the system clock against host time. It keeps the
// tightest of a few tries, since the thread may be preempted in any one.
func systemOffset(host func() timebase.Host, system func() int64) (offset int64, uncertainty time.Duration) {
	uncertainty = math.MaxInt64
	for range 3 {
		before, reading, after := host(), system(), host()
		if half := time.Duration(after-before+1) / 2; half < uncertainty {
			offset, uncertainty = reading-int64(before)-int64(half), half
		}
	}
	return offset, uncertainty
}
