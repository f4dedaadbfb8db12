package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// Two words stand in for a path or an address. Auto uses the default if it is
// free and goes without it, with a warning, if not: so a second node on one
// machine, or one without root, still runs. What is named must work.
const (
	Auto = "auto"
	Off  = "off"
)

// What Auto stands for.
const (
	DefaultSocket  = "/run/pulseapp/node.sock"
	DefaultMetrics = "127.0.0.1:9588"
)

type nodeFile struct {
	Version    formatVersion `toml:"version"`
	Cluster    string        `toml:"cluster"`
	Key        string        `toml:"key"`
	Interface  string        `toml:"interface"`
	Clock      string        `toml:"clock"`
	ClockFile  string        `toml:"clock_file"`
	Transport  word          `toml:"transport"`
	Timestamps word          `toml:"timestamps"`
	Socket     string        `toml:"socket"`
	Metrics    string        `toml:"metrics"`
	StateFile  string        `toml:"state_file"`
	LeapFile   string        `toml:"leap_file"`
	LogLevel   word          `toml:"log_level"`
	LogFormat  word          `toml:"log_format"`

	Loop       Loop           `toml:"loop"`
	Output     outputTable    `toml:"output"`
	Reference  referenceTable `toml:"reference"`
	Downstream Downstream     `toml:"downstream"`
}

type outputTable struct {
	Mode       word              `toml:"mode"`
	Pin        pinText           `toml:"pin"`
	Period     textfile.Duration `toml:"period"`
	Width      textfile.Duration `toml:"width"`
	Phase      textfile.Duration `toml:"phase"`
	CableDelay textfile.Duration `toml:"cable_delay"`
	Lead       textfile.Duration `toml:"lead"`
	Limit      textfile.Duration `toml:"limit"`
	// A file without a watch stays readable by a release that knows none.
	WatchPin   pinText           `toml:"watch_pin,omitempty"`
	WatchDelay textfile.Duration `toml:"watch_delay,omitempty"`
	WatchLimit textfile.Duration `toml:"watch_limit,omitempty"`
}

type referenceTable struct {
	Pin        pinText           `toml:"pin"`
	CableDelay textfile.Duration `toml:"cable_delay"`
}

// pinText is a pin's name or its number, which needs no quotes.
type pinText string

func (p *pinText) UnmarshalText(text []byte) error {
	*p = pinText(text)
	return nil
}

// DefaultNode returns the settings of a node with no configuration file.
func DefaultNode() Node {
	n := Node{
		Clock: Auto, Transport: Auto, Timestamps: Auto, Socket: Auto, Metrics: Auto,
		LeapFile: "/usr/share/zoneinfo/leap-seconds.list",
		LogLevel: "info", LogFormat: "text",
		// The priority is below the 50 of the kernel's interrupt threads, which deliver our frames.
		Loop:       Loop{CPU: -1, Priority: 40},
		Output:     device.Output{Mode: "pps", Period: time.Second},
		Downstream: Downstream{IntervalFile: Auto},
	}
	// Only a service manager can promise a directory that no other node uses.
	if dir, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); dir != "" {
		n.StateFile = filepath.Join(dir, "state")
	}
	return n
}

// LoadNode reads a node's configuration over the defaults. Relative paths in it
// start from the file's directory. Flags may yet complete or correct it, so the
// caller validates it.
func LoadNode(path string) (Node, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return Node{}, advise(err, "leave out --config and give the settings as flags")
	}
	return decodeNode(path, text)
}

func decodeNode(path, text string) (Node, error) {
	file := DefaultNode().file()
	if err := textfile.DecodeTOML(path, text, &file); err != nil {
		return Node{}, err
	}
	n := file.node()
	for _, p := range []*string{&n.Cluster, &n.Key, &n.LeapFile} {
		*p = resolve(path, *p)
	}
	for _, p := range []*string{&n.ClockFile, &n.StateFile, &n.Downstream.ChronySocket, &n.Downstream.Ptp4lSocket} {
		if *p == Off {
			*p = ""
		}
		*p = resolve(path, *p)
	}
	for _, p := range []*string{&n.Socket, &n.Downstream.IntervalFile} {
		if *p != Auto && *p != Off {
			*p = resolve(path, *p)
		}
	}
	return n, nil
}

