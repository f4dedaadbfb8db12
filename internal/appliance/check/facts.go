package check

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/member"
	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/pps"
	"github.com/pulseapp/pulseapp/xdp"
)

// steeringWatch outlasts the one-second period of the usual servos.
const steeringWatch = 1200 * time.Millisecond

// clockWait is for NICs whose clock appears only once their link is up.
const clockWait = 5 * time.Second

// facts is everything that the findings rest on.
type facts struct {
	cfg       config.Node
	configErr error
	machine   Machine
	member    *member.Member  // nil if no files were named, or they are wrong
	cluster   *config.Cluster // the member's
	self      config.Member

	offer    *xdp.Offer // nil without an interface
	offerErr error
	xdpErr   error       // why XDP would not be had
	survey   *phc.Survey // nil without a clock
	clockErr error
	holders  []string // the other processes that have the clock's device open

	outlets outlets
	privileges
	isolatedCPUs   string
	realTimeBudget string // the sysctl kernel.sched_rt_runtime_us

	now         time.Time
	leapWarning string
}

func gather(cfg config.Node, starting bool) facts {
	f := facts{
		cfg: cfg, now: time.Now(),
		isolatedCPUs:   readLine("/sys/devices/system/cpu/isolated"),
		realTimeBudget: readLine("/proc/sys/kernel/sched_rt_runtime_us"),
	}
	f.leapWarning = leap.Open(cfg.LeapFile).Table().Warning(f.now)
	f.readFiles(starting)
	f.privileges = readPrivileges(cfg.Loop.Priority)
	if cfg.Interface != "" {
		offer, err := xdp.Probe(cfg.Interface)
		if f.offerErr = err; err == nil {
			f.offer = &offer
		}
	}
	if f.offer != nil && !starting {
		f.xdpErr = f.rehearseXDP()
	}
	if f.offer != nil || cfg.Clock != config.Auto {
		f.readClock(starting)
	}
	f.outlets = tryOutlets(cfg, f.self.Name)
	f.machine = f.describeMachine()
	return f
}

func (f *facts) readFiles(starting bool) {
	if cfg := f.cfg; cfg.Cluster == "" && cfg.Key == "" && !starting {
		cfg.Cluster, cfg.Key = "unused", "unused"
		f.configErr = cfg.Validate()
		return
	}
	m, err := member.Load(f.cfg)
	if f.configErr = cmp.Or(err, checkDistinct(f.cfg)); f.configErr == nil {
		f.member, f.cluster, f.self = m, m.Cluster, m.Self()
	}
}

func (f *facts) readClock(starting bool) {
	question := phc.Question{Output: pps.Signal(f.cfg.Output), Watch: steeringWatch}
	if f.self.Reference == "gnss" || f.cluster == nil && f.cfg.Reference.Pin != "" {
		question.InputPin = &f.cfg.Reference.Pin
	}
	if question.Output != nil {
		question.WatchPin = f.cfg.Output.Watch.Pin
	}
	options := phc.Options{Clock: f.cfg.Clock, Interface: f.cfg.Interface, File: f.cfg.ClockFile}
	if starting {
		options.Wait, question.Watch = clockWait, 0
	}
	survey, err := phc.Inspect(options, question)
	if f.clockErr = err; err != nil {
		return
	}
	f.survey = &survey
	if survey.Index >= 0 && (!starting || survey.Claimed) {
		f.holders = HoldersOf(survey.Name)
	}
}

func (f *facts) inUse() bool {
	return f.survey != nil && (f.survey.Claimed || f.survey.Steered) || f.offer != nil && f.offer.XDPAttached ||
		errors.Is(f.outlets.socketErr, monitor.ErrLive)
}

// HoldersOf names the other processes that have a device open. Without privilege
// it sees only the user's own.
func HoldersOf(device string) []string { return holdersOf("/proc", device) }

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
