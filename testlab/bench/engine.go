package main

import (
	"context"
	"crypto/ecdh"
	"crypto/rand"
	"time"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/segment"
	"github.com/pulseapp/pulseapp/xdp"
)

// ball is a message the size of one of the beat's.
var ball = [4]byte{1}

// engineEnd is the daemon's loop, link and codec, with an echo in the place of
// the protocol. Each frame is sealed, filtered, stamped, verified and decrypted.
type engineEnd struct {
	core.Output
	self  int
	loop  *engine.Loop
	link  xdp.Link
	wire  *wire.Link
	rally *rally
	stop  context.CancelFunc
}

func openEngines(transport string) func([2]*segment.Host, bool) ([2]end, error) {
	return func(hosts [2]*segment.Host, spinning bool) (_ [2]end, err error) {
		var keys [2]*ecdh.PrivateKey
		for i := range keys {
			if keys[i], err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
				return [2]end{}, err
			}
		}
		return inEach(hosts, func(self int) (end, error) {
			peer, err := wire.NewPeer(keys[self], [32]byte(keys[1-self].PublicKey().Bytes()), hosts[1-self].MAC())
			if err != nil {
				return nil, err
			}
			peers := make([]wire.Peer, 2)
			peers[self].MAC, peers[1-self] = hosts[self].MAC(), peer
			return newEngineEnd(self, peers, transport, spinning)
		})
	}
}

func newEngineEnd(self int, peers []wire.Peer, transport string, spinning bool) (e *engineEnd, err error) {
	e = &engineEnd{self: self}
	config := wire.Config{Self: self, Peers: peers, MaxDelay: 10 * time.Millisecond, DriftPPM: 100}
	if e.wire, err = wire.New(config, e, uint64(self+1), timebase.Local(hostclock.Now())); err != nil {
		return nil, err
	}
	if e.loop, err = engine.New(len(peers)); err != nil {
		return nil, err
	}
	e.Output = e.loop.Output()
	options := xdp.Options{
		Interface: segment.Interface, Transport: transport, PHCIndex: -1,
		FramesPerSecond: 1e7, Burst: 256, Spin: spinning, Wake: e.loop.Wake(),
	}
	for i := range peers {
		options.Peers = append(options.Peers, xdp.Peer{MAC: peers[i].MAC, Cookie: peers[i].Cookie()})
	}
	if e.link, err = xdp.Open(options); err != nil {
		e.loop.Close()
		return nil, err
	}
	return e, nil
}

func (e *engineEnd) play(cpu int, r *rally) error {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	e.rally, e.stop = r, stop
	return e.loop.Run(ctx, e, engine.Options{Link: e.link, CPU: cpu, Spin: r.spinning})
}

func (e *engineEnd) close() {
	_ = e.link.Close()
	e.loop.Close()
}

func (e *engineEnd) Receive(now timebase.Local, frame []byte, stamp timebase.Stamp) {
	e.wire.Receive(now, frame, stamp)
}

func (e *engineEnd) Advance(now timebase.Local) timebase.Local {
	if e.rally.over.Load() {
		e.stop()
	}
	return e.wire.Advance(now)
}

func (e *engineEnd) Message(now timebase.Local, from int, _ []byte) bool {
	if e.self != 0 || e.rally.returned() {
		e.wire.Send(now, from, ball[:])
	}
	return true
}

// Changed serves once the handshake is done.
func (e *engineEnd) Changed(now timebase.Local, peer int, was, is wire.PeerStatus) {
	if e.self == 0 && is.Reachable && !was.Reachable && e.rally.last.IsZero() {
		e.wire.Send(now, peer, ball[:])
	}
}

func (*engineEnd) Timed(timebase.Local, int, uint64, []byte, timebase.Stamp) bool { return true }
func (*engineEnd) Slow(timebase.Local, int, time.Duration)                        {}
func (*engineEnd) Sent(timebase.Local, uint32, timebase.Stamp)                    {}
func (*engineEnd) Report(timebase.Local, *device.Report)                          {}
func (*engineEnd) Status(timebase.Local, *core.Status)                            {}
