package state

import (
	"fmt"
	"hash/crc32"
	"math"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// resume is a checkpoint as the file has it.
type resume struct {
	PromisedNS    int64   `toml:"promised_ns"`
	Anchored      bool    `toml:"anchored"`
	Epoch         string  `toml:"epoch"`
	HasTime       bool    `toml:"has_time"`
	LocalNS       int64   `toml:"local_ns"`
	ClockNS       int64   `toml:"clock_ns"`
	RatePPB       float64 `toml:"rate_ppb"`
	Following     bool    `toml:"following"`
	FlywheelPPB   float64 `toml:"flywheel_ppb"`
	CalibratedPPB float64 `toml:"calibrated_ppb"`
	LearntNS      int64   `toml:"learnt_ns"`
	Checksum      string  `toml:"checksum"`
}

func resumeOf(s State) *resume {
	c := s.Checkpoint
	if c == (timekeeper.Checkpoint{}) {
		return nil
	}
	r := &resume{
		PromisedNS: int64(c.Promised), Anchored: c.Anchored, Epoch: s.Epoch, HasTime: c.HasTime, LocalNS: int64(c.At), ClockNS: int64(c.Time), RatePPB: c.RatePPB,
		Following: c.Following, FlywheelPPB: c.FlywheelPPB, CalibratedPPB: c.CalibratedPPB, LearntNS: int64(c.Learnt),
	}
	r.Checksum = r.checksum()
	return r
}

func (r *resume) checkpoint() timekeeper.Checkpoint {
	return timekeeper.Checkpoint{
		Promised: time.Duration(r.PromisedNS), Anchored: r.Anchored, HasTime: r.HasTime, At: timebase.Local(r.LocalNS), Time: timebase.PHC(r.ClockNS), RatePPB: r.RatePPB,
		Following: r.Following, FlywheelPPB: r.FlywheelPPB, CalibratedPPB: r.CalibratedPPB, Learnt: time.Duration(r.LearntNS),
	}
}

func (r *resume) checksum() string {
	return fmt.Sprintf("%08x", crc32.ChecksumIEEE(fmt.Appendf(nil, "%d %t %q %t %d %d %016x %t %016x %016x %d",
		r.PromisedNS, r.Anchored, r.Epoch, r.HasTime, r.LocalNS, r.ClockNS, math.Float64bits(r.RatePPB),
		r.Following, math.Float64bits(r.FlywheelPPB), math.Float64bits(r.CalibratedPPB), r.LearntNS)))
}
