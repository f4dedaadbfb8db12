package selftest

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/pps"
)

const (
	shortestPeriod = 100 * time.Millisecond
	pulses         = 4
	edgePoll       = 20 * time.Millisecond
	// stampLatency is what the slowest driver takes to hand a stamp over.
	stampLatency = 300 * time.Millisecond
	// mostStamps bounds the work, whatever signal is on the pin.
	mostStamps = 1024
	// A jumper and its buffers delay an edge by less than longestDelay. A stamp can
	// seem early by a tick of the clock, or by what the driver takes off for its input.
	longestDelay, earliestStamp = 10 * time.Microsecond, -100 * time.Nanosecond
	// sameEdge is how near a stamp must be to a place to be that place's edge at all.
	sameEdge = time.Millisecond
)

var edgeTests = []string{"period", "polarity", "phase", "delay"}

// tryOutput makes the requests of a node's start, which put out nothing.
func (t *trial) tryOutput() (usable bool) {
	cfg := pps.Config{Output: t.cfg.Output}
	if t.cfg.Reference.Pin != "" {
		cfg.Reference = &t.cfg.Reference
	}
	switch err := pps.Rehearse(t.Clock, cfg); {
	case err != nil:
		t.add("output", Fail, "%v", err)
	case cfg.Output.Mode == "none":
		t.add("output", Skipped, "the output mode is none; give --output pps to try a pin")
	default:
		t.add("output", Pass, "the driver takes the pins and the signal of output mode %s", cfg.Output.Mode)
		return true
	}
	return false
}

// tryEdges drives the pin only where a jumper was named, since equipment may trust it.
func (t *trial) tryEdges(ctx context.Context, usable bool) {
	o := t.cfg.Output
	switch {
	case ctx.Err() != nil:
		t.skip(interrupted, edgeTests...)
		return
	case !usable || o.Mode != "pps":
		t.skip("there is no periodic output; see the test of the output", edgeTests...)
		return
	case o.Watch.Pin == "":
		t.skip("no jumper was named; wire the output to an input, and give that with --watch", edgeTests...)
		return
	}
	c, err := t.capture(ctx, o)
	switch {
	case ctx.Err() != nil:
		t.skip(interrupted, edgeTests...)
	case err != nil:
		t.add("period", Fail, "%v", err)
		t.skip("the pin could not be driven; see the test of the period", edgeTests[1:]...)
	case len(c.stamps) == 0:
		t.add("period", Fail, "no edge came from pin %s to pin %s; check the jumper, and which connector each pin has", c.from.Name, c.input.Pin.Name)
		t.skip("no edge came; see the test of the period", edgeTests[1:]...)
	default:
		c.judge(&t.results, o.Watch)
	}
}

// capture is a few pulses as they came back.
type capture struct {
	signal phc.Output
	from   phc.Pin
	input  phc.Input
	first  timebase.PHC // when the first was to rise
	stamps []timebase.PHC
}

func (t *trial) capture(ctx context.Context, o device.Output) (c capture, err error) {
	clock, ok := t.Clock.(phc.Watcher)
	if !ok {
		return c, phc.ErrUnsupported
	}
	c.signal = *pps.Signal(o)
	if c.input, err = clock.Watch(o.Watch.Pin); err != nil {
		return c, err
	}
	if c.from, err = clock.SetOutput(c.signal); err != nil {
		return c, err
	}
	collect := func() {
		for at, ok := clock.Returned(); ok && len(c.stamps) < mostStamps; at, ok = clock.Returned() {
			c.stamps = append(c.stamps, at)
		}
	}
	wait := func(d time.Duration) {
		for ; d > 0 && ctx.Err() == nil; d -= edgePoll {
			t.Sleep(ctx, min(d, edgePoll))
			collect()
		}
	}
	collect()
	c.stamps = nil
	if c.first, err = clock.Arm(); err != nil {
		return c, errors.Join(err, clock.Silence())
	}
	// The stop comes in the low part of the last period, so that the pin is left as it was.
	period := c.signal.Period
	end := c.first + timebase.PHC(pulses*period-period/4)
	for left := period; left > 0 && err == nil && ctx.Err() == nil; {
		var now phc.Sample
		now, err = read(clock)
		left = time.Duration(end - now.PHC)
		if left > 2*pulses*period+time.Minute {
			err = errors.New("the clock jumped back while the pin was driven; stop whatever else sets it")
		}
		wait(min(left, period/2))
	}
	if c.input.BothEdges && len(c.stamps)%2 == 1 {
		wait(period / 2) // it is inverted
	}
	err = errors.Join(err, clock.Silence())
	wait(stampLatency)
	return c, err
}

