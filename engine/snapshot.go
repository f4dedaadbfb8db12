package engine

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// Snapshot is the node's status as the loop last published it.
type Snapshot struct {
	core.Status
	// Host is when it was taken, or zero if none has been.
	Host timebase.Host
	// LostEvents counts the events dropped because the log did not keep up.
	LostEvents uint64
}

// snapshots is a triple buffer: the loop fills one while readers hold another,
// and each side swaps its own for the spare. Only readers ever wait, for each other.
type snapshots struct {
	buffers [3]Snapshot
	spare   atomic.Uint32 // an index, with unread set if the loop left it
	writing uint32

	readers sync.Mutex
	reading uint32
}

const unread = 1 << 2

func newSnapshots(nodes int) *snapshots {
	s := &snapshots{writing: 1, reading: 2}
	for i := range s.buffers {
		s.buffers[i].Status = *core.NewStatus(nodes)
	}
	return s
}

func (s *snapshots) draft() *Snapshot { return &s.buffers[s.writing] }

func (s *snapshots) publish() { s.writing = s.spare.Swap(s.writing|unread) &^ unread }

func (s *snapshots) latest() Snapshot {
	s.readers.Lock()
	defer s.readers.Unlock()
	if s.spare.Load()&unread != 0 {
		s.reading = s.spare.Swap(s.reading) &^ unread
	}
	snapshot := s.buffers[s.reading]
	snapshot.Peers = slices.Clone(snapshot.Peers)
	return snapshot
}
