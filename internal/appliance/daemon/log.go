package daemon

import (
	"bytes"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
)

const (
	logBacklog = 1024
	logDrain   = time.Second
)

// logWriter drops lines when its reader is stuck, so that logging blocks nobody.
type logWriter struct {
	lines chan []byte // nil ends the stream
	done  chan struct{}
	lost  atomic.Uint64
}

func newLogWriter(to io.Writer) *logWriter {
	w := &logWriter{lines: make(chan []byte, logBacklog), done: make(chan struct{})}
	go func() {
		defer close(w.done)
		for line := <-w.lines; line != nil; line = <-w.lines {
			if _, err := to.Write(line); err != nil {
				w.lost.Add(1)
			}
		}
	}()
	return w
}

func (w *logWriter) Write(line []byte) (int, error) {
	select {
	case w.lines <- bytes.Clone(line):
	default:
		w.lost.Add(1)
	}
	return len(line), nil
}

// close gives the reader a moment to take what is left.
func (w *logWriter) close() {
	timeout := time.After(logDrain)
	select {
	case w.lines <- nil:
	case <-timeout:
		return
	}
	select {
	case <-w.done:
	case <-timeout:
	}
}

func newLogger(to io.Writer, cfg config.Node) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(cfg.LogLevel)) // validated with the configuration
	opts := &slog.HandlerOptions{Level: level}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(to, opts))
	}
	return slog.New(slog.NewTextHandler(to, opts))
}

func (n *node) logEvent(e core.Event) {
	at := slog.Int64("local_ns", int64(e.At))
	peer := slog.String("peer", n.Cluster.Members[e.Peer].Name)
	switch e.Kind {
	case core.Beat:
		n.log.Debug("beat", at)
	case core.Entered:
		n.lookAtState()
		say := n.log.Warn
		if e.State == timekeeper.Locked {
			say = n.log.Info
		}
		say("state", "state", e.State.String(), "reason", e.Reason, at)
	case core.Stepping:
		n.log.Info("step", "delta_ns", int64(e.Amount), "reason", e.Reason, at)
	case core.PeerUp:
		n.log.Info("peer reachable", peer)
	case core.PeerDown:
		n.log.Warn("peer unreachable", peer)
	case core.Mismatch:
		n.log.Warn("peer's cluster file differs from ours, so it cannot beat with us; give all nodes the same file", peer)
	case core.OlderBeat:
		n.log.Warn("peer runs an older beat, so it shares our time but cannot beat with us; upgrade it", peer)
	case core.DelayBroken:
		n.log.Warn("round trip above twice max_delay", peer, "round_trip_ns", int64(e.Amount), at)
	}
}
