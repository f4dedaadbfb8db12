package member

import (
	"fmt"
	"runtime"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/cpus"
)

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
