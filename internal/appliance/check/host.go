package check

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

func lookAtFiles(r *Report, f *facts) {
	switch c := f.cluster; {
	case f.configErr != nil:
		r.relay("configuration", misconfigured, f.configErr.Error())
	case c == nil:
		r.add("configuration", Warning, "no cluster file or key was named, so only the machine is checked", "give --config, or --cluster and --key")
	case c.Faults == 0:
		r.add("configuration", Warning, fmt.Sprintf("node %q, one of %d, in a cluster that tolerates no fault", f.self.Name, len(c.Members)),
			"tolerating one takes four nodes, and faults of at least 1")
	default:
		r.good("configuration", "node %q, one of %d, of which %d may be faulty; d = %v", f.self.Name, len(c.Members), c.Faults, c.MaxDelay)
	}
}

func lookAtCPU(r *Report, f *facts) {
	loop := f.cfg.Loop
	switch {
	case loop.CPU >= 0 && listsCPU(f.isolatedCPUs, loop.CPU):
		r.good("cpu", "the loop has isolated CPU %d", loop.CPU)
	case f.isolatedCPUs != "":
		r.add("cpu", Warning, "the loop shares a CPU, though these are isolated: "+f.isolatedCPUs, "set loop.cpu to one of them")
	case loop.Spin || f.cluster != nil && f.cluster.MaxDelay < 10*time.Millisecond:
		r.add("cpu", Warning, "no CPU is isolated, and other work can hold the loop up for milliseconds", "boot with isolcpus=N, and set loop.cpu to N")
	default:
		r.good("cpu", "none is isolated, which a sleeping loop with a d of 10ms or more does not need")
	}
	if loop.Spin && loop.Priority > 0 && f.realTimeBudget != "-1" {
		r.add("cpu", Warning, "a spinning loop cannot be real-time while the kernel throttles such threads", "sysctl kernel.sched_rt_runtime_us=-1")
	}
}

// listsCPU reads the kernel's lists, such as 2,4-7.
func listsCPU(list string, cpu int) bool {
	for span := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(span, "-")
		low, err := strconv.Atoi(from)
		high, _ := strconv.Atoi(choose(isRange, to, from))
		if err == nil && low <= cpu && cpu <= high {
			return true
		}
	}
	return false
}

// earliestPlausible is before any build of this program.
var earliestPlausible = time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC)

func lookAtSystemTime(r *Report, f *facts) {
	switch {
	case f.now.Before(earliestPlausible):
		r.add("system time", choose(f.self.Reference != "", Problem, Warning), "the system clock says "+f.now.UTC().Format(time.DateOnly),
			"set it, for instance with NTP: the cluster's first time, and the number of each reference pulse, come from it")
	case f.leapWarning != "":
		r.relay("system time", Warning, f.leapWarning)
	default:
		r.good("system time", "%s UTC; the table of leap seconds is current", f.now.UTC().Format(time.DateTime))
	}
}
