package downstream

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// chronyFeed sends samples to the socket of chronyd's SOCK reference clock.
type chronyFeed struct{ path string }

// chronySample is chrony's struct sock_sample on 64-bit Linux.
type chronySample struct {
	Seconds, Microseconds int64   // the system clock
	Offset                float64 // true time less that, in seconds
	Pulse                 int32   // 0: the sample numbers its own second
	Leap                  int32   // 1 to insert a second today, 2 to delete one
	_                     int32
	Magic                 int32
}

const chronyMagic = 0x534f434b

func (f chronyFeed) update(node status.Node, leaps *leap.Table) error {
	var data []byte
	if usable(node.Reading) {
		system, host := readSystemClock()
		data = encodeChronySample(system, leaps.UTC(agreedAt(node.Reading, host)), leaps)
	}
	switch err := sendDatagram(f.path, data); {
	case err == nil:
		return nil
	case errors.Is(err, unix.EAGAIN):
		return fmt.Errorf("%s: chronyd is not reading its samples; see whether it is stopped", f.path)
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("%s: %w; let pulseapp's user write to chronyd's socket", f.path, err)
	default:
		return fmt.Errorf(`%s: %w; start chronyd with "refclock SOCK %[1]s"`, f.path, err)
	}
}

// withdraw has nothing to do: chronyd drops a source that has gone quiet.
func (chronyFeed) withdraw(*leap.Table) {}

// encodeChronySample returns nil at a leap second, which the system clock and
// the table need not pass at the same instant.
func encodeChronySample(system, agreed time.Time, leaps *leap.Table) []byte {
	if leaps.Near(agreed) || leaps.Near(system) {
		return nil
	}
	sample := chronySample{
		Seconds: system.Unix(), Microseconds: int64(system.Nanosecond() / 1000),
		Offset: agreed.Sub(system).Seconds(), Magic: chronyMagic,
	}
	switch leaps.Pending(agreed, 24*time.Hour) {
	case 1:
		sample.Leap = 1
	case -1:
		sample.Leap = 2
	}
	data, _ := binary.Append(nil, binary.NativeEndian, sample) // its size is fixed
	return data
}

// readSystemClock reads the system clock and the raw clock at one instant: the
// closest of a few tries, since any one may be interrupted.
func readSystemClock() (system time.Time, host timebase.Host) {
	closest := timebase.Host(math.MaxInt64)
	for range 5 {
		before := hostclock.Now()
		now := time.Now()
		if gap := hostclock.Now() - before; gap < closest {
			closest, system, host = gap, now, before+gap/2
		}
	}
	return system.Round(0), host
}

// sendDatagram never waits. It connects each time, so that it finds a restarted
// receiver; with no data, that only checks that the receiver is there.
func sendDatagram(path string, data []byte) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err = unix.Connect(fd, &unix.SockaddrUnix{Name: path}); err == nil && data != nil {
		_, err = unix.Write(fd, data)
	}
	return err
}
