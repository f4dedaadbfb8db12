package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
	"github.com/pulseapp/pulseapp/testlab/segment"
	"github.com/pulseapp/pulseapp/xdp"
)

const (
	modulePath = "/proc/pulsetest"
	patience   = 60 * time.Second
)

var names = [record.Clocks]string{"a", "b", "c", "d"}

// site is four machines on a switch, as namespaces.
type site struct {
	*record.Record
	*record.Trial // the one under way
	began         int64
	receiver      record.Receiver
	// nicPrefix begins the names of the NICs, once they have taken the veths' place.
	nicPrefix string
	// moduleClocks is set while the nodes steer the test module's clocks, whatever their interfaces have.
	moduleClocks bool
	// watching is set while the nodes watch their pins through the module's jumpers.
	watching bool
	hosts    [record.Clocks]*segment.Host
	nodes    [record.Clocks]*segment.Process
}

func now() int64 { return int64(hostclock.Now()) }

func newSite(r *record.Record) (*site, error) {
	network, err := segment.New()
	s := &site{Record: r, Trial: &r.Veth}
	for i := 0; err == nil && i < len(s.hosts); i++ {
		s.hosts[i], err = network.Add(segment.NIC{})
	}
	return s, err
}

func command(line string) *exec.Cmd {
	cmd := exec.Command("/pulseapp", strings.Fields(line)...)
	cmd.Dir = "/tmp"
	return cmd
}

// try runs pulseapp on a machine, and keeps the outcome under a label.
func (s *site) try(label string, machine int, line string) string {
	return s.tryCommand(label, machine, command(line))
}

func (s *site) tryCommand(label string, machine int, cmd *exec.Cmd) string {
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	process, err := s.hosts[machine].Start(cmd)
	if err == nil {
		select {
		case <-process.Done():
		case <-time.After(patience):
			_ = process.Stop(time.Second) // the status tells
		}
	} else {
		output.WriteString(err.Error())
	}
	s.Commands[label] = record.Outcome{Status: cmd.ProcessState.ExitCode(), Output: output.String()}
	return output.String()
}

// home names a node's directories. The first has the usual ones, so that the manual's commands work as written.
func home(node int) string {
	if node == 0 {
		return "pulseapp"
	}
	return names[node]
}

func configPath(node int) string { return "/etc/" + home(node) + "/pulseapp.toml" }
func socketPath(node int) string { return "/run/" + home(node) + "/node.sock" }
func logPath(node int) string    { return "/tmp/" + names[node] + ".log" }

func (s *site) link(node int) string {
	if s.nicPrefix != "" {
		return fmt.Sprint(s.nicPrefix, node)
	}
	return segment.Interface
}

// fitNIC moves a NIC into its machine.
func (s *site) fitNIC(node int) error {
	var space netns.NsHandle
	if err := s.hosts[node].Do(func() (err error) {
		space, err = netns.Get()
		return err
	}); err != nil {
		return err
	}
	defer space.Close()
	if err := netlink.LinkSetNsFd(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: s.link(node)}}, int(space)); err != nil {
		return err
	}
	return s.onLink(node, netlink.LinkSetUp)
}

// onLink calls fn inside a machine, with its NIC.
func (s *site) onLink(node int, fn func(netlink.Link) error) error {
	return s.hosts[node].Do(func() error {
		link, err := netlink.LinkByName(s.link(node))
		if err != nil {
			return err
		}
		return fn(link)
	})
}

func (s *site) hasXDP(node int) (attached bool, err error) {
	err = s.hosts[node].Do(func() error {
		offer, err := xdp.Probe(s.link(node))
		attached = offer.XDPAttached
		return err
	})
	return attached, err
}

