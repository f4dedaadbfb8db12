package testlab

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/cpus"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

const (
	// startLimit is generous because a busy machine loads BPF programs slowly.
	startLimit = 30 * time.Second
	stopLimit  = 10 * time.Second
	// askInterval is rare enough that answering is a small part of a node's work.
	askInterval = 500 * time.Millisecond
	// flood is the attack that runs at ordinary priority. A flooder has a machine
	// of its own in life; here it would take the others' CPUs.
	flood         = "flood"
	startNiceness = -10
)

// Node is one machine of the cluster, across the processes that run on it.
type Node struct {
	Number int
	Name   string
	Host   *segment.Host
	// Clock is the truth about its PHC and pins.
	Clock *phc.TestBench
	// Dir holds its own copy of every file.
	Dir string
	// Settings become its configuration file at each start. The lab needs the
	// log and the status socket as they are.
	Settings config.Node

	cluster *Cluster
	log     *nodeLog

	mu       sync.Mutex
	process  *segment.Process // nil unless it is meant to run
	orders   *os.File
	attack   string
	status   status.Node
	statusAt time.Duration
}

func (c *Cluster) addNode(number int) (*Node, error) {
	n := &Node{Number: number, Name: fmt.Sprint("node", number), cluster: c}
	n.Dir = filepath.Join(c.Segment.Dir(), n.Name)
	n.Settings = n.defaultSettings()
	err := os.Mkdir(n.Dir, 0o755)
	if err == nil {
		n.Host, err = c.Segment.Add(segment.NIC{})
	}
	if err == nil {
		n.log, err = newNodeLog(n, c.opts.LogDir)
	}
	if err != nil {
		return nil, err
	}
	if n.Clock, err = newClock(n.Settings.ClockFile, c.scenario, number); err != nil {
		_ = n.log.close()
		return nil, err
	}
	c.Nodes = append(c.Nodes, n)
	return n, nil
}

func (n *Node) defaultSettings() config.Node {
	c, in := n.cluster, func(name string) string { return filepath.Join(n.Dir, name) }
	s := config.DefaultNode()
	s.Cluster, s.Key, s.Socket, s.StateFile = in("cluster.toml"), in("node.key"), in("node.sock"), in("state")
	s.Clock, s.ClockFile, s.LeapFile = "software", in("clock"), c.leapFile()
	s.Interface, s.Transport = segment.Interface, cmp.Or(c.opts.Transport, config.Auto)
	s.LogLevel, s.LogFormat = "debug", "json"
	s.Output.Limit = c.scenario.ErrorLimit
	s.Output.Mode = map[timekeeper.Output]string{
		timekeeper.OutputPPS: "pps", timekeeper.OutputBeat: "beat", timekeeper.OutputNone: "none",
	}[c.scenario.Output]
	return s
}

// command is plain `pulseapp run`, unless the node is a puppet.
func (n *Node) command(first order, orders *os.File) (*exec.Cmd, error) {
	c := n.cluster
	settings, path := n.Settings, filepath.Join(n.Dir, "node.toml")
	if first.Attack == flood {
		settings.Loop.Priority, settings.Loop.CPU = 0, spareCPU()
	}
	cmd := exec.Command(c.opts.Binary, "run", "--config", path)
	if first.Attack != "" || first.Scramble || n.befalls(scenario.Scramble) || n.befalls(scenario.Turn) {
		cmd = exec.Command(c.opts.Binary, "lab", "run", "--config", path)
		cmd.Stdin = orders
	}
	// The lab may itself be a service, and its nodes must not speak for it.
	cmd.Env = append(os.Environ(), "NOTIFY_SOCKET=", "WATCHDOG_USEC=", "STATE_DIRECTORY=")
	cmd.Stderr = n.log.stream()
	if c.opts.Command != nil {
		c.opts.Command(n, cmd)
	}
	return cmd, config.WriteNode(path, settings)
}

// spareCPU is the one that nodes take last, or -1 if that cannot be told.
func spareCPU() int {
	allowed, err := cpus.Allowed()
	if err != nil {
		return -1
	}
	return allowed[0]
}

func (n *Node) befalls(action scenario.Action) bool {
	return slices.ContainsFunc(n.cluster.scenario.Timeline, func(e scenario.Event) bool {
		return e.Action == action && slices.Contains(e.Nodes, n.Number)
	})
}

