package check

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/downstream"
	"github.com/pulseapp/pulseapp/internal/appliance/monitor"
	"github.com/pulseapp/pulseapp/internal/base/shm"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// outlets says why a node could not have the sockets and files that it writes.
type outlets struct {
	socketErr, metricsErr, intervalErr, stateErr error
	// running is set if a node of this name, on this interface, answers on the status socket.
	running bool
}

func tryOutlets(cfg config.Node, name string) (o outlets) {
	if path := cfg.SocketPath(); path != "" {
		if o.socketErr = monitor.TrySocket(path); errors.Is(o.socketErr, monitor.ErrLive) {
			node, err := monitor.Query(context.Background(), path)
			o.running = err == nil && node.Node == name && node.Interface == cfg.Interface
		}
	}
	if address := cfg.MetricsAddress(); address != "" {
		o.metricsErr = monitor.TryMetrics(address)
	}
	if path := cfg.IntervalPath(); path != "" {
		o.intervalErr = downstream.TryInterval(path)
	}
	if cfg.StateFile != "" {
		if err := textfile.CanReplace(cfg.StateFile, os.Getpagesize()); err != nil {
			o.stateErr = fmt.Errorf("%s: %w, so a restart will forget the time and the frequency; set state_file to a path that this user can write", cfg.StateFile, err)
		}
	}
	return o
}

func lookAtOutlets(r *Report, f *facts) {
	cfg, o := f.cfg, f.outlets
	// A node does without what it was not asked for by name.
	asked := func(setting string, err error) Level {
		return choose(setting == config.Auto, Warning, f.refusalOfPlace(err))
	}
	for _, outlet := range []struct {
		topic, place string
		err          error
		level        Level
		held         bool // as a running node would
	}{
		{"status", cfg.SocketPath(), o.socketErr, asked(cfg.Socket, o.socketErr), errors.Is(o.socketErr, monitor.ErrLive)},
		{"metrics", cfg.MetricsAddress(), o.metricsErr, asked(cfg.Metrics, o.metricsErr), errors.Is(o.metricsErr, syscall.EADDRINUSE)},
		{"interval file", cfg.IntervalPath(), o.intervalErr, asked(cfg.Downstream.IntervalFile, o.intervalErr), errors.Is(o.intervalErr, shm.ErrLive)},
		{"state file", cfg.StateFile, o.stateErr, Warning, false},
	} {
		switch {
		case outlet.place == "":
		case outlet.err == nil:
			r.good(outlet.topic, "%s", outlet.place)
		case outlet.held && o.running:
			r.heldByRunning(f, outlet.level)
		default:
			r.relay(outlet.topic, outlet.level, outlet.err.Error())
		}
	}
}

// refusalOfPlace tells a path or an address that is wrong, and not worth a restart, from
// one that may yet work: what is taken or full may come free, and an address may come late.
func (f *facts) refusalOfPlace(err error) Level {
	is := func(target error) bool { return errors.Is(err, target) }
	wrong := slices.ContainsFunc([]error{
		syscall.ENOENT, syscall.ENOTDIR, syscall.EISDIR, syscall.ELOOP, syscall.ENAMETOOLONG, syscall.EROFS, monitor.ErrNotASocket, shm.ErrForeign,
	}, is)
	// A user who could not run a node anyway learns nothing of the settings from being denied.
	return choose(wrong || is(os.ErrPermission) && f.mayUseRawFrames(), misconfigured, refused)
}

// heldByRunning makes one finding of all that this very node holds while it runs,
// so that new settings can be checked beside it. A second one would still not start.
func (r *Report) heldByRunning(f *facts, level Level) {
	const topic = "running"
	if i := slices.IndexFunc(r.Findings, func(f Finding) bool { return f.Topic == topic }); i >= 0 {
		if r.Findings[i].stops {
			return
		}
		r.Findings = slices.Delete(r.Findings, i, i+1)
	}
	r.add(topic, level, fmt.Sprintf("node %q is running already, and holds its clock, port and sockets", f.self.Name),
		"pulseapp status tells how it is doing, and a restart takes up these settings")
}

// checkDistinct keeps one of a node's files from taking the place of another.
func checkDistinct(cfg config.Node) error {
	taken := map[string]string{}
	for _, file := range [][2]string{
		{"cluster", cfg.Cluster}, {"key", cfg.Key}, {"clock_file", cfg.ClockFile}, {"state_file", cfg.StateFile},
		{"socket", cfg.SocketPath()}, {"downstream.interval_file", cfg.IntervalPath()},
	} {
		if file[1] == "" {
			continue
		}
		path, _ := filepath.Abs(file[1])
		if other, ok := taken[path]; ok {
			return fmt.Errorf("%s and %s are both %s; give each a path of its own", other, file[0], file[1])
		}
		taken[path] = file[0]
	}
	return nil
}