// configure writes a node's file.
func (s *site) configure(node int, mode string) error {
	clock := "auto"
	if s.moduleClocks {
		clock = fmt.Sprint("/dev/ptp", node)
	}
	var watch string
	if s.watching && mode == "pps" {
		watch = fmt.Sprintf("watch_pin = \"SDP3\"\nwatch_delay = \"%dns\"", record.JumperDelay)
	}
	text := fmt.Sprintf(`cluster = "/tmp/site/cluster.toml"
key = "/tmp/%s.key"
interface = %q
clock = %q
transport = "xdp"
socket = %q
metrics = "off"

[output]
mode = %q
pin = "SDP0"
cable_delay = "%[6]dns"
%[7]s

[reference]
pin = "SDP1"
cable_delay = "%[6]dns"
`, names[node], s.link(node), clock, socketPath(node), mode, record.CableDelay, watch)
	return errors.Join(os.MkdirAll("/run/"+home(node), 0o755), os.MkdirAll("/etc/"+home(node), 0o755), os.WriteFile(configPath(node), []byte(text), 0o644))
}

func (s *site) start(node int) error { return s.startWith(node, "") }

func (s *site) startWith(node int, flags string) error {
	file, err := os.OpenFile(logPath(node), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer file.Close()
	cmd := command("run --config " + configPath(node) + " " + flags)
	cmd.Stdout, cmd.Stderr = file, file
	s.nodes[node], err = s.hosts[node].Start(cmd)
	return err
}

func (s *site) stop(node int) error {
	if err := s.nodes[node].Stop(10 * time.Second); err != nil {
		return fmt.Errorf("node %s did not stop cleanly: %w", names[node], err)
	}
	return nil
}

// await asks a node for its status until that is as wanted.
func (s *site) await(node int, what string, wanted func(status.Node) bool) (status.Node, error) {
	for deadline := time.Now().Add(patience); ; time.Sleep(250 * time.Millisecond) {
		got, err := monitor.Query(context.Background(), socketPath(node))
		select {
		case <-s.nodes[node].Done():
			return got, fmt.Errorf("node %s exited before it was %s", names[node], what)
		default:
		}
		if err == nil && wanted(got) {
			log.Printf("node %s is %s", names[node], what)
			return got, nil
		}
		if time.Now().After(deadline) {
			return got, errors.Join(fmt.Errorf("node %s is not %s after %v: %+v", names[node], what, patience, got), err)
		}
	}
}

// awaitNotes reads the module's notes until they are as wanted.
func awaitNotes(what string, wanted func([]record.Note) bool) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(250 * time.Millisecond) {
		if notes, err := readNotes(); err != nil || wanted(notes) {
			return err
		}
	}
	return fmt.Errorf("no %s after %v", what, patience)
}

// awaitEdges waits until each of some clocks has had so many more edges.
func awaitEdges(count int, clocks ...int) error {
	since := now()
	return awaitNotes(fmt.Sprint("edges from all of the clocks ", clocks), func(notes []record.Note) bool {
		var seen [record.Clocks]int
		for _, n := range notes {
			if n.Kind == record.Edge && n.Raw > since {
				seen[n.Clock]++
			}
		}
		for _, clock := range clocks {
			if seen[clock] < count {
				return false
			}
		}
		return true
	})
}

func readNotes() (notes []record.Note, err error) {
	text, err := os.ReadFile(modulePath)
	for line := range strings.Lines(string(text)) {
		var n record.Note
		if _, err := fmt.Sscan(line, &n.Kind, &n.Clock, &n.Raw, &n.Time, &n.Detail); err != nil {
			return nil, fmt.Errorf("%s: %q: %w", modulePath, line, err)
		}
		notes = append(notes, n)
	}
	return notes, err
}

func notesSince(raw int64) ([]record.Note, error) {
	notes, err := readNotes()
	return slices.DeleteFunc(notes, func(n record.Note) bool { return n.Raw < raw }), err
}

func order(words ...any) error {
	return os.WriteFile(modulePath, fmt.Appendln(nil, words...), 0)
}
