package phc

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	fileVersion = 1
	journalSize = int(unsafe.Sizeof(journal{}))
)

var fileMagic = [16]byte([]byte("pulseapp clock\n\x00"))

// begin makes an empty journal into a clock that reads the system clock plus offset.
func (j *journal) begin(oscillator Oscillator, offset time.Duration) {
	now := hostclock.Now()
	number := j.issued.Add(1)
	j.store(number, &segment{From: now, Local: oscillator.Local(now), Time: timebase.PHC(time.Now().Add(offset).UnixNano())})
	j.head.Store(number << sealBits)
	j.header = header{Magic: fileMagic, Version: fileVersion, Boot: bootID(), Oscillator: oscillator}
}

// bootID is the boot's name as the file's format holds it: the text itself, padded with zeros.
func bootID() (id [40]byte) {
	copy(id[:], hostclock.BootID())
	return id
}

// createJournal makes a clock file. It appears whole or not at all, and never
// replaces another file.
func createJournal(path string, oscillator Oscillator, offset time.Duration) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".clock-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	j := new(journal)
	j.begin(oscillator, offset)
	// Writing every byte now means that a full disk cannot fault the mapping later.
	if _, err := file.Write(unsafe.Slice((*byte)(unsafe.Pointer(j)), journalSize)); err != nil {
		return err
	}
	return os.Link(file.Name(), path)
}

// mapJournal maps a clock file, after making sure that it is one.
func mapJournal(file *os.File) (*journal, error) {
	var h header
	_, err := file.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(&h)), unsafe.Sizeof(h)), 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case h.Magic != fileMagic:
		return nil, unsupportedf("%s: not a software clock's file; name a new file instead", file.Name())
	case h.Version != fileVersion:
		return nil, unsupportedf("%s: a clock file of version %d, and this build reads version %d; remove it to start a new clock", file.Name(), h.Version, fileVersion)
	case info.Size() != int64(journalSize) || h.Oscillator.check() != nil:
		return nil, unsupportedf("%s: %w", file.Name(), errDamaged)
	}
	// Mapped page by page, the journal would look like a leak for the half hour that it takes to fill.
	memory, err := unix.Mmap(int(file.Fd()), 0, journalSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, fmt.Errorf("%s: cannot be mapped: %w; put it on a local file system", file.Name(), err)
	}
	return (*journal)(unsafe.Pointer(&memory[0])), nil
}

// fileFailed words an error from opening a clock file. It passes nil through.
func fileFailed(path string, err error) error {
	if err == nil {
		return nil
	}
	if cause := errors.Unwrap(err); cause != nil {
		err = cause
	}
	return fmt.Errorf("clock file %s: %w; name a file in a directory that this user may write", path, err)
}

func fileLocker(file *os.File) locker {
	return func(command int, lock *unix.Flock_t) error { return unix.FcntlFlock(file.Fd(), command, lock) }
}

func (j *journal) unmap() error {
	return unix.Munmap(unsafe.Slice((*byte)(unsafe.Pointer(j)), journalSize))
}

func (o Oscillator) check() error {
	if o.Offset >= 0 && o.DriftPPM >= -1e4 && o.DriftPPM <= 1e4 && o.WanderPPB >= 0 && o.WanderPPB <= 1e6 {
		return nil
	}
	return fmt.Errorf("oscillator %+v: the offset must not be negative, the drift must be within ±10000 ppm and the wander within 0 to 1000000 ppb", o)
}
