package downstream

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/internal/base/shm"
	"github.com/pulseapp/pulseapp/internal/base/textfile"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// intervalFeed writes what package interval reads.
type intervalFeed struct{ writer *shm.Writer }

func newIntervalFeed(path string) (intervalFeed, error) {
	if dir := filepath.Dir(path); dir == filepath.Dir(config.DefaultSocket) {
		_ = os.Mkdir(dir, 0o755) // if it fails, so does what follows
	}
	writer, err := shm.Create(path)
	return intervalFeed{writer}, err
}

func (f intervalFeed) update(node status.Node, leaps *leap.Table) error {
	if err := f.writer.Store(promise(node, leaps)); err != nil {
		return fmt.Errorf("%w; applications get no time until the node is restarted", err)
	}
	return nil
}

func (f intervalFeed) withdraw(*leap.Table) { _ = f.writer.Close() }

func promise(node status.Node, leaps *leap.Table) shm.Record {
	r := node.Reading
	if !r.Valid {
		return shm.Record{VoidAt: int64(hostclock.Now()) - node.AgeNS + int64(lifetime), Bound: -1}
	}
	offsetAt := func(tai int64) int64 { return tai - leaps.UTC(timebase.TAI(tai)).UnixNano() }
	first, last := offsetAt(r.TimeNS-int64(lifetime)), offsetAt(r.TimeNS+2*int64(lifetime))
	return shm.Record{
		VoidAt: r.HostNS + int64(lifetime),
		Host:   r.HostNS, Time: r.TimeNS, Bound: r.BoundNS,
		Rate: r.RatePPB / 1e9, Growth: r.GrowthPPB / 1e9,
		LeastOffset: min(first, last), MostOffset: max(first, last),
	}
}

// TryInterval tells why Start could not make the interval file at path. It changes nothing.
func TryInterval(path string) error {
	if err := shm.CheckVacant(path); err != nil {
		return intervalFailed(err)
	}
	made := path
	if dir := filepath.Dir(path); dir == filepath.Dir(config.DefaultSocket) {
		if _, err := os.Stat(dir); err != nil {
			made = dir
		}
	}
	if err := textfile.CanReplace(made, os.Getpagesize()); err != nil {
		return intervalFailed(fmt.Errorf("%s: %w", path, err))
	}
	return nil
}

func intervalFailed(err error) error {
	return fmt.Errorf("%w; set downstream.interval_file to a free path in a writable directory, or to off", err)
}
