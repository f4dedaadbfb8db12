package check

import (
	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/member"
	"github.com/pulseapp/pulseapp/internal/base/privilege"
)

// privileges is what this process may do.
type privileges struct {
	capabilities uint64
	// confined is set in a user namespace, whose capabilities do not count for the whole machine.
	confined      bool
	mayLockMemory bool // without limit
	// deniedRawFrames is set where the capability does not count, as on a network that is not the container's own.
	deniedRawFrames bool
	realTimeErr     error
}

func readPrivileges(priority int) privileges {
	p := privileges{capabilities: privilege.Effective(), confined: privilege.Confined(), realTimeErr: member.TryRealTime(priority)}
	var limit unix.Rlimit
	p.mayLockMemory = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil && limit.Cur == unix.RLIM_INFINITY
	// With no protocol, the socket is shown no frame.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if p.deniedRawFrames = err != nil; err == nil {
		_ = unix.Close(fd)
	}
	return p
}

func (p *privileges) mayUseRawFrames() bool { return p.has(unix.CAP_NET_RAW) && !p.deniedRawFrames }

func (p *privileges) has(capability int) bool { return p.capabilities&(1<<capability) != 0 }

func lookAtPrivileges(r *Report, f *facts) {
	viaXDP := f.cfg.Transport != "packet"
	stamps := f.offer != nil && f.offer.HardwareStamps && f.cfg.Timestamps != "software"
	before := len(r.Findings)
	for _, need := range []struct {
		missing    bool
		level      Level
		name, what string
	}{
		{!f.has(unix.CAP_NET_RAW) || f.confined && f.deniedRawFrames, refused, "CAP_NET_RAW", "raw frames"},
		{viaXDP && !f.has(unix.CAP_BPF) && !f.has(unix.CAP_SYS_ADMIN), f.withoutXDP(), "CAP_BPF", "XDP"},
		{viaXDP && !f.has(unix.CAP_NET_ADMIN), f.withoutXDP(), "CAP_NET_ADMIN", "XDP"},
		{stamps && !f.has(unix.CAP_NET_ADMIN), choose(f.cfg.Timestamps == "hardware", Problem, Warning), "CAP_NET_ADMIN", "turning hardware stamps on"},
		{viaXDP && !f.mayLockMemory && !f.has(unix.CAP_IPC_LOCK), Warning, "CAP_IPC_LOCK", "AF_XDP's buffers on a NIC with many queues"},
		{f.survey != nil && f.survey.NeedsSysTime && f.cfg.Output.Mode != "none" && (f.confined || !f.has(unix.CAP_SYS_TIME)), refused, "CAP_SYS_TIME", "this driver's output"},
	} {
		if need.missing {
			r.add("privileges", need.level, "no "+need.name+choose(f.confined, " outside this user namespace", "")+", which is needed for "+need.what,
				choose(f.confined, "run the node on the host, or in a privileged container", "run as root, or grant "+need.name))
		}
	}
	if f.deniedRawFrames && f.has(unix.CAP_NET_RAW) && !f.confined {
		r.add("privileges", refused, "an AF_PACKET socket is refused in spite of CAP_NET_RAW",
			"allow that address family to this process; the kernel needs CONFIG_PACKET")
	}
	if f.realTimeErr != nil {
		r.relay("privileges", Warning, f.realTimeErr.Error())
	}
	if len(r.Findings) == before {
		r.good("privileges", "all that these settings need")
	}
}
