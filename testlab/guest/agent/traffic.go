package main

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// A flow is offered a burst of full-size frames this often, about 2.6 Mbit/s. More would only slow the emulator.
const burstBytes, burstSpacing = 16 << 10, 50 * time.Millisecond

func address(node int) net.IP { return net.IPv4(192, 0, 2, byte(node+1)) }

// talkDuring has each host send to the next over TCP, from before a stage until after it.
func (s *site) talkDuring(stage func() error) ([]record.Flow, error) {
	flows, failures := make([]record.Flow, len(names)), make([]error, len(names))
	over := make(chan struct{})
	var all sync.WaitGroup
	for from := range flows {
		sender, receiver, err := s.connect(from, (from+1)%len(names))
		if err != nil {
			return nil, err
		}
		burst := make([]byte, burstBytes)
		_, _ = rand.NewChaCha8([32]byte{byte(from)}).Read(burst) // it never fails
		all.Go(func() { failures[from] = offer(sender, burst, over, &flows[from]) })
		all.Go(func() { take(receiver, burst, &flows[from]) })
	}
	err := stage()
	close(over)
	all.Wait()
	return flows, errors.Join(err, errors.Join(failures...))
}

func offer(conn *net.TCPConn, burst []byte, over <-chan struct{}, f *record.Flow) error {
	defer conn.Close()
	for {
		f.Offered += len(burst)
		if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
			return err
		}
		if _, err := conn.Write(burst); err != nil {
			return err
		}
		select {
		case <-over:
			return readSegmentSize(conn, f)
		case <-time.After(burstSpacing):
		}
	}
}

// take counts the bursts that arrive intact, up to the end or the first that does not.
func take(conn *net.TCPConn, burst []byte, f *record.Flow) {
	defer conn.Close()
	got := make([]byte, len(burst))
	for last := time.Now(); conn.SetDeadline(last.Add(patience)) == nil; last = time.Now() {
		_, err := io.ReadFull(conn, got)
		if f.LongestPause = max(f.LongestPause, time.Since(last)); err != nil || !bytes.Equal(got, burst) {
			return
		}
		f.Intact += len(burst)
	}
}

func (s *site) connect(from, to int) (sender, receiver *net.TCPConn, err error) {
	var listener *net.TCPListener
	if err := s.hosts[to].Do(func() (err error) {
		listener, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: address(to)})
		return err
	}); err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	if err := s.hosts[from].Do(func() (err error) {
		sender, err = net.DialTCP("tcp4", nil, listener.Addr().(*net.TCPAddr))
		return err
	}); err != nil {
		return nil, nil, err
	}
	receiver, err = listener.AcceptTCP()
	return sender, receiver, err
}

func readSegmentSize(conn *net.TCPConn, f *record.Flow) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { f.SegmentSize, err = unix.GetsockoptInt(int(fd), unix.SOL_TCP, unix.TCP_MAXSEG) })
	return errors.Join(controlErr, err)
}
