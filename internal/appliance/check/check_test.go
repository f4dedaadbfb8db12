package check

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/xdp"
)

// healthy is an i226 on a machine where nothing is wrong.
func healthy() facts {
	self := config.Member{Name: "a", MAC: frame.MAC{2, 0, 0, 0, 0, 1}, Reference: "gnss"}
	cfg := config.DefaultNode()
	cfg.Interface = "eth0"
	return facts{
		cfg: cfg, self: self, cluster: config.NewCluster([]config.Member{self, {}, {}, {}}),
		offer: &xdp.Offer{
			Driver: "igc", MAC: self.MAC, MTU: 1500, Up: true, Carrier: true, Queues: 4,
			XDPKnown: true, Native: true, ZeroCopy: true, HardwareStamps: true, XDPReceiveStamps: true,
		},
		survey: &phc.Survey{
			Info:     phc.Info{Name: "/dev/ptp0", Driver: "igc", MaxAdjustPPB: 6e7},
			Pins:     []phc.Pin{{Name: "SDP0"}, {Name: "SDP1"}},
			Profiled: true,
		},
		privileges: privileges{capabilities: ^uint64(0)}, realTimeBudget: "950000", now: earliestPlausible.Add(time.Hour),
	}
}

func TestHealthyMachineHasEveryTopicAndNoComplaint(t *testing.T) {
	r := judge(healthy())
	var topics []string
	for _, f := range r.Findings {
		if topics = append(topics, f.Topic); f.Level != Good {
			t.Errorf("%+v", f)
		}
	}
	want := []string{"configuration", "interface", "clock", "driver", "pins", "steering", "timestamps", "transport", "privileges", "cpu", "system time", "status", "metrics", "interval file"}
	if !r.OK || !slices.Equal(topics, want) {
		t.Errorf("ok %v, topics %q", r.OK, topics)
	}
}

