package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// The receiver disagrees with the system clock in phase and in rate, so that
// only nodes that follow it can meet it.
const (
	pulseLate   = 150 * time.Millisecond
	pulsePeriod = time.Second + 10*time.Microsecond
	steadyFor   = 4100 * time.Millisecond
)

var everyClock = []int{0, 1, 2, 3}

// walk runs the cluster over veths, and then follows docs/manual/setup.md on the module's NICs.
func walk(r *record.Record) error {
	s, err := newSite(r)
	if err != nil {
		return err
	}
	s.moduleClocks = true
	return s.perform(
		s.connectReceiver, s.writeFiles, s.meetRefusals, s.leaveOutputRunning,
		s.lock, s.reset, s.kill, s.shutDown,
		s.fitNICs, s.wire, s.lock, s.look, s.resetWithLink, s.shutDown,
		s.beat, s.spoilWatchedPins, s.selfTestModule,
	)
}

func (s *site) perform(stages ...func() error) error {
	defer s.collectLogs()
	for _, stage := range stages {
		if err := stage(); err != nil {
			s.Notes, _ = readNotes() // they may explain the failure
			return err
		}
	}
	return nil
}

func (s *site) collectLogs() {
	for node := range names {
		text, _ := os.ReadFile(logPath(node)) // a node that never started has none
		s.Logs = append(s.Logs, string(text))
	}
}

func (s *site) connectReceiver() error {
	utc, raw := time.Now(), now()
	second := utc.Truncate(time.Second).Add(-time.Second)
	s.receiver = record.Receiver{
		PulseAt: raw + int64(second.Add(pulseLate).Sub(utc)), PulsePeriod: int64(pulsePeriod),
		PulseSecond: int64(leap.Open(config.DefaultNode().LeapFile).Table().TAI(second)) / 1e9,
	}
	return order("pulse", s.receiver.PulseAt, s.receiver.PulsePeriod)
}

var publicKey = regexp.MustCompile(`[0-9a-f]{64}`)

func (s *site) writeFiles() error {
	line := "init --dir site --reference a=gnss"
	for node, name := range names {
		mac := s.hosts[node].MAC()
		key := publicKey.FindString(s.try("keygen", node, "keygen --key "+name+".key"))
		line += fmt.Sprintf(" --node %s=%s --public-key %[1]s=%[3]s", name, net.HardwareAddr(mac[:]), key)
		if err := s.configure(node, "pps"); err != nil {
			return err
		}
	}
	s.try("init", 0, line)
	return nil
}

// fitNICs also resets the clocks, for another cold start.
func (s *site) fitNICs() (err error) {
	s.nicPrefix, s.moduleClocks, s.watching, s.Trial = "nic", false, true, &s.NIC
	for node := range names {
		err = errors.Join(err, s.fitNIC(node), s.configure(node, "pps"), order("reset", node))
	}
	s.began = now()
	return err
}

func (s *site) wire() error {
	s.try("check, machine", 0, "check --interface nic0")
	for node, name := range names {
		s.try("check "+name, node, "check --config "+configPath(node))
	}
	s.try("pins", 0, "pins --interface nic0")
	s.try("pins watch", 0, "pins watch --interface nic0 --pin SDP1 --duration 3s")
	s.try("pins watch, wrong pin", 0, "pins watch --interface nic0 --pin SDP2 --duration 1.1s")
	s.try("pins drive", 0, "pins drive --interface nic0 --pin SDP0 --duration 4s")
	return nil
}

