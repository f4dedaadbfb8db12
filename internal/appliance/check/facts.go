package check

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/daemon"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/pps"
	"github.com/pulseapp/pulseapp/xdp"
)

// steeringWatch outlasts the one-second period of the usual servos.
const steeringWatch = 1200 * time.Millisecond

// facts is everything that the findings rest on.
type facts struct {
	cfg       config.Node
	configErr error
	cluster   *config.Cluster // nil if none was named or it is wrong
	self      config.Member

	offer    *xdp.Offer // nil without an interface
	offerErr error
	survey   *phc.Survey // nil without a clock
	clockErr error
	holders  []string // the other processes that have the clock's device open

	capabilities   uint64
	realTimeLimit  uint64
	mayLockMemory  bool // without limit
	isolatedCPUs   string
	realTimeBudget string // the sysctl kernel.sched_rt_runtime_us

	now         time.Time
	leapWarning string
}

func gather(cfg config.Node) facts {
	f := facts{
		cfg: cfg, now: time.Now(),
		isolatedCPUs:   readLine("/sys/devices/system/cpu/isolated"),
		realTimeBudget: readLine("/proc/sys/kernel/sched_rt_runtime_us"),
	}
	f.leapWarning = leap.Open(cfg.LeapFile).Table().Warning(f.now)
	f.readFiles()
	f.readPrivileges()
	if cfg.Interface != "" {
		offer, err := xdp.Probe(cfg.Interface)
		if f.offerErr = err; err == nil {
			f.offer = &offer
		}
	}
	if f.offer != nil || cfg.Clock != config.Auto {
		f.readClock()
	}
	return f
}

func (f *facts) readFiles() {
	if cfg := f.cfg; cfg.Cluster == "" && cfg.Key == "" {
		cfg.Cluster, cfg.Key = "unused", "unused"
		f.configErr = cfg.Validate()
		return
	}
	cluster, self, err := daemon.Verify(f.cfg)
	if f.configErr = err; err == nil {
		f.cluster, f.self = cluster, cluster.Members[self]
	}
}

func (f *facts) readClock() {
	question := phc.Question{Output: pps.Signal(f.cfg.Output), Watch: steeringWatch}
	if f.self.Reference == "gnss" || f.cluster == nil && f.cfg.Reference.Pin != "" {
		question.InputPin = &f.cfg.Reference.Pin
	}
	survey, err := phc.Inspect(phc.Options{Clock: f.cfg.Clock, Interface: f.cfg.Interface, File: f.cfg.ClockFile}, question)
	if f.clockErr = err; err != nil {
		return
	}
	f.survey = &survey
	if survey.Index >= 0 {
		f.holders = holdersOf("/proc", survey.Name)
	}
}

func (f *facts) readPrivileges() {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) == nil {
		f.capabilities = uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_RTPRIO, &limit) == nil {
		f.realTimeLimit = limit.Cur
	}
	f.mayLockMemory = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil && limit.Cur == unix.RLIM_INFINITY
}

func (f *facts) has(capability int) bool { return f.capabilities&(1<<capability) != 0 }

// holdersOf names the processes that have a device open. Without privilege it
// sees only the user's own.
func holdersOf(proc, device string) (holders []string) {
	processes, _ := os.ReadDir(proc)
	for _, process := range processes {
		if pid, err := strconv.Atoi(process.Name()); err != nil || pid == os.Getpid() {
			continue
		}
		dir := filepath.Join(proc, process.Name())
		descriptors, _ := os.ReadDir(filepath.Join(dir, "fd"))
		for _, fd := range descriptors {
			if target, _ := os.Readlink(filepath.Join(dir, "fd", fd.Name())); target == device {
				holders = append(holders, fmt.Sprintf("%q (pid %s)", cmp.Or(readLine(filepath.Join(dir, "comm")), "?"), process.Name()))
				break
			}
		}
	}
	return holders
}

// readLine is empty for a file that cannot be read.
func readLine(path string) string {
	text, _ := os.ReadFile(path)
	return strings.TrimSpace(string(text))
}
