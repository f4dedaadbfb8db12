package check

import (
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/version"
)

// Machine is what a bug report must name. It holds nothing from the node's key
// or cluster file. What could not be learnt is empty.
type Machine struct {
	Version   string `json:"version"`
	Kernel    string `json:"kernel"`
	Arch      string `json:"arch"`
	Interface string `json:"interface"`
	Driver    string `json:"driver"`
	Firmware  string `json:"firmware"`
	Bus       string `json:"bus"`
	Clock     string `json:"clock"`
}

func (f *facts) describeMachine() Machine {
	m := Machine{Version: version.String(), Arch: runtime.GOARCH, Interface: f.cfg.Interface}
	var system unix.Utsname
	if unix.Uname(&system) == nil {
		m.Kernel = unix.ByteSliceToString(system.Release[:])
	}
	if f.survey != nil {
		m.Clock = f.survey.Name
	}
	if f.offer == nil {
		return m
	}
	m.Driver = f.offer.Driver
	if fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err == nil {
		defer unix.Close(fd)
		if info, err := unix.IoctlGetEthtoolDrvinfo(fd, m.Interface); err == nil {
			m.Firmware, m.Bus = unix.ByteSliceToString(info.Fw_version[:]), unix.ByteSliceToString(info.Bus_info[:])
		}
	}
	return m
}