// tell gives an order to the node's process, if it has one.
func (n *Node) tell(o order) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.process == nil {
		return nil
	}
	n.attack = cmp.Or(o.Attack, n.attack)
	if err := json.NewEncoder(n.orders).Encode(o); err != nil {
		return fmt.Errorf("%s takes no orders (%w); only a node that the scenario's timeline scrambles or turns does", n.Name, err)
	}
	return nil
}

// launch starts a process, and returns when it answers.
func (n *Node) launch(first order) error {
	c := n.cluster
	process, err := n.spawn(first)
	if err != nil {
		return err
	}
	for deadline := c.Now() + startLimit; !n.ask(process); {
		if c.Now() > deadline {
			return fmt.Errorf("%s did not answer within %v of its start%s", n.Name, startLimit, n.log.lastWords())
		}
		if err := c.sleep(context.Background(), 20*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) spawn(first order) (*segment.Process, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.process != nil {
		return nil, fmt.Errorf("%s is running already", n.Name)
	}
	listening, orders, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer listening.Close()
	var process *segment.Process
	cmd, err := n.command(first, listening)
	if err = cmp.Or(err, json.NewEncoder(orders).Encode(first)); err == nil {
		process, err = n.Host.Start(cmd)
	}
	if err != nil {
		_ = orders.Close()
		return nil, err
	}
	if first.Attack != flood {
		// Other work on this machine must not drag out a start. The daemon makes itself real-time later.
		_ = syscall.Setpriority(syscall.PRIO_PGRP, process.PID(), startNiceness)
	}
	n.process, n.orders, n.attack = process, orders, first.Attack
	n.cluster.workers.Go(func() {
		defer orders.Close()
		n.supervise(process)
	})
	return process, nil
}

// supervise keeps the node's status fresh, and fails the run if it dies unasked.
func (n *Node) supervise(process *segment.Process) {
	for {
		select {
		case <-time.After(askInterval):
			n.ask(process)
		case <-process.Done():
			if current, _ := n.running(); current == process {
				n.cluster.check(fmt.Errorf("%s ended by itself (%v)%s", n.Name, process.Wait(), n.log.lastWords())) //nolint:errorlint // the error may be nil
			}
			return
		}
	}
}

func (n *Node) ask(process *segment.Process) bool {
	asked := n.cluster.Now()
	st, err := n.Status()
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil || n.process != process {
		return false
	}
	n.status, n.statusAt = st, asked-time.Duration(st.AgeNS)
	return true
}

// Status asks the node through its socket.
func (n *Node) Status() (status.Node, error) {
	ctx, cancel := context.WithTimeout(n.cluster.life, time.Second)
	defer cancel()
	return monitor.Query(ctx, filepath.Join(n.Dir, "node.sock"))
}

// latest is the running process's last answer, and when that was true.
func (n *Node) latest() (status.Node, time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.status, n.statusAt
}

func (n *Node) running() (process *segment.Process, attack string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.process, n.attack
}

// PID is the id of the node's process, or 0 while it is down.
func (n *Node) PID() int {
	if process, _ := n.running(); process != nil {
		return process.PID()
	}
	return 0
}

func (n *Node) signal(signal syscall.Signal) {
	if process, _ := n.running(); process != nil {
		process.Signal(signal)
	}
}

// release returns the running process, whose end is then no surprise.
func (n *Node) release() *segment.Process {
	n.mu.Lock()
	defer n.mu.Unlock()
	process := n.process
	n.process, n.attack, n.status = nil, "", status.Node{}
	return process
}

func (n *Node) kill() {
	if process := n.release(); process != nil {
		process.Signal(syscall.SIGKILL)
		<-process.Done()
	}
}

// Stop ends the node as a service manager would, and fails unless it exits
// cleanly. To the verdict it is a kill; the action Restart starts it again.
func (n *Node) Stop() error {
	process := n.release()
	if process == nil {
		return nil
	}
	n.cluster.note(scenario.Event{At: n.cluster.Now(), Action: scenario.Kill, Nodes: []int{n.Number}})
	if err := process.Stop(stopLimit); err != nil {
		return fmt.Errorf("%s did not stop cleanly: %w%s", n.Name, err, n.log.lastWords())
	}
	return nil
}
