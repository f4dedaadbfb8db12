package testlab_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/pulseapp/pulseapp/internal/appliance/selftest"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

type selfTest struct {
	*segment.Process
	out, notice bytes.Buffer
}

func startSelfTest(t *testing.T, host *segment.Host, args ...string) *selfTest {
	s := &selfTest{}
	cmd := exec.Command(labtest.Binary(t), append([]string{"selftest", "--interface", segment.Interface, "--clock", "software"}, args...)...)
	cmd.Stdout, cmd.Stderr = &s.out, &s.notice
	var err error
	s.Process, err = host.Start(cmd)
	check(t, err)
	return s
}

// report waits for the end, and returns the tests' names by result.
func (s *selfTest) report(t *testing.T) (selftest.Report, map[selftest.Result][]string) {
	t.Helper()
	var report selftest.Report
	err := s.Wait()
	if json.Unmarshal(s.out.Bytes(), &report) != nil || report.OK != (err == nil) {
		t.Fatalf("%v: %s%s", err, &s.out, &s.notice)
	}
	names := map[selftest.Result][]string{}
	for _, test := range report.Tests {
		names[test.Result] = append(names[test.Result], test.Name)
	}
	return report, names
}

func newHosts(t *testing.T, count int) (hosts []*segment.Host) {
	labtest.Binary(t)
	s, err := segment.New()
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	for range count {
		host, err := s.Add(segment.NIC{})
		check(t, err)
		hosts = append(hosts, host)
	}
	return hosts
}

func wantNoXDP(t *testing.T, host *segment.Host) {
	t.Helper()
	if attached, err := host.HasXDP(); attached || err != nil {
		t.Errorf("a program is left attached: %v, %v", attached, err)
	}
}

func TestSelfTestOnAVethAlone(t *testing.T) {
	t.Parallel()
	host := newHosts(t, 1)[0]
	s := startSelfTest(t, host, "--json")
	report, names := s.report(t)
	if !report.OK || !slices.Equal(names[selftest.Skipped], []string{"our frames", "host frames", "queues", "receive stamps"}) || len(names[selftest.Pass]) != 12 {
		t.Errorf("%s", &s.out)
	}
	if m := report.Machine; m.Driver != "veth" || m.Kernel == "" || !strings.Contains(s.notice.String(), "attach to "+segment.Interface) {
		t.Errorf("machine %+v, after the notice %q", m, &s.notice)
	}
	wantNoXDP(t, host)
}

func TestSelfTestWithAPartner(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"xdp", "packet"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			hosts := newHosts(t, 2)
			partner, address := startSelfTest(t, hosts[1], "--answer"), hosts[1].MAC()
			s := startSelfTest(t, hosts[0], "--json", "--transport", transport, "--output", "none", "--partner", net.HardwareAddr(address[:]).String())
			if report, names := s.report(t); !report.OK || len(names[selftest.Pass]) != 11 {
				t.Errorf("%s", &s.out)
			}
			check(t, partner.Stop(10*time.Second))
		})
	}
}

