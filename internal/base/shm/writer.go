package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

// Writer is the node's side of the file. It is for one goroutine.
type Writer struct {
	path   string
	file   *os.File // holds the lock that marks a living writer
	memory []byte
}

// Create puts a new file at path, in place of one that a dead node left. It
// refuses to replace a living node's, or anything else.
func Create(path string) (*Writer, error) {
	if err := CheckVacant(path); err != nil {
		return nil, err
	}
	// Readers may still map the old file, so it is replaced and never rewritten.
	file, err := os.CreateTemp(filepath.Dir(path), ".pulseapp-*")
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	}
	w := &Writer{path: path, file: file}
	if err := w.publish(); err != nil {
		_ = os.Remove(file.Name())
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return w, nil
}

// ErrLive means that a living node has the file.
var ErrLive = errors.New("another node is writing it")

// CheckVacant tells why Create would refuse to replace what is at path. It changes nothing.
func CheckVacant(path string) error {
	file, err := openExisting(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	// Only a write lock stands in a read lock's way, and no reader can take one.
	lock := unix.Flock_t{Type: unix.F_RDLCK}
	if unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK {
		return fmt.Errorf("%s: %w", path, ErrLive)
	}
	return nil
}

func (w *Writer) publish() error {
	if err := unix.FcntlFlock(w.file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err != nil {
		return err
	}
	if _, err := w.file.Write(header()); err != nil {
		return err
	}
	// After a power cut, an empty file here would be taken for somebody else's.
	if err := errors.Join(w.file.Chmod(0o644), w.file.Sync()); err != nil {
		return err
	}
	var err error
	if w.memory, err = unix.Mmap(int(w.file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return err
	}
	if err = os.Rename(w.file.Name(), w.path); err != nil {
		_ = unix.Munmap(w.memory)
	}
	return err
}

// Store replaces the record.
func (w *Writer) Store(record Record) (err error) {
	// A truncated file or a full disk faults, and must not take the node down.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = fmt.Errorf("%s: the file was truncated, or its disk is full", w.path)
		}
	}()
	pageOf(w.memory).store(&record)
	return nil
}

// Close voids the record and removes the file.
func (w *Writer) Close() error {
	err := w.Store(Record{})
	own, _ := w.file.Stat()
	if there, statErr := os.Lstat(w.path); statErr == nil && os.SameFile(own, there) {
		err = errors.Join(err, os.Remove(w.path))
	}
	return errors.Join(err, unix.Munmap(w.memory), w.file.Close())
}
