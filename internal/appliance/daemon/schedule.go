package daemon

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/cpus"
)

// processors leaves Go a slot each for the loop, the clock and the events,
// however busy the scrapers keep the others.
const processors = 5

// garbagePercent is below Go's own, which lets 4 MB gather. A node makes little.
const garbagePercent = 40

// sleepersPerCPU is how many nodes that sleep take the same CPU, should they share a machine.
const sleepersPerCPU = 8

// chooseCPU checks the CPU asked for, or picks one.
func chooseCPU(loop config.Loop, self int) (int, error) {
	if loop.CPU >= 0 {
		// An isolated CPU is outside the process's own set, so ask the kernel by trying.
		return loop.CPU, tryCPU(loop.CPU)
	}
	allowed, err := cpus.Allowed()
	if err != nil {
		return 0, fmt.Errorf("%w; set loop.cpu", err)
	}
	return pickCPU(allowed, self, loop.Spin), nil
}

// pickCPU counts down from the last, since CPU 0 serves most interrupts. Between
// nodes that share a machine the sender's CPU carries a frame all the way, so two
// CPUs of unequal speed would make every path lopsided. Such nodes therefore keep
// together, unless they spin.
func pickCPU(allowed []int, self int, spin bool) int {
	if !spin {
		self /= sleepersPerCPU
	}
	return allowed[len(allowed)-1-self%len(allowed)]
}

func tryCPU(cpu int) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // so that the pinned thread ends with this goroutine
		result <- engine.Pin(cpu)
	}()
	return <-result
}

// schedule readies the process for the loop, and returns what it could not have.
func schedule(loop config.Loop) (warnings []string) {
	runtime.GOMAXPROCS(processors)
	debug.SetGCPercent(garbagePercent)
	debug.FreeOSMemory() // what start-up left behind, before it is locked in
	if limit, _ := os.ReadFile("/proc/sys/kernel/sched_rt_runtime_us"); loop.Spin && loop.Priority != 0 && strings.TrimSpace(string(limit)) != "-1" {
		loop.Priority = 0
		warnings = append(warnings, "not real-time: the kernel would stall a spinning real-time loop every second; set the sysctl kernel.sched_rt_runtime_us to -1")
	}
	if err := engine.RealTime(loop.Priority); err != nil {
		warnings = append(warnings, fmt.Sprintf("not real-time (%v); grant CAP_SYS_NICE, or set loop.priority to 0", err))
	}
	return warnings
}
