// Package cpus lists the processors that a thread may use, and pins threads to them.
package cpus

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Allowed returns the calling thread's CPUs, in order. There is at least one.
func Allowed() ([]int, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return nil, fmt.Errorf("cannot list this process's CPUs: %w", err)
	}
	var allowed []int
	for cpu := 0; len(allowed) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			allowed = append(allowed, cpu)
		}
	}
	return allowed, nil
}

// Pin keeps a thread on one CPU. Thread 0 is the caller.
func Pin(thread, cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	return unix.SchedSetaffinity(thread, &set)
}
