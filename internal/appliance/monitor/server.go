// Package monitor shows a running node to its operators: a Unix socket for
// `pulseapp status`, and metrics, a health check and a page over HTTP. It only
// reads the node's published status, and bounds what any client can cost.
package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"syscall"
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
			s.socket = &pacedListener{Listener: listener} // its clients are done with at once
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
		return nil, webFailed(address, err)
	}
	return listener, nil
}

// TryMetrics tells why Start could not listen at address. It binds without
// listening, which keeps no node that is starting from the port.
func TryMetrics(address string) error {
	bound := errors.New("bound")
	trial := net.ListenConfig{Control: func(network, resolved string, conn syscall.RawConn) error {
		at, err := net.ResolveTCPAddr(network, resolved)
		if err != nil {
			return err
		}
		controlErr := conn.Control(func(fd uintptr) { err = syscall.Bind(int(fd), sockaddr(network, at)) })
		return cmp.Or(controlErr, err, bound)
	}}
	if _, err := trial.Listen(context.Background(), "tcp", address); !errors.Is(err, bound) {
		return webFailed(address, err)
	}
	return nil
}

func sockaddr(network string, at *net.TCPAddr) syscall.Sockaddr {
	if network == "tcp4" {
		four := &syscall.SockaddrInet4{Port: at.Port}
		copy(four.Addr[:], at.IP.To4())
		return four
	}
	six := &syscall.SockaddrInet6{Port: at.Port}
	copy(six.Addr[:], at.IP)
	if zone, err := net.InterfaceByName(at.Zone); err == nil {
		six.ZoneId = uint32(zone.Index)
	} else if index, err := strconv.ParseUint(at.Zone, 10, 32); err == nil {
		six.ZoneId = uint32(index)
	}
	return six
}

func webFailed(address string, err error) error {
	return fmt.Errorf("metrics on %s: %w; give --metrics a free address of this machine, or off", address, cause(err))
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
