package config

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/interval"
)

func TestEverySettingSurvivesItsFile(t *testing.T) {
	want := Node{
		Cluster: "/c", Key: "/k", Interface: "eth2", Clock: "/dev/ptp3", ClockFile: "/f", Transport: "xdp", Timestamps: "hardware",
		Socket: "/s", Metrics: "[::1]:1", StateFile: "/t", LeapFile: "/l", LogLevel: "warn", LogFormat: "json",
		Loop:       Loop{CPU: 3, Spin: true},
		Output:     device.Output{Mode: "beat", Pin: "SDP1", Period: time.Millisecond, Width: 2000, Phase: -3, CableDelay: 4, Lead: 5, Limit: 6},
		Reference:  device.Reference{Pin: "2", CableDelay: 7},
		Downstream: Downstream{ChronySocket: "/ch", Ptp4lSocket: "/p", Ptp4lDomain: 24},
	}
	path := filepath.Join(t.TempDir(), "node.toml")
	if err := WriteNode(path, want); err != nil {
		t.Fatal(err)
	}
	if got, err := LoadNode(path); err != nil || got != want || got.Validate() != nil {
		t.Errorf("%+v, %v, %v", got, err, got.Validate())
	}
}

func TestAFileLiesOverTheDefaults(t *testing.T) {
	want := DefaultNode()
	want.Key, want.Socket, want.Transport, want.Output.Pin = "/etc/site/keys/a.key", "/etc/a.sock", "xdp", "1"
	got, err := decodeNode("/etc/site/node.toml", "key = 'keys/a.key'\nsocket = '../a.sock'\ntransport = ' XDP '\nstate_file = 'off'\n[output]\npin = 1")
	if want.StateFile = ""; err != nil || got != want {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestThePackagedExampleShowsEveryDefault(t *testing.T) {
	t.Setenv("STATE_DIRECTORY", "")
	text := regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(readText(t, "../../../packaging/pulseapp.toml"), "$1")
	want := DefaultNode()
	want.Cluster, want.Key = "/etc/cluster.toml", "/etc/node.key"
	if got, err := decodeNode("/etc/pulseapp.toml", text); err != nil || got != want {
		t.Errorf("%+v, %v", got, err)
	}
	all, _ := toml.Marshal(want.file())
	manual := readText(t, "../../../docs/manual/configuration.md")
	for _, key := range regexp.MustCompile(`(?m)^\w+`).FindAllString(string(all), -1) {
		if !strings.Contains(text, "\n"+key+" = ") || !strings.Contains(manual, key+"`") {
			t.Errorf("the example or the manual lacks %s", key)
		}
	}
}

func TestWhatAutoAndOffStandFor(t *testing.T) {
	n := DefaultNode()
	if n.SocketPath() != DefaultSocket || n.IntervalPath() != interval.DefaultPath {
		t.Error(n.SocketPath(), n.IntervalPath())
	}
	for socket, want := range map[string]string{"/tmp/a.sock": "/tmp/a.interval", "b": "b.interval", Off: ""} {
		if n.Socket = socket; n.IntervalPath() != want {
			t.Errorf("socket %s: interval file %q", socket, n.IntervalPath())
		}
	}
	for metrics, want := range map[string]string{
		Auto: "127.0.0.1:9588", ":80": "127.0.0.1:80", "80": "127.0.0.1:80", "0.0.0.0:80": "0.0.0.0:80", "[::]:80": "[::]:80", Off: "",
	} {
		if n.Metrics = metrics; n.MetricsAddress() != want {
			t.Errorf("metrics %s: %q", metrics, n.MetricsAddress())
		}
	}
}

func TestSettingsThatCannotWork(t *testing.T) {
	const complete = "cluster = 'c'\nkey = 'k'\ninterface = 'e'\n"
	for text, want := range map[string]string{
		"":                                                       "give --cluster",
		"cluster = 'c'\nkey = 'k'":                               "give --interface",
		complete + "transport = 'udp'":                           `transport is "udp"; choose auto, xdp or packet`,
		complete + "clock = 'ptp0'":                              "such as /dev/ptp0",
		complete + "metrics = 'localhost'":                       "give an address",
		complete + "metrics = ':70000'":                          "give an address",
		complete + "loop.priority = 100":                         "choose 0 to 99",
		complete + "output.period = '0s'":                        "must be positive",
		complete + "output.period = '7ms'":                       "divides a second",
		complete + "output.width = '1s'":                         "shorter than the period",
		complete + "output.watch_delay = '5ns'":                  "nothing without output.watch_pin",
		complete + "[output]\nwatch_pin = 1\nmode = 'beat'":      "needs a periodic signal",
		complete + "[output]\nwatch_pin = 1\nperiod = '1ms'":     "too fast to be watched",
		complete + "[output]\nwatch_pin = 1\nwatch_limit = '1s'": "choose 0s to 10ms",
		complete + "output.phase = '-1s'":                        "within one period",
		complete + "output.cable_delay = '5s'":                   "check its unit",
		complete + "socket = '" + strings.Repeat("x", 108) + "'": "choose a shorter one",
		complete + "clock = 'software'\ntimestamps = 'hardware'": "set one of them to auto",
	} {
		n, err := decodeNode("f", text)
		if err != nil {
			t.Fatal(err)
		}
		wantError(t, text, n.Validate(), want)
	}
}
