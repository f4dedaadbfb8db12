package phc

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/ethtool"
)

// WentDown reads the kernel's notices, since an interface can go down and up between two looks.
func (k *linux) WentDown(iface string) (down, known bool) {
	if k.notices < 0 || !k.ask(iface, unix.SIOCGIFINDEX) {
		return false, false
	}
	index := k.ifreq.Uint32()
	for known = true; ; {
		// Each datagram is one notice, of which the head is enough.
		var head [unix.SizeofNlMsghdr + unix.SizeofIfInfomsg]byte
		n, err := unix.Read(k.notices, head[:])
		switch info := head[unix.SizeofNlMsghdr:]; {
		case errors.Is(err, unix.ENOBUFS):
			known = false // some were lost
		case err != nil:
			return down, known && errors.Is(err, unix.EAGAIN)
		case n == len(head) && binary.NativeEndian.Uint32(info[4:]) == index:
			down = down || binary.NativeEndian.Uint32(info[8:])&unix.IFF_UP == 0
		}
	}
}

// listenToLinks returns a socket for WentDown, or -1.
func listenToLinks() int {
	socket, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return -1
	}
	if unix.Bind(socket, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK}) != nil {
		unix.Close(socket)
		return -1
	}
	return socket
}

func (k *linux) Carrier(iface string) bool {
	return k.ask(iface, unix.SIOCGIFFLAGS) && k.ifreq.Uint16()&unix.IFF_RUNNING != 0
}

// ask leaves its answer in k.ifreq.
func (k *linux) ask(iface string, request uint) bool {
	if k.ifreq == nil {
		var err error
		if k.ifreq, err = unix.NewIfreq(iface); err != nil {
			return false
		}
	}
	return unix.IoctlIfreq(k.socket, request, k.ifreq) == nil
}

// The kernel writes as many statistics as the driver has by then, so there is room to spare.
const mostStatistics, roomForStatistics = 512, 2048

// statistics holds an ethtool_gstrings and an ethtool_stats.
type statistics struct {
	names struct {
		command, set, count uint32
		list                [roomForStatistics][32]byte
	}
	values struct {
		command, count uint32
		list           [roomForStatistics]uint64
	}
}

func (k *linux) Statistic(iface, name string) (uint64, bool) {
	const statisticsSet = 1 // ETH_SS_STATS
	if info, err := unix.IoctlGetEthtoolDrvinfo(k.socket, iface); err != nil || info.N_stats > mostStatistics {
		return 0, false
	}
	if k.statistics == nil {
		k.statistics = new(statistics)
	}
	names, values := &k.statistics.names, &k.statistics.values
	names.command, names.set, names.count = unix.ETHTOOL_GSTRINGS, statisticsSet, 0
	values.command, values.count = unix.ETHTOOL_GSTATS, 0
	if ethtool.Ioctl(k.socket, iface, names) != nil || ethtool.Ioctl(k.socket, iface, values) != nil || names.count != values.count {
		return 0, false
	}
	for i := range names.list[:names.count] {
		if unix.ByteSliceToString(names.list[i][:]) == name {
			return values.list[i], true
		}
	}
	return 0, false
}