func resolve(file, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(file), path)
}

// WriteNode writes or replaces a node's configuration.
func WriteNode(path string, n Node) error {
	data, err := encode("# One pulseapp node's own settings.\n", n.file())
	if err != nil {
		return err
	}
	return textfile.Replace(path, data, 0o644)
}

func (n Node) file() nodeFile {
	type d = textfile.Duration
	o := n.Output
	return nodeFile{
		Version: currentVersion, Cluster: n.Cluster, Key: n.Key, Interface: n.Interface,
		Clock: n.Clock, ClockFile: n.ClockFile, Transport: word(n.Transport), Timestamps: word(n.Timestamps),
		Socket: n.Socket, Metrics: n.Metrics, StateFile: n.StateFile, LeapFile: n.LeapFile,
		LogLevel: word(n.LogLevel), LogFormat: word(n.LogFormat), Loop: n.Loop, Downstream: n.Downstream,
		Output: outputTable{
			Mode: word(o.Mode), Pin: pinText(o.Pin), Period: d(o.Period), Width: d(o.Width),
			Phase: d(o.Phase), CableDelay: d(o.CableDelay), Lead: d(o.Lead), Limit: d(o.Limit),
			WatchPin: pinText(o.Watch.Pin), WatchDelay: d(o.Watch.Delay), WatchLimit: d(o.Watch.Limit),
		},
		Reference: referenceTable{pinText(n.Reference.Pin), d(n.Reference.CableDelay)},
	}
}

func (f nodeFile) node() Node {
	type d = time.Duration
	o := f.Output
	return Node{
		Cluster: f.Cluster, Key: f.Key, Interface: f.Interface,
		Clock: f.Clock, ClockFile: f.ClockFile, Transport: f.Transport.lower(), Timestamps: f.Timestamps.lower(),
		Socket: f.Socket, Metrics: f.Metrics, StateFile: f.StateFile, LeapFile: f.LeapFile,
		LogLevel: f.LogLevel.lower(), LogFormat: f.LogFormat.lower(), Loop: f.Loop, Downstream: f.Downstream,
		Output: device.Output{
			Mode: o.Mode.lower(), Pin: string(o.Pin), Period: d(o.Period), Width: d(o.Width),
			Phase: d(o.Phase), CableDelay: d(o.CableDelay), Lead: d(o.Lead), Limit: d(o.Limit),
			Watch: device.Watch{Pin: string(o.WatchPin), Delay: d(o.WatchDelay), Limit: d(o.WatchLimit)},
		},
		Reference: device.Reference{Pin: string(f.Reference.Pin), CableDelay: d(f.Reference.CableDelay)},
	}
}

// SocketPath returns where the status socket is, or "" if it is off.
func (n Node) SocketPath() string {
	switch n.Socket {
	case Auto:
		return DefaultSocket
	case Off:
		return ""
	}
	return n.Socket
}

// IntervalPath returns where the interval file is, or "" if it is off. Left to
// itself it lies beside the status socket, so that nodes on one machine each have their own.
func (n Node) IntervalPath() string {
	switch file, socket := n.Downstream.IntervalFile, n.SocketPath(); {
	case file == Off, file == Auto && socket == "":
		return ""
	case file == Auto:
		return strings.TrimSuffix(socket, ".sock") + ".interval"
	default:
		return file
	}
}

// MetricsAddress returns where to serve HTTP, or "" if that is off. A port with
// no host is on loopback.
func (n Node) MetricsAddress() string {
	switch {
	case n.Metrics == Auto:
		return DefaultMetrics
	case n.Metrics == Off, n.Metrics == "":
		return ""
	case !strings.Contains(strings.TrimPrefix(n.Metrics, ":"), ":"):
		return fmt.Sprint("127.0.0.1:", strings.TrimPrefix(n.Metrics, ":"))
	}
	return n.Metrics
}
