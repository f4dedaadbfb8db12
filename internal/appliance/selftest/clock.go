package selftest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
)

const (
	// stepSize has whole seconds and a fraction, which the kernel takes apart.
	stepSize = 1250 * time.Millisecond
	// A node measures again after a step, so one that misses by less than this only costs it time.
	stepTolerance = 10 * time.Millisecond
	// A driver that steps by reading and writing the clock loses less than this.
	stepLoss = 50 * time.Microsecond

	steerPPB       = 500_000
	steerTolerance = 0.05
	rateWindow     = 500 * time.Millisecond
	// widestRatePPB is beyond any crystal, and wanderPPB beyond what two drift apart in a minute.
	widestRatePPB, wanderPPB = 1e7, 500
)

// course is where a clock was going, against the host's.
type course struct {
	from                  phc.Sample
	ratePPB, rateErrorPPB float64
	dialledPPB            float64
}

// ahead is how far a reading is ahead of the course, had that gone through from.
func (c course) ahead(from, s phc.Sample) (by, doubt time.Duration) {
	elapsed := time.Duration(s.Host - from.Host)
	by = time.Duration(s.PHC-from.PHC) - elapsed - time.Duration(elapsed.Seconds()*c.ratePPB)
	return by, from.Uncertainty + s.Uncertainty + time.Duration(elapsed.Seconds()*(c.rateErrorPPB+wanderPPB)) + 1
}

// gapTo is how far the next course is ahead of this one where the rate was changed.
func (c course) gapTo(next course, changed timebase.Host) (gap, doubt time.Duration) {
	gap, doubt = c.ahead(c.from, next.from)
	turn, since := next.ratePPB-c.ratePPB, time.Duration(next.from.Host-changed)
	// The change may have come at any time between the two measurements.
	between := time.Duration(next.from.Host-c.from.Host) - rateWindow
	return gap - time.Duration(turn*since.Seconds()), doubt + time.Duration(math.Abs(turn)*between.Seconds()+next.rateErrorPPB*since.Seconds())
}

// read returns the best of a few readings, some of which may time out.
func read(clock phc.Clock) (best phc.Sample, err error) {
	found := false
	for range 5 {
		s, readErr := clock.Read()
		if readErr != nil {
			err = readErr
		} else if !found || s.Uncertainty <= best.Uncertainty {
			best, found = s, true
		}
	}
	if found {
		return best, nil
	}
	return best, err
}

// follow measures the clock's rate.
func (t *trial) follow(ctx context.Context) (course, error) {
	first, err := read(t.Clock)
	if err != nil {
		return course{}, err
	}
	t.Sleep(ctx, rateWindow)
	last, err := read(t.Clock)
	elapsed := time.Duration(last.Host - first.Host)
	return course{
		from:         last,
		ratePPB:      float64(time.Duration(last.PHC-first.PHC)-elapsed) / elapsed.Seconds(),
		rateErrorPPB: float64(first.Uncertainty+last.Uncertainty+2) / elapsed.Seconds(),
	}, errors.Join(err, ctx.Err())
}

// noteClock learns what must be put back. Without that, nothing is touched.
func (t *trial) noteClock(ctx context.Context) (ok bool) {
	var err error
	if t.found, err = t.follow(ctx); err == nil {
		t.found.dialledPPB, err = t.Clock.Frequency()
	}
	info := t.Clock.Info()
	switch own := t.found.ratePPB - t.found.dialledPPB; {
	case ctx.Err() != nil:
		t.skip(interrupted, "read")
	case err != nil:
		t.add("read", Fail, "%v", err)
	case math.Abs(own) > widestRatePPB+t.found.rateErrorPPB:
		t.add("read", Fail, "%s runs at %.3f times the host's rate; bring its link up at 1 Gb/s or more, or reload its driver", info.Name, 1+own/1e9)
	default:
		t.add("read", Pass, "%s runs %+.1f ppm from the host's clock, and is read to ±%v (cross-stamps: %s)",
			info.Name, t.found.ratePPB/1e3, t.found.from.Uncertainty, info.CrossStamp)
		return true
	}
	return false
}

