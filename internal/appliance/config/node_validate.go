package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
)

// Validate returns the first setting that is missing or cannot work. It opens nothing.
func (n Node) Validate() error {
	return cmp.Or(
		oneOf("transport", n.Transport, Auto, "xdp", "packet"),
		oneOf("timestamps", n.Timestamps, Auto, "hardware", "software"),
		oneOf("log_level", n.LogLevel, "debug", "info", "warn", "error"),
		oneOf("log_format", n.LogFormat, "text", "json"),
		n.checkClock(),
		n.checkMetrics(),
		checkSocket("socket", n.SocketPath()),
		checkSocket("downstream.chrony_socket", n.Downstream.ChronySocket),
		checkSocket("downstream.ptp4l_socket", n.Downstream.Ptp4lSocket),
		inRange("downstream.ptp4l_domain", n.Downstream.Ptp4lDomain, 0, 255),
		inRange("loop.priority", n.Loop.Priority, 0, 99),
		inRange("loop.cpu", n.Loop.CPU, -1, 1023),
		checkOutput(n.Output),
		checkCable("reference.cable_delay", n.Reference.CableDelay),
		required("cluster", "cluster file", n.Cluster),
		required("key", "private key", n.Key),
		required("interface", "network interface", n.Interface),
	)
}

func required(setting, what, value string) error {
	if value == "" {
		return fmt.Errorf("no %s was named; give --%s, or set %[2]s in the file that --config names", what, setting)
	}
	return nil
}

func inRange(setting string, value, lowest, highest int) error {
	if value < lowest || value > highest {
		return fmt.Errorf("%s is %d; choose %d to %d", setting, value, lowest, highest)
	}
	return nil
}

func (n Node) checkClock() error {
	switch {
	case n.Clock != Auto && n.Clock != "software" && !filepath.IsAbs(n.Clock):
		return fmt.Errorf("clock is %q; choose auto, software or a device such as /dev/ptp0", n.Clock)
	case n.Clock == "software" && n.Timestamps == "hardware":
		return errors.New("hardware timestamps come from the NIC's clock, and clock is software; set one of them to auto")
	}
	return nil
}

func (n Node) checkMetrics() error {
	address := n.MetricsAddress()
	if address == "" {
		return nil
	}
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("metrics is %q; give an address such as %s, auto or off", n.Metrics, DefaultMetrics)
	}
	return nil
}

func checkSocket(setting, path string) error {
	const longest = 107 // sun_path, less its terminator
	if len(path) > longest {
		return fmt.Errorf("%s: the path %s has %d bytes, and a Unix socket's can have %d; choose a shorter one", setting, path, len(path), longest)
	}
	return nil
}

func checkCable(setting string, delay time.Duration) error {
	const longest = 10 * time.Millisecond
	if delay < -longest || delay > longest {
		return fmt.Errorf("%s is %v, over %v; check its unit (a metre of cable takes about 5ns)", setting, delay, longest)
	}
	return nil
}

func checkOutput(o device.Output) error {
	if err := oneOf("output.mode", o.Mode, "pps", "beat", "none"); err != nil {
		return err
	}
	switch {
	case o.Period <= 0:
		return fmt.Errorf(`output.period is %v; it must be positive, as in "1s"`, o.Period)
	case time.Second%o.Period != 0 && o.Period%time.Second != 0:
		return fmt.Errorf("output.period is %v; choose one that divides a second, or whole seconds", o.Period)
	case o.Width < 0 || o.Width >= o.Period:
		return fmt.Errorf("output.width is %v; it must be shorter than the period of %v, and not negative", o.Width, o.Period)
	case o.Phase <= -o.Period || o.Phase >= o.Period:
		return fmt.Errorf("output.phase is %v; it must be within one period of %v", o.Phase, o.Period)
	case o.Lead < 0:
		return fmt.Errorf("output.lead is %v; it cannot be negative", o.Lead)
	case o.Limit < 0:
		return fmt.Errorf("output.limit is %v; it cannot be negative", o.Limit)
	}
	return cmp.Or(checkCable("output.cable_delay", o.CableDelay), checkWatch(o))
}

func checkWatch(o device.Output) error {
	// The kernel keeps 128 stamps, which at this period last a node through six seconds of neglect.
	const shortestPeriod, widestLimit = 100 * time.Millisecond, 10 * time.Millisecond
	switch w := o.Watch; {
	case w.Limit < 0 || w.Limit > widestLimit:
		return fmt.Errorf("output.watch_limit is %v; choose 0s to %v", w.Limit, widestLimit)
	case w.Pin == "" && (w.Delay != 0 || w.Limit != 0):
		return errors.New("output.watch_delay and output.watch_limit do nothing without output.watch_pin; name the pin, or leave them out")
	case w.Pin != "" && o.Mode == "beat":
		return errors.New("output.watch_pin needs a periodic signal, and output.mode is beat; leave out the watch pin")
	case w.Pin != "" && o.Mode == "pps" && o.Period < shortestPeriod:
		return fmt.Errorf("output.period is %v, too fast to be watched; choose %v or more, or leave out the watch pin", o.Period, shortestPeriod)
	}
	return checkCable("output.watch_delay", o.Watch.Delay)
}
