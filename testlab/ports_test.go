package testlab_test

import (
	"net"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

// crossFrames counts, up to a hundred, the cross traffic that reaches a node in a second.
func crossFrames(t *testing.T, n *testlab.Node) (count int) {
	const crossEtherType = 0x88B6
	var conn *packet.Conn
	check(t, n.Host.Do(func() error {
		nic, err := net.InterfaceByName(segment.Interface)
		if err == nil {
			conn, err = packet.Listen(nic, packet.Raw, crossEtherType, nil)
		}
		return err
	}))
	defer conn.Close()
	check(t, conn.SetReadDeadline(time.Now().Add(time.Second)))
	for buffer := make([]byte, 64); count < 100; count++ {
		if _, _, err := conn.ReadFrom(buffer); err != nil {
			break
		}
	}
	return count
}

// A frame waits 240 µs at that port on average, and only one way.
func TestALoadedPortMovesNoPin(t *testing.T) {
	t.Parallel()
	s := scenario.New(4)
	s.Ports.Each = []scenario.Port{{Node: 0, Queue: scenario.Queue{Load: 0.8}}}
	c := labtest.Start(t, s, 1, testlab.Options{})
	if loaded, idle := crossFrames(t, c.Nodes[0]), crossFrames(t, c.Nodes[1]); loaded < 100 || idle > 0 {
		t.Errorf("%d frames of cross traffic at the loaded port, and %d at an idle one", loaded, idle)
	}
	awaitEdges(t, c, four...)
	runFor(t, c, 16*time.Second)
	if r := judge(t, c); len(r.Time.Seconds) == 0 || r.Time.SkewRMS > 2*time.Microsecond {
		t.Errorf("a skew of %v RMS over %d s", r.Time.SkewRMS, len(r.Time.Seconds))
	}
	judgePins(t, c.Trace())
}
