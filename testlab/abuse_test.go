package testlab_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
	"github.com/pulseapp/pulseapp/xdp"
)

// ordeal is how long each abuse lasts.
const ordeal = 20 * time.Second

// measureFlood lets the ordeal pass, and fails unless the host really flooded.
func measureFlood(t *testing.T, c *testlab.Cluster, flooder *segment.Host) {
	t.Helper()
	before, err := flooder.Frames()
	check(t, err)
	from := c.Now()
	runFor(t, c, ordeal)
	after, err := flooder.Frames()
	check(t, err)
	rate := float64(after-before) / (c.Now() - from).Seconds()
	t.Logf("%.0f frames a second", rate)
	// A correct node sends a few hundred.
	if rate < 2000 {
		t.Errorf("%.0f frames a second are no flood", rate)
	}
	judge(t, c)
	judgePins(t, c.Trace())
}

func memberFloods(t *testing.T, transport string) {
	s := lying(4, "flood")
	s.Liars = []int{3}
	c := labtest.Start(t, s, 1, testlab.Options{Transport: transport})
	awaitEdges(t, c, 0, 1, 2)
	measureFlood(t, c, c.Nodes[3].Host)
}

func strangerFloods(t *testing.T, transport string) {
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{Transport: transport})
	stranger, err := c.Segment.Add(segment.NIC{})
	check(t, err)
	var link xdp.Link
	check(t, stranger.Do(func() (err error) {
		link, err = xdp.Open(xdp.Options{
			Interface: segment.Interface, Transport: "xdp", Timestamps: "software", PHCIndex: -1, Wake: -1,
			Peers: []xdp.Peer{{MAC: stranger.MAC()}}, FramesPerSecond: 1, Burst: 1,
		})
		return err
	}))
	defer link.Close()
	awaitEdges(t, c, four...)

	var members []frame.MAC
	for _, n := range c.Nodes {
		members = append(members, n.Host.MAC())
	}
	ctx, stop := context.WithCancel(t.Context())
	var flooding sync.WaitGroup
	defer flooding.Wait()
	defer stop()
	flooding.Go(func() {
		// Each frame looks like a member's as far as one can without a key.
		data := make([]byte, 128)
		binary.BigEndian.PutUint16(data[12:], frame.EtherType)
		header := data[frame.EthernetSize:]
		copy(header, frame.Magic)
		header[frame.OffVersion] = frame.Version
		for i := 0; ctx.Err() == nil; i++ {
			to, from := members[i%4], members[(i+1)%4]
			copy(data, to[:])
			copy(data[6:], from[:])
			binary.BigEndian.PutUint64(header[frame.OffCookie:], rand.Uint64())
			if link.Send(data, 0); i%32 == 0 {
				link.Flush()
			}
		}
	})
	measureFlood(t, c, stranger)
}

func TestAMembersFloodCostsNoEdge(t *testing.T) {
	t.Parallel()
	memberFloods(t, "xdp")
}

func TestAStrangersFloodCostsNoEdge(t *testing.T) {
	t.Parallel()
	strangerFloods(t, "xdp")
}

// endure lets the ordeal pass for nodes whose logs may be lost.
func endure(t *testing.T, c *testlab.Cluster) {
	t.Helper()
	runFor(t, c, ordeal)
	awaitStep(t, c, four...)
	judgePins(t, c.Trace())
}

func TestAScraperThatNeverReadsCostsNoEdge(t *testing.T) {
	t.Parallel()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{})
	awaitEdges(t, c, four...)
	// The answers to these are far more than a socket holds.
	requests := bytes.Repeat([]byte("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"), 1000)
	for _, n := range c.Nodes {
		for range 8 {
			var scraper net.Conn
			check(t, n.Host.Do(func() (err error) {
				scraper, err = net.Dial("tcp", config.DefaultMetrics)
				return err
			}))
			t.Cleanup(func() { _ = scraper.Close() })
			go func() { _, _ = scraper.Write(requests) }()
			asker, err := net.Dial("unix", n.Settings.Socket)
			check(t, err)
			t.Cleanup(func() { _ = asker.Close() })
		}
	}
	endure(t, c)
	judge(t, c)
}

// fill writes until the file takes no more.
func fill(t *testing.T, fd int, full error) {
	for {
		if _, err := unix.Write(fd, make([]byte, 4096)); errors.Is(err, full) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
	}
}

func TestABlockedLogPipeCostsNoEdge(t *testing.T) {
	t.Parallel()
	var ends [2]int
	check(t, unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK))
	defer unix.Close(ends[0])
	fill(t, ends[1], unix.EAGAIN)
	check(t, unix.SetNonblock(ends[1], false))
	log := os.NewFile(uintptr(ends[1]), "log")
	defer log.Close()

	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{Command: func(_ *testlab.Node, cmd *exec.Cmd) { cmd.Stderr = log }})
	awaitEdges(t, c, four...)
	endure(t, c)
	check(t, c.Nodes[0].Stop())
}

// smallDisk is a file system that is mounted nowhere, and ends with its descriptor.
func smallDisk(t *testing.T) *os.File {
	config, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	check(t, err)
	defer unix.Close(config)
	check(t, unix.FsconfigSetString(config, "size", "256k"))
	check(t, unix.FsconfigCreate(config))
	fd, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	check(t, err)
	disk := os.NewFile(uintptr(fd), "disk")
	t.Cleanup(func() { _ = disk.Close() })
	return disk
}

func TestAFullDiskCostsNoEdge(t *testing.T) {
	t.Parallel()
	labtest.Binary(t)
	disk := smallDisk(t)
	dir := fmt.Sprintf("/proc/%d/fd/%d/", os.Getpid(), disk.Fd())
	log, err := os.Create(dir + "log")
	check(t, err)
	defer log.Close()
	c := labtest.Start(t, scenario.New(4), 1, testlab.Options{
		Prepare: func(n *testlab.Node) error {
			n.Settings.StateFile, n.Settings.Downstream.IntervalFile = dir+n.Name+".state", dir+n.Name+".interval"
			return nil
		},
		Command: func(_ *testlab.Node, cmd *exec.Cmd) { cmd.Stderr = log },
	})
	fill(t, int(log.Fd()), unix.ENOSPC)
	awaitEdges(t, c, four...)
	endure(t, c)
	check(t, c.Nodes[0].Stop())
	if _, err := os.Stat(c.Nodes[0].Settings.StateFile); err == nil {
		t.Error("the disk took a state file, so it was not full or the file is damaged")
	}
}
