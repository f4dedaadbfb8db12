package hostclock

import (
	"bytes"
	"hash/fnv"
	"os"
)

// BootID is the kernel's name for this boot, or nil where /proc is hidden.
func BootID() []byte {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return id
}

// Epoch identifies the zero of this process's CLOCK_MONOTONIC_RAW, which
// another boot or another time namespace would move. It is 0 if that is unknown.
func Epoch() uint64 {
	boot := BootID()
	if boot == nil {
		return 0
	}
	// A kernel without time namespaces has no such file, for any process.
	offsets, _ := os.ReadFile("/proc/self/timens_offsets")
	hash := fnv.New64a()
	hash.Write(bytes.Join([][]byte{boot, offsets}, nil))
	return hash.Sum64()
}