// step returns how far the clock truly moved.
func (t *trial) step(delta time.Duration) (time.Duration, error) {
	before, err := read(t.Clock)
	if err != nil {
		return 0, err
	}
	stepErr := t.Clock.Step(delta)
	after, err := read(t.Clock)
	if err != nil {
		return 0, errors.Join(stepErr, err)
	}
	moved, doubt := t.found.ahead(before, after)
	if (moved - delta).Abs() <= doubt {
		t.moved += delta // what was asked is surer than what was measured
	} else {
		t.moved += moved
	}
	return moved, stepErr
}

func (t *trial) tryStep(ctx context.Context) {
	if ctx.Err() != nil {
		t.skip(interrupted, "step")
		return
	}
	if err := t.Clock.Silence(); err != nil {
		t.add("step", Fail, "%v", err)
		return
	}
	var worst time.Duration
	// Forwards first, since a clock may read 1970.
	for _, delta := range []time.Duration{stepSize, -stepSize} {
		moved, err := t.step(delta)
		if err != nil {
			t.add("step", Fail, "%v", err)
			return
		}
		if worst = max(worst, (moved - delta).Abs()); worst > stepTolerance {
			t.add("step", Fail, "a step of %v moved the clock by %v, so a node could not set it; try a newer driver and firmware, and %s",
				delta, moved.Round(time.Microsecond), reportIt)
			return
		}
	}
	t.add("step", Pass, "steps of ±%v missed by %v at most", stepSize, worst)
}

func (t *trial) trySteering(ctx context.Context) {
	base := t.found.dialledPPB
	// The range may end just beside the clock's own frequency.
	room := t.Clock.Info().MaxAdjustPPB
	asked := min(steerPPB, room/2)
	centre := max(asked-room, min(base, room-asked))

	var courses [2]course
	var began [3]timebase.Host
	var err error
	for i, sign := range []float64{1, -1} {
		if began[i], err = t.Clock.Steer(centre + sign*asked); err == nil {
			courses[i], err = t.follow(ctx)
		}
		if err != nil {
			break
		}
	}
	var backErr error
	began[2], backErr = t.Clock.Steer(base)
	got, noise := (courses[0].ratePPB-courses[1].ratePPB)/2, (courses[0].rateErrorPPB+courses[1].rateErrorPPB)/2
	jump, doubt := courses[0].gapTo(courses[1], began[1])
	switch err = errors.Join(err, backErr); {
	case ctx.Err() != nil:
		t.skip(interrupted, "steer")
	case err != nil:
		t.add("steer", Fail, "%v", err)
	case noise > asked/4:
		t.add("steer", Skipped, "readings are too uncertain to show %.0f ppm; run it again on an idle machine", asked/1e3)
	case math.Abs(got-asked) > steerTolerance*asked+noise:
		t.add("steer", Fail, "asked for ±%.0f ppm, the clock changed by ±%.1f ppm, so a node could not hold it; stop any other program that steers it, or else %s",
			asked/1e3, got/1e3, reportIt)
	case jump.Abs() > doubt+stepLoss:
		t.add("steer", Fail, "a change of frequency made the clock jump by %v, so a node could not hold it; stop any other program that sets it, or else %s",
			jump.Round(time.Microsecond), reportIt)
	default:
		t.add("steer", Pass, "asked for ±%.0f ppm, the clock changed by ±%.1f ppm", asked/1e3, got/1e3)
		fast, slow := time.Duration(began[1]-began[0]), time.Duration(began[2]-began[1])
		t.moved += time.Duration((centre-base)*(fast+slow).Seconds() + asked*(fast-slow).Seconds())
	}
}

// restoreClock undoes what the tests are known to have done, which is exact. If
// the clock is still off its old course, as after a reset, it goes by that course.
func (t *trial) restoreClock() (within time.Duration, err error) {
	if _, err := t.Clock.Steer(t.found.dialledPPB); err != nil {
		return 0, err
	}
	var off, doubt time.Duration
	for tries, correction := 0, t.moved; tries < 4; tries, correction = tries+1, off {
		if correction != 0 {
			if err := t.Clock.Step(-correction); err != nil {
				return 0, err
			}
		}
		now, err := read(t.Clock)
		if err != nil {
			return 0, err
		}
		if off, doubt = t.found.ahead(t.found.from, now); off.Abs() <= doubt {
			break
		}
	}
	if off.Abs() > doubt+stepLoss {
		return 0, fmt.Errorf("the clock is left %v off its old course; a node sets it anyway, and phc_ctl can", off)
	}
	return off.Abs() + doubt, nil
}
