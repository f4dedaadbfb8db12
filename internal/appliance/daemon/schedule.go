package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/pulseapp/pulseapp/engine"
	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/member"
)

// processors leaves Go a slot each for the loop, the clock and the events,
// however busy the scrapers keep the others.
const processors = 5

// garbagePercent is below Go's own, which lets 4 MB gather. A node makes little.
const garbagePercent = 40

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
		warnings = append(warnings, member.NotRealTime(err).Error())
	}
	return warnings
}
