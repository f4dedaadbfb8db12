package phc

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Options says which clock to open.
type Options struct {
	Clock     string // auto, software or /dev/ptpN
	Interface string // whose clock auto means
	// File keeps a software clock across restarts. It is made if it is missing.
	File string
	// Loopback wires a software clock's output to its input, unless it has a File.
	Loopback bool
	// Wait is how long auto waits for a clock that appears only once the link is up.
	Wait time.Duration
	// Borrowed is for a test: Close routes every pin as Open found it.
	Borrowed bool
}

// Open finds a clock and claims it against any other pulseapp. It changes
// nothing on the clock, so it may come before the link is attached.
func Open(o Options) (Clock, error) {
	if o.Clock == softwareName {
		if o.File == "" {
			c := newSoftware()
			c.loopback = o.Loopback
			return c, nil
		}
		return openSoftware(o.File)
	}
	k, err := newLinux()
	if err != nil {
		return nil, err
	}
	return openHardware(k, o)
}

func openHardware(k kernel, o Options) (Clock, error) {
	c := &hardware{kernel: k, options: o}
	index, err := locate(k, o)
	if err == nil {
		err = openFailed(index, c.load(index, unix.O_RDWR))
	}
	if err == nil {
		err = claim(k.Lock, devicePath(index))
	}
	if err == nil {
		c.describe(index)
		if o.Borrowed {
			err = c.noteRouting()
		}
	}
	if err != nil {
		k.Close()
		return nil, err
	}
	return c, nil
}

// locate returns the index of the clock that the options name.
func locate(k kernel, o Options) (int, error) {
	if o.Clock != "auto" {
		path, err := filepath.EvalSymlinks(o.Clock) // udev gives clocks lasting names
		if err != nil {
			path = o.Clock
		}
		number, ok := strings.CutPrefix(path, "/dev/ptp")
		index, err := strconv.ParseUint(number, 10, 20)
		if !ok || err != nil {
			return -1, unsupportedf("%s: not a PTP clock; use auto, software or /dev/ptpN", o.Clock)
		}
		return int(index), nil
	}
	if o.Interface == "" {
		return -1, errors.New("no clock named; give --interface, or --clock with software or /dev/ptpN")
	}
	const pause = 100 * time.Millisecond
	for waited := time.Duration(0); ; waited += pause {
		// Carrier is read first, so that a clock that came with it is not missed.
		carrier := k.Carrier(o.Interface)
		index, err := k.ClockOf(o.Interface)
		switch {
		case errors.Is(err, unix.ENODEV), errors.Is(err, unix.EINVAL):
			return -1, fmt.Errorf("%s: no such interface; ip link lists them", o.Interface)
		case err == nil && index >= 0:
			return index, nil
		case carrier:
			return -1, fmt.Errorf("%s: no PTP hardware clock; use --clock software to run without pins", o.Interface)
		case waited >= o.Wait:
			return -1, fmt.Errorf("%s: no PTP hardware clock, and no carrier; bring the link up, as some clocks appear only then, or use --clock software to run without pins", o.Interface)
		}
		k.Sleep(pause)
	}
}

// openFailed words an error from opening a device. It passes nil through.
func openFailed(index int, err error) error {
	path := devicePath(index)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return fmt.Errorf("%s: no such clock; ethtool -T names an interface's, and --clock software runs without one", path)
	case errors.Is(err, unix.EACCES), errors.Is(err, unix.EPERM):
		return fmt.Errorf("%s: %w; run as root, or give this user read and write access to the device", path, err)
	case errors.Is(err, unix.ENOTTY):
		return fmt.Errorf("%s: not a PTP clock; remove the file and reload the NIC's driver", path)
	}
	return fmt.Errorf("%s: cannot be opened: %w", path, err)
}

// errClaimed means that another pulseapp holds the clock.
var errClaimed = errors.New("another pulseapp is steering this clock")

// locker makes an fcntl call on a clock's descriptor.
type locker func(command int, lock *unix.Flock_t) error

// claim takes a lock that lasts as long as the descriptor, however its process ends.
func claim(fcntl locker, name string) error {
	err := fcntl(unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return claimedError(name)
	}
	if err != nil {
		return fmt.Errorf("%s: cannot be locked: %w", name, err)
	}
	return nil
}

func claimedError(name string) error {
	return fmt.Errorf("%s: %w; stop it first, or choose another clock", name, errClaimed)
}

// claimed looks for that lock without taking it, so it cannot make a start fail.
func claimed(fcntl locker) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	return fcntl(unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}
