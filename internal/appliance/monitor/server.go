// Package monitor shows a running node to its operators: a Unix socket for
// `pulseapp status`, and metrics, a health check and a page over HTTP. It only
// reads the node's published status, and bounds what any client can cost.
package monitor

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// What clients may cost, on each listener.
const (
	maxClients     = 64
	clientTimeout  = 5 * time.Second
	betweenClients = 10 * time.Millisecond
)

// Server is a node's listeners.
type Server struct {
	socket net.Listener
	web    *http.Server
	done   sync.WaitGroup
}

// Start serves what cfg asks for until Close. It calls source from several goroutines.
func Start(cfg config.Node, source func() status.Node, log *slog.Logger) (*Server, error) {
	s := &Server{}
	if path := cfg.SocketPath(); path != "" {
		switch listener, err := listenSocket(path); {
		case err == nil:
			s.socket = limit(listener)
			s.done.Go(func() { serveSocket(s.socket, source) })
		case cfg.Socket == config.Auto:
			log.Warn("pulseapp status will not reach this node", "error", err)
		default:
			return nil, err
		}
	}
	if address := cfg.MetricsAddress(); address != "" {
		switch listener, err := listenWeb(address); {
		case err == nil:
			s.web = newWebServer(source, log)
			s.done.Go(func() { _ = s.web.Serve(limit(listener)) })
			log.Info("serving metrics and the status page", "address", listener.Addr().String())
		case cfg.Metrics == config.Auto:
			log.Warn("this node serves no metrics", "error", err)
		default:
			s.Close()
			return nil, err
		}
	}
	return s, nil
}

// Close stops serving, and removes the socket.
func (s *Server) Close() {
	if s.socket != nil {
		_ = s.socket.Close()
	}
	if s.web != nil {
		_ = s.web.Close()
	}
	s.done.Wait()
}

func listenWeb(address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics on %s: %w; give --metrics a free address of this machine, or off", address, cause(err))
	}
	return listener, nil
}

// cause drops the wrappers of package net, which repeat the address.
func cause(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}

func limit(listener net.Listener) net.Listener {
	return &pacedListener{Listener: netutil.LimitListener(listener, maxClients)}
}

// pacedListener makes clients queue in the kernel, so that no rate of requests
// can keep the garbage collector, and with it the loop's process, busy.
type pacedListener struct {
	net.Listener
	next time.Time
}

func (l *pacedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	// Waiting afterwards spares the lone client's node a timer.
	time.Sleep(time.Until(l.next))
	l.next = time.Now().Add(betweenClients)
	return conn, err
}