// checkBesideRival steers a clock, as phc2sys would, while it is checked.
func (s *site) checkBesideRival() error {
	device, err := os.OpenFile("/dev/ptp2", os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer device.Close()
	checked := make(chan string)
	go func() { checked <- s.try("check, rival", 2, "check --config "+configPath(2)) }()
	for frequency := int64(1); ; frequency++ {
		_, steerErr := unix.ClockAdjtime(unix.FdToClockID(int(device.Fd())), &unix.Timex{Modes: unix.ADJ_FREQUENCY, Freq: frequency})
		err = errors.Join(err, steerErr)
		select {
		case <-checked:
			return err
		case <-time.After(time.Second):
		}
	}
}

func (s *site) meetRefusals() error {
	s.try("no clock", 0, "run --clock auto --config "+configPath(0))
	unprivileged := command("check --interface lab0 --clock /dev/ptp0")
	unprivileged.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	s.tryCommand("check, unprivileged", 0, unprivileged)
	if err := errors.Join(s.checkBesideRival(), s.configure(0, "beat")); err != nil {
		return err
	}
	s.try("beat on igc", 0, "run --config "+configPath(0))

	const virtual = "/sys/class/ptp/ptp1/n_vclocks"
	if err := errors.Join(s.configure(0, "pps"), os.WriteFile(virtual, []byte("1"), 0)); err != nil {
		return err
	}
	s.try("virtual clocks", 1, "run --config "+configPath(1))
	s.try("check, virtual clocks", 1, "check --config "+configPath(1))
	return os.WriteFile(virtual, []byte("0"), 0)
}

// leaveOutputRunning gives node b a pin that pulses at a wrong phase.
func (s *site) leaveOutputRunning() error {
	driver, err := s.hosts[1].Start(command("pins drive --clock /dev/ptp1 --duration 0s"))
	if err == nil {
		err = awaitEdges(1, 1)
		driver.Signal(syscall.SIGKILL)
		<-driver.Done()
	}
	return errors.Join(err, awaitEdges(1, 1))
}

func (s *site) lock() error {
	s.Started, s.Receiver = now(), s.receiver
	for node := range names {
		if err := s.start(node); err != nil {
			return err
		}
	}
	for node := range names {
		if _, err := s.await(node, "running", func(status.Node) bool { return true }); err != nil {
			return err
		}
		s.Owned[node] = now()
	}
	if err := s.holdSteady(); err != nil {
		return err
	}
	for node := range names {
		got, err := s.await(node, "locked to the reference", func(n status.Node) bool { return n.State == "locked" && n.InStep && n.Reference.Following })
		if err != nil {
			return err
		}
		s.Statuses = append(s.Statuses, got)
	}
	return nil
}

func (s *site) look() error {
	s.try("status", 0, "status")
	s.try("now", 0, "now")
	s.try("check, running", 0, "check --config "+configPath(0))
	s.try("selftest, running", 0, "selftest --interface nic0")
	s.try("second node", 0, "run --config "+configPath(0))
	return nil
}

func (s *site) holdSteady() error {
	if err := awaitEdges(1, everyClock...); err != nil {
		return err
	}
	from := now()
	time.Sleep(steadyFor)
	s.Steady = append(s.Steady, record.Span{From: from, To: now()})
	return nil
}

func (s *site) reset() error {
	return errors.Join(order("reset", 0), s.holdSteady())
}

func (s *site) resetWithLink() error {
	err := errors.Join(order("carrier", 0, 0), order("reset", 0))
	time.Sleep(2 * time.Second)
	return errors.Join(err, order("carrier", 0, 1), s.holdSteady())
}

func (s *site) kill() error {
	s.nodes[3].Signal(syscall.SIGKILL)
	<-s.nodes[3].Done()
	if err := s.start(3); err != nil {
		return err
	}
	if _, err := s.await(3, "back", func(n status.Node) bool { return n.Pins }); err != nil {
		return err
	}
	return s.holdSteady()
}

func (s *site) shutDown() (err error) {
	for node := range names {
		err = errors.Join(err, s.stop(node))
		s.Exited[node] = now()
		attached, askErr := s.hasXDP(node)
		s.XDPLeft, err = s.XDPLeft || attached, errors.Join(err, askErr)
	}
	if err != nil {
		return err
	}
	time.Sleep(3 * time.Second)
	s.Watched = now()
	s.Notes, err = notesSince(s.began)
	return err
}

// beat runs the three clocks that can make single edges in output mode beat.
func (s *site) beat() (err error) {
	able := everyClock[1:]
	for _, node := range able {
		if err := errors.Join(s.configure(node, "beat"), s.start(node)); err != nil {
			return err
		}
	}
	if err := awaitEdges(3, able...); err != nil {
		return err
	}
	s.Beats, err = notesSince(s.Watched)
	for _, node := range able {
		err = errors.Join(err, s.stop(node))
	}
	return err
}
