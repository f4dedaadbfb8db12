package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/cpus"
	"github.com/pulseapp/pulseapp/testlab/debs"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

// lie is how far ahead a lying source is.
const lie = time.Millisecond

// sample is a client's estimate of its offset. All hosts share one system clock
// and no daemon can move it, so the estimate is all error.
type sample struct {
	at      time.Duration // since the client's start
	errorNS float64
}

// client is a running ptp4l or chronyd, and what it has estimated.
type client struct {
	name    string
	machine machine
	process *segment.Process
	started time.Time
	// raw is set if the samples have yet to pass through the daemon's servo.
	raw bool
	// strict is set if its filter may refuse every measurement.
	strict bool
	// outvoted is set once it has marked the lying source as a falseticker.
	outvoted atomic.Bool

	lock    sync.Mutex
	samples []sample
}

func (c *client) note(errorNS float64) {
	c.lock.Lock()
	defer c.lock.Unlock()
	c.samples = append(c.samples, sample{time.Since(c.started), errorNS})
}

// estimates returns the samples so far, or the daemon's log if there are none.
func (c *client) estimates() ([]sample, error) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if len(c.samples) == 0 {
		log, _ := os.ReadFile(c.machine.log())
		return nil, fmt.Errorf("%s made no estimate; it said:\n%s", c.name, log)
	}
	return slices.Clone(c.samples), nil
}

// peers puts other daemons on a lab's bridge.
type peers struct {
	segment *segment.Segment
	// shared, if set, are the hosts that every group of daemons runs on.
	shared  []*segment.Host
	hosts   int
	domains int
}

// machine is a host with an address, and a directory of its own.
type machine struct {
	*segment.Host
	address netip.Addr
	dir     string
}

func (p *peers) add(count int) ([]machine, error) {
	machines := make([]machine, count)
	for i := range machines {
		host, err := p.host(i)
		if err != nil {
			return nil, err
		}
		m := machine{host, addressOf(p.hosts), filepath.Join(p.segment.Dir(), fmt.Sprint("peer", p.hosts))}
		p.hosts++
		if err := cmp.Or(host.AddAddress(netip.PrefixFrom(m.address, 24)), os.Mkdir(m.dir, 0o700)); err != nil {
			return nil, err
		}
		machines[i] = m
	}
	return machines, nil
}

func (p *peers) host(i int) (*segment.Host, error) {
	if p.shared != nil {
		return p.shared[i], nil
	}
	return p.segment.Add(segment.NIC{})
}

// start runs a daemon on a configuration given as lines.
func (m machine) start(program string, config []string, args ...string) (*segment.Process, error) {
	path := filepath.Join(m.dir, "config")
	cmd, err := debs.Command(program, append(args, "-f", path)...)
	if err = cmp.Or(err, os.WriteFile(path, []byte(strings.Join(config, "\n")+"\n"), 0o600)); err != nil {
		return nil, err
	}
	log, err := os.Create(m.log())
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	process, err := m.Start(cmd)
	if err != nil {
		return nil, err
	}
	return process, joinOurCPU(process.PID())
}

// joinOurCPU pins a daemon where our nodes pin themselves, so that it too has
// both directions of its paths carried by one CPU.
func joinOurCPU(pid int) error {
	allowed, err := cpus.Allowed()
	if err != nil {
		return err
	}
	return cpus.Pin(pid, allowed[len(allowed)-1])
}

func (m machine) log() string { return filepath.Join(m.dir, "log") }

// ask keeps putting one question to a daemon's control program, and hands on
// the lines that it answers with, until the segment closes.
func (m machine) ask(question string, every time.Duration, answer func(line string), program string, args ...string) error {
	cmd, err := debs.Command(program, args...)
	if err != nil {
		return err
	}
	questions, inErr := cmd.StdinPipe()
	answers, outErr := cmd.StdoutPipe()
	if err := cmp.Or(inErr, outErr); err != nil {
		return err
	}
	// The control programs give up on a socket that is not there yet.
	for start := time.Now(); time.Since(start) < 5*time.Second; time.Sleep(5 * time.Millisecond) {
		if _, err := os.Stat(m.socket()); err == nil {
			break
		}
	}
	if _, err := m.Start(cmd); err != nil {
		return err
	}
	go func() {
		for err := error(nil); err == nil; time.Sleep(every) {
			_, err = io.WriteString(questions, question+"\n")
		}
	}()
	go func() {
		for lines := bufio.NewScanner(answers); lines.Scan(); {
			answer(lines.Text())
		}
	}()
	return nil
}

func (m machine) socket() string { return filepath.Join(m.dir, "socket") }

