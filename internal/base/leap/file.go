package leap

import (
	"errors"
	"sync"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

const rereadEvery = 10 * time.Minute

// File follows the table on disk, which is updated more often than a node is
// restarted. It is safe for concurrent use.
type File struct {
	path string

	mu    sync.Mutex
	table *Table
	read  time.Time
}

// Open reads the table at path. Without a usable one it assumes no leap second
// since 2016, and Table().Warning says so.
func Open(path string) *File {
	f := &File{path: path, table: &Table{name: path, entries: []entry{lastKnown}}}
	f.reread()
	return f
}

// Table returns the current table. It may read the disk.
func (f *File) Table() *Table {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.read) >= rereadEvery {
		f.reread()
	}
	return f.table
}

func (f *File) reread() {
	f.read = time.Now()
	table, err := load(f.path)
	if err != nil {
		// The leap seconds that were known stay known.
		table = &Table{name: f.path, entries: f.table.entries, problem: err}
	}
	f.table = table
}

func load(path string) (*Table, error) {
	if path == "" {
		return nil, errors.New("leap_file is empty")
	}
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}