// A tap is a NIC with native XDP and several queues, and whoever holds it is its loopback plug.
func TestSelfTestOnATapWithALoopbackPlug(t *testing.T) {
	t.Parallel()
	tun, err := os.Open("/dev/net/tun")
	if err != nil {
		t.Skip(err)
	}
	check(t, tun.Close())
	for name, c := range map[string]struct {
		queuesUsed, cutTo int
		want              []string
	}{
		"sound":         {4, 1514, []string{"native, copy, 4 queues", "by every receive queue (4)", `"ok": true`}},
		"an idle queue": {3, 1514, []string{"by only 3 of 4 queues"}},
		"cut frames":    {4, 1008, []string{"1514 bytes came back cut to 1008", `"ok": false`}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			host := newHosts(t, 1)[0]
			tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tap0"}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_MULTI_QUEUE_DEFAULTS, Queues: 4, NonPersist: true}
			check(t, host.Do(func() error { return cmp.Or(netlink.LinkAdd(tap), netlink.LinkSetUp(tap)) }))
			var frames atomic.Int64
			for _, queue := range tap.Fds {
				defer queue.Close()
				go func() {
					for buffer := make([]byte, 2048); ; {
						n, err := queue.Read(buffer)
						if err != nil {
							return
						}
						// The fault begins after the frames that come before attaching.
						count := int(frames.Add(1))
						if count > 100 {
							n = min(n, c.cutTo)
						}
						_, _ = tap.Fds[count%c.queuesUsed].Write(buffer[:n])
					}
				}()
			}
			s := startSelfTest(t, host, "--json", "--interface", "tap0", "--output", "none")
			s.report(t)
			for _, want := range c.want {
				if !strings.Contains(s.out.String(), want) {
					t.Errorf("no %q in %s", want, &s.out)
				}
			}
		})
	}
}

func TestSelfTestLeavesAllAsItWasAfterCtrlC(t *testing.T) {
	t.Parallel()
	host, dir := newHosts(t, 1)[0], t.TempDir()
	settings, file := filepath.Join(dir, "node.toml"), filepath.Join(dir, "clock")
	bench, err := phc.NewTestBench(file, phc.Oscillator{DriftPPM: 40}, time.Hour)
	check(t, err)
	defer bench.Close()
	// ahead is the clock less its oscillator, which only steps and steering change.
	ahead := func() time.Duration {
		now := hostclock.Now()
		at, err := bench.At(now)
		check(t, err)
		return time.Duration(int64(at) - int64(bench.Oscillator().Local(now)))
	}
	edges := func() int {
		all, _, err := bench.Edges(0)
		check(t, err)
		return len(all)
	}
	check(t, os.WriteFile(settings, []byte("version = 1\nclock_file = 'clock'\nkey = 'absent.key'\n"), 0o644))
	found := ahead()
	for name, under := range map[string]func() bool{
		"steering": func() bool { return (ahead() - found).Abs() > 50*time.Microsecond },
		"pulsing":  func() bool { return edges() > 0 },
	} {
		s := startSelfTest(t, host, "--json", "--config", settings)
		for !under() {
			select {
			case <-s.Done():
				t.Fatalf("it was never seen %s: %s%s", name, &s.out, &s.notice)
			case <-time.After(10 * time.Millisecond):
			}
		}
		s.Signal(syscall.SIGINT)
		if report, names := s.report(t); report.OK || len(names[selftest.Fail]) > 0 || !slices.Contains(names[selftest.Pass], "restore") {
			t.Errorf("%s: %s", name, &s.out)
		}
		wantNoXDP(t, host)
		left, count := ahead(), edges()
		time.Sleep(1100 * time.Millisecond)
		if (left-found).Abs() > 20*time.Microsecond || (ahead()-left).Abs() > 2 || edges() != count {
			t.Errorf("%s: left %v off, and then %v; %d more edges", name, left-found, ahead()-found, edges()-count)
		}
	}
}

func TestSelfTestRefusesWhatANodeUses(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{Prepare: func(n *testlab.Node) error {
		n.Settings.Transport = []string{"xdp", "packet"}[n.Number%2]
		return nil
	}})
	idle, err := c.Segment.Add(segment.NIC{})
	check(t, err)
	for want, s := range map[string]*selfTest{
		"an XDP program is attached":   startSelfTest(t, c.Nodes[0].Host, "--json"),
		"has its sockets open":         startSelfTest(t, c.Nodes[1].Host, "--json"),
		"another pulseapp is steering": startSelfTest(t, idle, "--json", "--config", filepath.Join(c.Nodes[2].Dir, "node.toml")),
	} {
		if report, _ := s.report(t); report.OK || len(report.Tests) != 1 || !strings.Contains(report.Tests[0].Detail, want) {
			t.Errorf("want %q alone: %s", want, &s.out)
		}
	}
}
