// Package downstream hands the agreed time to its consumers: chrony, ptp4l, and
// applications. Each has a goroutine of its own and sees only the node's
// published status, so none can delay another, or the loop.
package downstream

import (
	"log/slog"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// lifetime is how long a reading is believed. A loop that has published none
// for so long has hung.
const lifetime = 2 * time.Second

// consumer is one receiver of the time.
type consumer interface {
	// update returns an error that names the remedy if the consumer was not reached.
	update(node status.Node, leaps *leap.Table) error
	// withdraw takes back whatever was promised.
	withdraw(leaps *leap.Table)
}

// Feeds is the set of running consumers.
type Feeds struct {
	leaps  *leap.File
	source func() status.Node
	stop   chan struct{}
	done   sync.WaitGroup

	mu       sync.Mutex
	warnings map[string]string // by consumer
}

// Start feeds the consumers that cfg names until Close. A consumer that is not
// there yet is a warning, and is tried again. It calls source from several goroutines.
func Start(cfg config.Node, leaps *leap.File, source func() status.Node, log *slog.Logger) (*Feeds, error) {
	f := &Feeds{leaps: leaps, source: source, stop: make(chan struct{}), warnings: map[string]string{}}
	if path := cfg.IntervalPath(); path != "" {
		switch feed, err := newIntervalFeed(path); {
		case err == nil:
			f.run("interval", feed, lifetime/4)
		case cfg.Downstream.IntervalFile == config.Auto:
			log.Warn("applications get no time from this node; give it a --socket of its own, or set downstream.interval_file", "error", err)
		default:
			return nil, intervalFailed(err)
		}
	}
	if path := cfg.Downstream.ChronySocket; path != "" {
		f.run("chrony", chronyFeed{path}, time.Second/2)
	}
	if path := cfg.Downstream.Ptp4lSocket; path != "" {
		f.run("ptp4l", &ptp4lFeed{client: ptp4lClient{path: path, domain: uint8(cfg.Downstream.Ptp4lDomain)}}, time.Second)
	}
	return f, nil
}

func (f *Feeds) run(name string, c consumer, period time.Duration) {
	f.done.Go(func() {
		ticker := time.NewTicker(period)
		defer ticker.Stop()
		for {
			f.note(name, c.update(f.source(), f.leaps.Table()))
			select {
			case <-ticker.C:
			case <-f.stop:
				c.withdraw(f.leaps.Table())
				return
			}
		}
	})
}

func (f *Feeds) note(name string, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if delete(f.warnings, name); err != nil {
		f.warnings[name] = err.Error()
	}
}

// Warnings has a line for each consumer that is not being reached.
func (f *Feeds) Warnings() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Values(f.warnings))
}

// Close tells the consumers that the time is no longer to be trusted, and stops.
func (f *Feeds) Close() {
	close(f.stop)
	f.done.Wait()
}

// usable reports whether the reading may be passed on now.
func usable(r status.Reading) bool {
	return r.Valid && int64(hostclock.Now())-r.HostNS < int64(lifetime)
}

// agreedAt carries a reading forward to another time of the host's raw clock.
func agreedAt(r status.Reading, host timebase.Host) timebase.TAI {
	elapsed := int64(host) - r.HostNS
	return timebase.TAI(r.TimeNS + elapsed + int64(math.Round(float64(elapsed)*r.RatePPB/1e9)))
}