// ptp4l starts a grandmaster and a client in a domain of their own. With lying,
// there is a second grandmaster, which announces itself as the better one.
func (p *peers) ptp4l(name string, lying bool, settings ...string) (*client, error) {
	p.domains++
	roles := [][]string{{"slaveOnly 1"}, {"priority1 100"}}
	if lying {
		// These move its transmit and its receive stamps forward.
		roles = append(roles, []string{"priority1 99", fmt.Sprint("egressLatency ", int64(lie)), fmt.Sprint("ingressLatency ", -int64(lie))})
	}
	machines, err := p.add(len(roles))
	if err != nil {
		return nil, err
	}
	c := &client{name: name, machine: machines[0], started: time.Now(), raw: true}
	for i := len(machines) - 1; i >= 0; i-- {
		// A group address would have the bridge copy each frame to every port in turn.
		other := machines[0]
		if i == 0 {
			other = machines[len(machines)-1]
		}
		config := append([]string{
			"[global]", "time_stamping software", "network_transport L2", "free_running 1", "use_syslog 0",
			"logSyncInterval -4", "logMinDelayReqInterval -4", "logMinPdelayReqInterval -4", "logAnnounceInterval -3",
			"tx_timestamp_timeout 100", fmt.Sprint("domainNumber ", p.domains), "uds_address " + machines[i].socket(),
			"ptp_dst_mac " + macText(other.Host), "p2p_dst_mac " + macText(other.Host),
		}, append(roles[i], settings...)...)
		if c.process, err = machines[i].start("ptp4l", config, "-m", "-i", segment.Interface); err != nil {
			return nil, err
		}
	}

	// Asking faster than it measures shows every measurement.
	var offset float64
	var latest string
	m := machines[0]
	return c, m.ask("GET TIME_STATUS_NP", 40*time.Millisecond, func(line string) {
		switch fields := strings.Fields(line); {
		case len(fields) != 2:
		case fields[0] == "master_offset":
			offset, _ = strconv.ParseFloat(fields[1], 64)
		case fields[0] == "ingress_time" && fields[1] != latest && fields[1] != "0" && offset != 0:
			latest = fields[1]
			c.note(offset)
		}
	}, "pmc", "-u", "-b", "0", "-d", strconv.Itoa(p.domains), "-s", m.socket(), "-i", m.socket()+".pmc")
}

func macText(host *segment.Host) string {
	mac := host.MAC()
	return strings.ReplaceAll(fmt.Sprintf("% X", mac[:]), " ", ":")
}

// chronyd starts three sources and a client of them all, which is as many as a
// node of four has peers. The directive is server, or peer for symmetric mode.
func (p *peers) chronyd(name string, lying bool, directive, options string) (*client, error) {
	machines, err := p.add(4)
	if err != nil {
		return nil, err
	}
	source := func(directive string, m machine, more string) string {
		return fmt.Sprintf("%s %s minpoll -4 maxpoll -4 xleave %s", directive, m.address, more)
	}
	c := &client{name: name, machine: machines[0]}
	for i := len(machines) - 1; i >= 0; i-- {
		m := machines[i]
		config := []string{
			"allow", "cmdport 0", "bindcmdaddress " + m.socket(), "pidfile " + filepath.Join(m.dir, "pid"),
			fmt.Sprint("bindaddress ", m.address), fmt.Sprint("bindacqaddress ", m.address),
		}
		switch {
		case i == 0:
			for _, s := range machines[1:] {
				config = append(config, source(directive, s, options))
			}
			c.started = time.Now()
		case i == 1 && lying:
			config = append(config, source("server", machines[2], fmt.Sprint("offset ", lie.Seconds())))
		default:
			config = append(config, "local stratum 1")
		}
		if i != 0 && directive == "peer" {
			config = append(config, source("peer", machines[0], "noselect"))
		}
		if c.process, err = m.start("chronyd", config, "-4", "-x", "-d", "-u", "root"); err != nil {
			return nil, err
		}
	}
	question := "tracking"
	if lying {
		question += "\nsources"
	}
	const reference, correction = 0, 4 // columns of the answer
	return c, machines[0].ask(question, 250*time.Millisecond, func(line string) {
		switch fields := strings.Split(line, ","); {
		case len(fields) <= correction:
		case len(fields[0]) == 1: // a source's mode, state and address
			if fields[1] == "x" && fields[2] == machines[1].address.String() {
				c.outvoted.Store(true)
			}
		case fields[reference] != "00000000":
			if seconds, err := strconv.ParseFloat(fields[correction], 64); err == nil {
				c.note(seconds * 1e9)
			}
		}
	}, "chronyc", "-c", "-n", "-h", machines[0].socket())
}
