package testlab

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// keptLines is enough for the head of a Go panic.
const keptLines = 30

// nodeLog reads a node's log. Beats, states and steps come from it, stamped in
// the node's local time, which the lab turns back into true time.
type nodeLog struct {
	node *Node
	file *os.File // nil keeps no copy

	mu    sync.Mutex
	plain []string // the first lines that are not JSON: an error at exit, or a panic
}

func newNodeLog(n *Node, dir string) (*nodeLog, error) {
	l := &nodeLog{node: n}
	if dir == "" {
		return l, nil
	}
	err := os.MkdirAll(dir, 0o755)
	if err == nil {
		l.file, err = os.Create(filepath.Join(dir, n.Name+".log"))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot keep the nodes' logs: %w; name a directory that can be written", err)
	}
	return l, nil
}

// stream returns the standard error of one process.
func (l *nodeLog) stream() io.Writer { return &lineWriter{handle: l.read} }

func (l *nodeLog) read(line []byte) {
	if l.file != nil {
		_, _ = fmt.Fprintf(l.file, "%s\n", line)
	}
	var entry struct {
		Message string         `json:"msg"`
		Local   timebase.Local `json:"local_ns"`
		State   string         `json:"state"`
		Reason  string         `json:"reason"`
		Delta   time.Duration  `json:"delta_ns"`
	}
	if json.Unmarshal(line, &entry) != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(l.plain) < keptLines {
			l.plain = append(l.plain, string(line))
		}
		return
	}
	c := l.node.cluster
	at := c.since(l.node.Clock.Oscillator().Host(entry.Local))
	c.record.mu.Lock()
	defer c.record.mu.Unlock()
	history := &c.record.nodes[l.node.Number]
	switch entry.Message {
	case "beat":
		history.Beats = append(history.Beats, at)
	case "state":
		history.States = append(history.States, verdict.Change{At: at, State: parseState(entry.State), Reason: entry.Reason})
	case "step":
		history.Steps = append(history.Steps, verdict.Step{At: at, Delta: entry.Delta, Reason: entry.Reason})
	}
}

func parseState(name string) timekeeper.State {
	for _, state := range []timekeeper.State{timekeeper.Locked, timekeeper.Holdover} {
		if name == state.String() {
			return state
		}
	}
	return timekeeper.Acquiring
}

// lastWords is what to add to an error about the node.
func (l *nodeLog) lastWords() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.plain) == 0 {
		return ""
	}
	return ": " + strings.Join(l.plain, "\n")
}

func (l *nodeLog) close() error {
	if l.file == nil {
		return nil
	}
	return l.file.Close()
}

// lineWriter hands on whole lines.
type lineWriter struct {
	handle func(line []byte)
	rest   []byte
}

func (w *lineWriter) Write(data []byte) (int, error) {
	w.rest = append(w.rest, data...)
	for {
		line, rest, whole := bytes.Cut(w.rest, []byte("\n"))
		if !whole {
			return len(data), nil
		}
		w.handle(line)
		w.rest = rest
	}
}
