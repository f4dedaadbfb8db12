// Package privilege tells what this process has been granted, so that an error
// does not ask for it again.
package privilege

import "golang.org/x/sys/unix"

// Effective has a bit for each capability that the process has.
func Effective() uint64 {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return 0
	}
	return uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
}

// Has reports whether the process has a capability, if only within its user namespace.
func Has(capability int) bool { return Effective()&(1<<capability) != 0 }

// Confined reports whether the process is in a user namespace, as in an unprivileged
// container. Its capabilities then count for nothing that is the whole machine's:
// BPF, real-time scheduling, locked memory, clocks.
func Confined() bool {
	const initial = 0xEFFFFFFD // PROC_USER_INIT_INO
	var namespace unix.Stat_t
	return unix.Stat("/proc/self/ns/user", &namespace) == nil && namespace.Ino != initial
}
