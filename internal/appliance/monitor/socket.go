package monitor

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// The socket takes no requests: it writes one JSON object to whoever connects.

func listenSocket(path string) (net.Listener, error) {
	if path == config.DefaultSocket {
		_ = os.Mkdir(filepath.Dir(path), 0o755) // if it fails, so does what follows
	}
	stale, err := vacant(path)
	if stale {
		err = cause(os.Remove(path))
	}
	if err != nil {
		return nil, socketTaken(path, err)
	}
	listener, err := net.Listen("unix", asFile(path))
	if err != nil {
		return nil, socketUnwritable(path, err)
	}
	// Status holds no secret. The directory decides who may see it.
	_ = os.Chmod(path, 0o666)
	return listener, nil
}

// asFile keeps package net from taking a path for an abstract address.
func asFile(path string) string {
	if strings.HasPrefix(path, "@") {
		return "./" + path
	}
	return path
}

// TrySocket tells why Start could not listen at path. It changes nothing.
func TrySocket(path string) error {
	if _, err := vacant(path); err != nil {
		return socketTaken(path, err)
	}
	made := path
	if _, err := os.Stat(filepath.Dir(path)); err != nil && path == config.DefaultSocket {
		made = filepath.Dir(path)
	}
	if err := textfile.CanReplace(made, 0); err != nil {
		return socketUnwritable(path, err)
	}
	return nil
}

func socketTaken(path string, err error) error {
	return fmt.Errorf("status socket %s: %w; give --socket another path", path, err)
}

func socketUnwritable(path string, err error) error {
	return fmt.Errorf("status socket %s: %w; give --socket a path in a directory that this user can write", path, cause(err))
}

// ErrLive means that a living node has the socket.
var ErrLive = errors.New("another node is running on it")

// ErrNotASocket means that the path is another kind of file's, which is never replaced.
var ErrNotASocket = errors.New("a file that is not a socket is in the way")

// vacant fails unless path is free, or is the stale socket of a node that was killed.
func vacant(path string) (stale bool, err error) {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err != nil:
		return false, cause(err)
	case info.Mode().Type() != fs.ModeSocket:
		return false, ErrNotASocket
	}
	conn, err := net.DialTimeout("unix", asFile(path), clientTimeout)
	if err == nil {
		_ = conn.Close()
		return false, ErrLive
	}
	if errors.Is(err, syscall.ECONNREFUSED) {
		return true, nil
	}
	return false, cause(err)
}

func serveSocket(listener net.Listener, source func() status.Node) {
	var answer bytes.Buffer
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue // out of descriptors, most likely; the listener paces the retries
		}
		answer.Reset()
		_ = json.NewEncoder(&answer).Encode(withoutNulls(source()))
		// Nearly every answer fits the socket's buffer. A goroutine and a timer for it
		// would wake two more threads, which costs more than all the rest.
		if rest := writeWhatFits(conn, answer.Bytes()); len(rest) > 0 {
			go finishWriting(conn, bytes.Clone(rest))
		} else {
			_ = conn.Close()
		}
	}
}

// writeWhatFits never waits for the reader, and returns what is left to write.
func writeWhatFits(conn net.Conn, b []byte) (rest []byte) {
	var written int
	if socket, ok := conn.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { written, _ = syscall.Write(int(fd), b) })
		}
	}
	return b[max(written, 0):]
}

func finishWriting(conn net.Conn, rest []byte) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(clientTimeout))
	_, _ = conn.Write(rest)
}

// withoutNulls lets scripts loop over every list without a check.
func withoutNulls(node status.Node) status.Node {
	if node.Peers == nil {
		node.Peers = []status.Peer{}
	}
	if node.Warnings == nil {
		node.Warnings = []string{}
	}
	if node.Dropped == nil {
		node.Dropped = map[string]uint64{}
	}
	return node
}

// Query asks the node behind the socket at path for its status.
func Query(ctx context.Context, path string) (status.Node, error) {
	const longestAnswer = 1 << 20
	var node status.Node
	conn, err := new(net.Dialer).DialContext(ctx, "unix", asFile(path))
	if errors.Is(err, fs.ErrPermission) {
		return node, fmt.Errorf("%s: %w; run as the node's user, or as root", path, cause(err))
	} else if err != nil {
		return node, fmt.Errorf("no node answers at %s (%w); start one with pulseapp run, or give its --socket", path, cause(err))
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(clientTimeout))
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	switch err := json.NewDecoder(io.LimitReader(conn, longestAnswer)).Decode(&node); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return node, fmt.Errorf("%s: no answer in %v; see whether the node is stopped or frozen", path, clientTimeout)
	case err != nil:
		return node, fmt.Errorf("%s: the answer is not a node's status (%w); check --socket", path, cause(err))
	case node.State == "":
		return node, fmt.Errorf("%s: the answer is not a node's status; check --socket", path)
	}
	return node, nil
}
