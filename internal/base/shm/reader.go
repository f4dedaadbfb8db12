package shm

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
)

// ErrForeign means that the path is some other file's, which is never replaced.
var ErrForeign = errors.New("not a pulseapp interval file")

// Reader is a mapping of the file. It is unmapped when it is collected, so that
// one goroutine can drop it while another reads.
type Reader struct{ page *page }

// Open maps the file at path for reading.
func Open(path string) (*Reader, error) {
	file, err := openExisting(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	r := &Reader{pageOf(memory)}
	runtime.AddCleanup(r, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	defer runtime.KeepAlive(r)

	switch own := hostclock.Epoch(); {
	case r.page.version != version:
		return nil, fmt.Errorf("%s: the file is of format %d, and this program reads format %d; build it with the node's release", path, r.page.version, version)
	case own != 0 && r.page.epoch != 0 && r.page.epoch != own:
		return nil, fmt.Errorf("%s: written before this boot or in another time namespace; start the node, in this one", path)
	}
	return r, nil
}

// openExisting opens path if it is one of our files, of any version.
func openExisting(path string) (*os.File, error) {
	// Opening a pipe by mistake must not block.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	start := make([]byte, size)
	if _, err := file.ReadAt(start, 0); err != nil || string(start[:len(magic)]) != magic {
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w", path, ErrForeign)
	}
	return file, nil
}

// Load copies the record, and reports false if the writer was changing it.
func (r *Reader) Load(record *Record) bool {
	ok := r.page.load(record)
	runtime.KeepAlive(r)
	return ok
}