// rises picks the rising edges. Where both are stamped, the pin is taken to have been low at first.
func (c *capture) rises() (rises []timebase.PHC) {
	s := c.stamps
	twoEach := len(s) > 2 && (time.Duration(s[2]-s[0])-c.signal.Period).Abs() < sameEdge
	if c.input.RisingOnly || !c.input.BothEdges && !twoEach {
		return s
	}
	for i := 0; i < len(s); i += 2 {
		rises = append(rises, s[i])
	}
	return rises
}

// offset is how long after the nearest place for a rising edge a stamp is.
func (c *capture) offset(at timebase.PHC) time.Duration {
	since := time.Duration(at - c.first)
	return since - since.Round(c.signal.Period)
}

func (c *capture) judgePeriod(r *results, rises []timebase.PHC, limit time.Duration) (right bool) {
	period := c.signal.Period
	worst := period
	for i := 1; i < len(rises); i++ {
		if gap := time.Duration(rises[i] - rises[i-1]); (gap - period).Abs() > (worst - period).Abs() {
			worst = gap
		}
	}
	switch {
	case (worst - period).Abs() > limit:
		r.add("period", Fail, "pulses came %v apart, where %v was asked for; use a period of 1s, make sure that nothing else drives pin %s, or else %s",
			worst, period, c.input.Pin.Name, reportIt)
	case len(rises) < pulses-1:
		r.add("period", Fail, "only %d of %d pulses came, %v apart; check the jumper, and use a period of 1s", len(rises), pulses, period)
	default:
		r.add("period", Pass, "%d pulses from %s to %s were %v apart, to within %v", len(rises), c.from.Name, c.input.Pin.Name, period, (worst - period).Abs())
		return true
	}
	return false
}

func (c *capture) judge(r *results, watch device.Watch) {
	rises, limit := c.rises(), watch.Tolerance()
	if !c.judgePeriod(r, rises, limit) {
		r.skip("the edges have no steady place; see the test of the period", edgeTests[1:]...)
		return
	}
	offsets := make([]time.Duration, len(rises))
	for i, at := range rises {
		offsets[i] = c.offset(at)
	}
	if !c.judgePolarity(r, offsets[0]) {
		r.add("phase", Fail, "the first rising edge came %v from its place; do not wire this pin to equipment, and %s", offsets[0], reportIt)
		r.skip("the edges are not in their place; see the test of the phase", "delay")
		return
	}
	slices.Sort(offsets)
	low, delay, high := offsets[0], offsets[len(offsets)/2], offsets[len(offsets)-1]
	if miss := max(high-watch.Delay, watch.Delay-low); miss > limit {
		r.add("phase", Fail, "edges came up to %v from their place, and a watch would stop the pin at %v; if the delay below is the jumper's, set output.watch_delay to it", miss, limit)
	} else {
		r.add("phase", Pass, "edges came within %v of their place, and the limit is %v", miss, limit)
	}
	if delay < earliestStamp || delay > max(longestDelay, watch.Delay+limit) || high-low > limit {
		r.add("delay", Fail, "edges came back after %v to %v, which no jumper explains; try a short one with no buffer in it, or else %s", low, high, reportIt)
	} else {
		r.add("delay", Pass, "%v from the output to its stamp, varying by %v: this is output.watch_delay", delay, high-low)
	}
}

// judgePolarity reports whether the first rising edge was anywhere near its place.
func (c *capture) judgePolarity(r *results, offset time.Duration) (inPlace bool) {
	period, width := c.signal.Period, c.signal.Width
	if width == 0 {
		width = period / 2
	}
	// The pin rose where it should fall.
	swapped := (offset - width - (offset - width).Round(period)).Abs() < min(sameEdge, width/2)
	switch {
	case swapped:
		r.add("polarity", Fail, "the pin rises where it should fall, %v from its place, or was high before the test; take any inverter out of the jumper, reload the driver, and if it stays, %s",
			offset.Abs().Round(time.Microsecond), reportIt)
	case offset.Abs() >= sameEdge:
		r.add("polarity", Skipped, "the edges are where neither a rising nor a falling one is due; see the test of the phase")
	case c.input.RisingOnly:
		r.add("polarity", Pass, "the input stamps rising edges, and they are the ones in place")
	default:
		r.add("polarity", Pass, "the first edge, which rises if the pin was low, is the one in place")
	}
	return !swapped && offset.Abs() < sameEdge
}
