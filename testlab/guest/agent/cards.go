package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/ethtool"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// linkTime is more than the driver takes to find its link after a reset.
const linkTime = 5 * time.Second

// buildSwitch bridges the cards at the other ends of the nodes' cables.
func (s *site) buildSwitch() error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "switch", TxQLen: -1, Flags: net.FlagUp}}
	err := netlink.LinkAdd(bridge)
	for node := range names {
		port := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: s.link(len(names) + node)}}
		// Frames for the nodes that never start are not flooded, which would only slow the emulator.
		err = errors.Join(err, netlink.LinkSetMTU(port, 9000), netlink.LinkSetMaster(port, bridge), netlink.LinkSetFlood(port, false), interruptAtOnce(port.Name), netlink.LinkSetUp(port))
	}
	return err
}

// fitCards gives each machine a card with an address, set as record.Ports says.
func (s *site) fitCards() error {
	for node, port := range record.Ports {
		if err := s.fitNIC(node); err != nil {
			return err
		}
		if err := s.onLink(node, func(link netlink.Link) error {
			// A sysfs shows the interfaces of the namespace that mounted it.
			return errors.Join(setQueues(link.Attrs().Name, port.Queues), interruptAtOnce(link.Attrs().Name), netlink.LinkSetMTU(link, port.MTU),
				netlink.AddrAdd(link, &netlink.Addr{IPNet: &net.IPNet{IP: address(node), Mask: address(node).DefaultMask()}}),
				os.Mkdir(sysfs(node), 0o755), unix.Mount("sysfs", sysfs(node), "sysfs", 0, ""), s.sendOnFirstQueue(node))
		}); err != nil {
			return fmt.Errorf("set %s up: %w", s.link(node), err)
		}
	}
	time.Sleep(linkTime)
	return nil
}

// sendOnFirstQueue avoids a stall of flows on an emulated card's other queues, which a reset can cause with no node running.
func (s *site) sendOnFirstQueue(node int) error {
	if record.Ports[node].Queues == 1 {
		return nil
	}
	return os.WriteFile(sysfs(node)+"/class/net/"+s.link(node)+"/queues/tx-0/xps_cpus", []byte("1"), 0)
}

func sysfs(node int) string { return "/tmp/sys-" + names[node] }

func askDriver[T any](name string, request *T) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return ethtool.Ioctl(fd, name, request)
}

// interruptAtOnce is ethtool -C rx-usecs 0. A software stamp is otherwise as late as its interrupt.
func interruptAtOnce(name string) error {
	return askDriver(name, &[23]uint32{unix.ETHTOOL_SCOALESCE})
}

func setQueues(name string, queues int) error {
	channels := struct {
		command  uint32
		_        [7]uint32 // the maxima, and the other kinds
		combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	if err := askDriver(name, &channels); err != nil {
		return err
	}
	channels.command, channels.combined = unix.ETHTOOL_SCHANNELS, uint32(queues)
	return askDriver(name, &channels)
}

// linkDrops counts how often a machine's card has lost its link.
func (s *site) linkDrops(node int) (int, error) {
	text, err := os.ReadFile(sysfs(node) + "/class/net/" + s.link(node) + "/carrier_down_count")
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(text)))
}

// onCardClock calls fn with the id of a card's clock. Those follow the test module's.
func onCardClock(node int, fn func(id int32) error) error {
	device, err := os.OpenFile(fmt.Sprint("/dev/ptp", record.Clocks+node), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer device.Close()
	return fn(unix.FdToClockID(int(device.Fd())))
}

// ahead is a clock less the guest's, by the quickest of a few readings.
func ahead(id int32) (offset int64, err error) {
	quickest := int64(time.Hour)
	for range 8 {
		var reading unix.Timespec
		before := now()
		err = errors.Join(err, unix.ClockGettime(id, &reading))
		if took := now() - before; took < quickest {
			quickest, offset = took, reading.Nano()-before-took/2
		}
	}
	return offset, err
}
