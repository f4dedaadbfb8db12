package consumers

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/testlab/debs"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

func TestPtp4lIgnoresPTPShapedFrames(t *testing.T) {
	if err := segment.Check(); err != nil || testing.Short() {
		t.Skip("needs namespaces and Debian's ptp4l:", err)
	}
	t.Parallel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	s, err := segment.New()
	must(err)
	defer s.Close()
	sender, err := s.Add(segment.NIC{})
	must(err)
	listener, err := s.Add(segment.NIC{})
	must(err)

	dir := t.TempDir()
	socket := filepath.Join(dir, "s")
	log, err := os.Create(filepath.Join(dir, "log"))
	must(err)
	defer log.Close()
	cmd, err := debs.Command("ptp4l", "-2", "-S", "-m", "-q", "-i", segment.Interface, "--free_running=1", "--uds_address="+socket)
	must(err)
	cmd.Stdout, cmd.Stderr = log, log
	ptp4l, err := listener.Start(cmd)
	must(err)
	defer func() { _ = ptp4l.Stop(5 * time.Second) }()
	said := func() string {
		text, _ := os.ReadFile(log.Name())
		return string(text)
	}
	await := func(want string, read func() string) {
		t.Helper()
		eventually(t, want, func() error {
			if got := strings.Join(strings.Fields(read()), " "); !strings.Contains(got, want) {
				return fmt.Errorf("only %q", got)
			}
			return nil
		})
	}
	await("port 1: INITIALIZING to LISTENING", said)

	var conn *packet.Conn
	must(sender.Do(func() error {
		nic, err := net.InterfaceByName(segment.Interface)
		if err == nil {
			conn, err = packet.Listen(nic, packet.Raw, 0, nil)
		}
		return err
	}))
	defer conn.Close()
	send := func(size int, change func(ptp []byte)) {
		from, to, f := sender.MAC(), listener.MAC(), make([]byte, frame.EthernetSize+frame.PTPSize+size)
		copy(f, append(to[:], from[:]...))
		frame.PutPTP(f, from, uint16(size), size)
		copy(f[frame.EthernetSize+frame.PTPSize:], frame.Magic)
		change(f[frame.EthernetSize:])
		_, err := conn.WriteTo(f, &packet.Addr{HardwareAddr: to[:]})
		must(err)
	}
	// A trial frame, a timed frame, and one with room to grow.
	for _, size := range []int{frame.PrefixSize, 200, 1000} {
		send(size, func([]byte) {})
	}
	await("rx_Delay_Req 3 ", func() string {
		output, _ := ask("pmc", "-u", "-b", "0", "-s", socket, "-i", socket+".pmc", "GET PORT_STATS_NP")
		return output
	})
	if text := said(); strings.Contains(text, "bad message") || strings.Contains(text, "without timestamp") || strings.Contains(text, "FAULT") {
		t.Errorf("ptp4l said:\n%s", text)
	}

	send(200, func(ptp []byte) { ptp[0] = 0 }) // a Sync, as the first release sends
	await("bad message", said)
}