func TestEachFaultIsFoundWithItsRemedy(t *testing.T) {
	drop := func(f *facts, capabilities ...int) {
		for _, c := range capabilities {
			f.capabilities &^= 1 << c
		}
	}
	for _, c := range []struct {
		topic  string
		level  Level
		remedy string
		spoil  func(*facts)
	}{
		{"configuration", Problem, "do this", func(f *facts) { f.cluster, f.configErr = nil, errors.New("wrong; do this") }},
		{"configuration", Warning, "four nodes", func(f *facts) { f.cluster.Faults = 0 }},
		{"interface", Problem, "right interface", func(f *facts) { f.offer.MAC[5]++ }},
		{"interface", Problem, "eth0 up", func(f *facts) { f.offer.Up = false }},
		{"interface", Problem, "cable", func(f *facts) { f.offer.Carrier = false }},
		{"interface", Problem, "mtu 1500", func(f *facts) { f.offer.MTU = 576 }},
		{"clock", Problem, "use software", func(f *facts) { f.survey, f.clockErr = nil, errors.New("no clock; use software") }},
		{"clock", Problem, "remove them", func(f *facts) { f.survey.SteerErr = errors.New("virtual clocks; remove them") }},
		{"clock", Warning, "drift_ppm", func(f *facts) { f.survey.MaxAdjustPPB = 1e5 }},
		{"driver", Warning, "oscilloscope", func(f *facts) { f.survey.Profiled = false }},
		{"pins", Problem, "choose SDP0", func(f *facts) { f.survey.InputErr = errors.New("no pin; choose SDP0") }},
		{"pins", Warning, "selftest", func(f *facts) { f.survey.Untried = true }},
		{"pins", Warning, "watch_pin", func(f *facts) { f.survey.Toggles = true }},
		{"steering", Problem, "pulseapp status", func(f *facts) { f.survey.Claimed = true }},
		{"steering", Problem, "phc2sys", func(f *facts) { f.survey.Steered = true }},
		{"steering", Warning, "free_running", func(f *facts) { f.holders = []string{"ptp4l"} }},
		{"timestamps", Warning, "--clock auto", func(f *facts) { f.offer.PHCIndex = 1 }},
		{"timestamps", Problem, "to auto", func(f *facts) { f.offer.HardwareStamps, f.cfg.Timestamps = false, "hardware" }},
		{"transport", Warning, "--transport auto", func(f *facts) { f.offer.Native, f.cfg.Transport = false, "xdp" }},
		{"transport", Warning, "mtu 1500", func(f *facts) { f.offer.Driver, f.offer.MTU = "ice", 9000 }},
		{"transport", Warning, "on the host", func(f *facts) { f.xdpErr = errors.New("no XDP here; run it on the host") }},
		{"transport", Problem, "on the host", func(f *facts) { f.xdpErr, f.cfg.Transport = errors.New("no XDP here; run it on the host"), "xdp" }},
		{"transport", Warning, "mtu 1500", func(f *facts) { f.offer.MTU = 9000 }},
		{"transport", Problem, "stop its owner", func(f *facts) { f.offer.XDPAttached, f.cfg.Transport = true, "xdp" }},
		{"privileges", Problem, "CAP_NET_RAW", func(f *facts) { drop(f, unix.CAP_NET_RAW) }},
		{"privileges", Problem, "address family", func(f *facts) { f.deniedRawFrames = true }},
		{"privileges", Warning, "CAP_BPF", func(f *facts) { drop(f, unix.CAP_BPF, unix.CAP_SYS_ADMIN) }},
		{"privileges", Warning, "CAP_SYS_NICE", func(f *facts) { f.realTimeErr = errors.New("not real-time; grant CAP_SYS_NICE") }},
		{"privileges", Problem, "CAP_SYS_TIME", func(f *facts) {
			drop(f, unix.CAP_SYS_TIME)
			f.survey.NeedsSysTime = true
		}},
		{"cpu", Warning, "isolcpus", func(f *facts) { f.cluster.MaxDelay = time.Millisecond }},
		{"cpu", Warning, "loop.cpu", func(f *facts) { f.isolatedCPUs, f.cfg.Loop.CPU = "2,4-7", 3 }},
		{"cpu", Warning, "sched_rt_runtime_us", func(f *facts) { f.isolatedCPUs, f.cfg.Loop.CPU, f.cfg.Loop.Spin = "2,4-7", 5, true }},
		{"system time", Problem, "NTP", func(f *facts) { f.now = time.Unix(100, 0) }},
		{"system time", Warning, "update tzdata", func(f *facts) { f.leapWarning = "expired; update tzdata" }},
	} {
		f := healthy()
		c.spoil(&f)
		r := judge(f)
		bad := slices.DeleteFunc(r.Findings, func(f Finding) bool { return f.Level == Good })
		if len(bad) != 1 || bad[0].Topic != c.topic || bad[0].Level != c.level || !strings.Contains(bad[0].Remedy, c.remedy) || r.OK != (c.level == Warning) {
			t.Errorf("want one %s about %s with %q; got ok %v, %+v", c.level, c.topic, c.remedy, r.OK, bad)
		}
	}
}

func TestHoldersAreNamed(t *testing.T) {
	proc := t.TempDir()
	for pid, target := range map[string]string{"9000001": "/dev/ptp0", "9000002": "/dev/ptp1", "self": "/dev/ptp0"} {
		dir := filepath.Join(proc, pid)
		if err := errors.Join(
			os.MkdirAll(filepath.Join(dir, "fd"), 0o700),
			os.Symlink(target, filepath.Join(dir, "fd", "3")),
			os.WriteFile(filepath.Join(dir, "comm"), []byte("phc2sys\n"), 0o600),
		); err != nil {
			t.Fatal(err)
		}
	}
	if got := holdersOf(proc, "/dev/ptp0"); !slices.Equal(got, []string{`"phc2sys" (pid 9000001)`}) {
		t.Errorf("got %q", got)
	}
}
