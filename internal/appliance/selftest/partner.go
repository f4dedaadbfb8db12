package selftest

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/xdp"
)

// A request to a partner holds the frame that it is to send back, from the type
// on. Both have the same size, so that frame ends in as many zeros as the
// request's own type and mark take. A node on the partner's port takes a request
// for the host's traffic, and leaves it alone.
const (
	requestMark = "PST1"
	offSource   = 6
	offType     = 12
	wrapping    = 2 + len(requestMark)
	largestSize = 1 << 16
)

// request wraps a frame that is addressed to its sender.
func request(f []byte, partner frame.MAC) []byte {
	r := slices.Concat(partner[:], f[offSource:offType], []byte{0, 0}, []byte(requestMark), f[offType:len(f)-wrapping])
	binary.BigEndian.PutUint16(r[offType:], frame.EtherType)
	return r
}

// reply is nil for a frame that is no request to self, or that asks for anything but a test frame.
func reply(r []byte, self frame.MAC) []byte {
	if len(r) < minSize || frame.MAC(r) != self || r[offSource]&1 != 0 || string(r[frame.EthernetSize:][:len(requestMark)]) != requestMark {
		return nil
	}
	f := slices.Concat(r[offSource:offType], self[:], r[offType+wrapping:], make([]byte, wrapping))
	if bodyOf(f) == nil {
		return nil
	}
	return f
}

// Answer makes this machine the partner of another's self-test, until ctx ends. It
// changes nothing, and is safe beside a running node.
func Answer(ctx context.Context, iface string, w io.Writer) error {
	offer, err := xdp.Probe(iface)
	if err != nil {
		return err
	}
	conn, err := listen(iface, frame.EtherType, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := fmt.Fprintf(w, "Answering on %s until interrupted. On the machine under test, add: --partner %s\n", iface, net.HardwareAddr(offer.MAC[:])); err != nil {
		return err
	}
	buffer := make([]byte, largestSize)
	for ctx.Err() == nil {
		n, _, err := conn.ReadFrom(buffer)
		// On a direct cable, the other's reset takes this link down too.
		if err != nil && ctx.Err() == nil && !errors.Is(err, unix.ENETDOWN) {
			return fmt.Errorf("%s: %w", iface, err)
		}
		if f := reply(buffer[:max(n, 0)], offer.MAC); f != nil {
			write(conn, f)
		}
	}
	return nil
}
