package phc_test

import (
	"errors"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/phc"
)

const jumperDelay = 35

// loops lists the drivers that have an output and an input, each with a jumper that suits it.
var loops = map[string]jumper{
	"igb": {to: 2}, "igc": {to: 2}, "TimeHAT": {to: 1}, "early TimeHAT": {to: 1}, "ice": {from: 1, to: 3}, "E810": {to: 5},
	"i40e": {to: 2}, "mlx5": {from: 1}, "bnxt": {to: 1}, "stmmac": {to: 2}, "unknown": {to: 1},
}

func withJumper(d driver, j jumper) *nic {
	n := newNIC(d)
	j.delay, n.jumper = jumperDelay, &j
	return n
}

func watched(n *nic, period time.Duration) device.Output {
	return device.Output{Mode: "pps", Period: period, Watch: device.Watch{Pin: string(rune('0' + n.jumper.to)), Delay: jumperDelay}}
}

// shifted is a driver whose edges come this much later than its profile says.
func shifted(d driver, by int64) driver {
	rise := d.firstRise
	d.firstRise = func(n *nic, q request) (int64, error) {
		at, err := rise(n, q)
		return at + by, err
	}
	return d
}

func withPeriod(d driver, period int64) driver {
	d.onlyPeriod = period
	return d
}

// insist runs as the core does, which asks for the pins again each second.
func (s *station) insist(seconds int) {
	for range seconds {
		s.do(device.Command{Action: device.PinsOn})
		s.run(time.Second)
	}
}

func (s *station) wantWatched(least uint64) {
	s.t.Helper()
	if edges, fault := s.controller.Watched(); edges < least || fault != "" || !s.last.Pins {
		s.t.Errorf("%d edges, want %d; pins %v; fault %q", edges, least, s.last.Pins, fault)
	}
}

func TestWatchLeavesARightPinAlone(t *testing.T) {
	for name, j := range loops {
		t.Run(name, func(t *testing.T) {
			n := withJumper(steerable[name], j)
			s := start(t, n, watched(n, time.Second), nil)
			for i, upset := range []func(){
				func() { s.do(device.Command{Action: device.Step, Delta: -time.Hour}) },
				func() { s.do(device.Command{Action: device.Steer, FrequencyPPB: 9e4}) },
				func() { s.do(device.Command{Action: device.PinsOff}) },
				func() { s.now += 200 * second }, // the process is frozen, and the queue overflows
				func() { n.bounce(); s.run(time.Second); n.setCarrier(true) },
			} {
				s.insist(20)
				s.wantWatched(uint64(15 * (i + 1)))
				upset()
			}
			s.insist(20)
			s.wantWatched(90)
		})
	}
}

func TestWatchStopsAWrongPinForGood(t *testing.T) {
	for name, c := range map[string]struct {
		driver driver
		jumper jumper
		period time.Duration
		most   int // edges that get out
		want   string
	}{
		"inverted, both edges":  {shifted(igc, -second/2), loops["igc"], time.Second, 1, "polarity"},
		"inverted, rising only": {shifted(ice, second/2), loops["ice"], time.Second, 1, "polarity"},
		"late":                  {shifted(igc, 1100), loops["igc"], time.Second, 1, "1.1µs from where"},
		"early":                 {shifted(ice, -1100), loops["ice"], time.Second, 1, "-1.1µs from where"},
		"twice the rate":        {withPeriod(igc, second/2), loops["igc"], time.Second, 2, "from where"},
		"walking off":           {withPeriod(stmmac, second-600), loops["stmmac"], time.Second, 6, "edge"},
		"1 Hz whatever is said": {withPeriod(plain, second), loops["unknown"], 100 * time.Millisecond, 1, "did not come back"},
		"no jumper":             {igc, jumper{from: 3, to: 2}, time.Second, 3, "is the jumper on?"},
	} {
		t.Run(name, func(t *testing.T) {
			n := withJumper(c.driver, c.jumper)
			s := start(t, n, watched(n, c.period), nil)
			s.insist(30)
			_, fault := s.controller.Watched()
			wantText(t, fault, c.want)
			s.wantWarning(c.want, "stopped until a restart")
			if edges := len(s.takeEdges()); edges == 0 || edges > c.most || s.last.Pins || len(s.outputs) > 0 || s.last.Failing {
				t.Errorf("%d edges got out; report %+v", edges, s.last)
			}
		})
	}
}

// The control: without a watch, the same faults run on.
func TestUnwatchedWrongPinRunsOn(t *testing.T) {
	s := start(t, withJumper(shifted(igc, -second/2), loops["igc"]), onePPS, nil)
	if s.insist(30); len(s.takeEdges()) < 25 {
		t.Error("something else stopped the pin")
	}
}

func TestWatchBearsAStampLostNowAndThen(t *testing.T) {
	for name, every := range map[string]int{"igc": 17, "ice": 17} {
		n, count := withJumper(steerable[name], loops[name]), 0
		n.jumper.loses = func() bool { count++; return count%every == 0 }
		s := start(t, n, watched(n, time.Second), nil)
		s.insist(200)
		s.wantWatched(180)
		n.jumper.loses = func() bool { return true }
		s.insist(5)
		s.wantWarning("did not come back")
	}
}

// An unknown driver's reset shows only when the carrier returns.
func TestResetExcusesMissingEdgesButNoWrongOne(t *testing.T) {
	for late, wantPins := range map[int64]bool{0: true, 5000: false} {
		n := withJumper(shifted(plain, late), loops["unknown"])
		n.restart = (*nic).dropPins
		s := start(t, n, watched(n, time.Second), nil)
		s.insist(10)
		n.reconfigure()
		s.insist(10)
		s.wantWarning("the output is stopped")
		n.setCarrier(true)
		s.takeEdges()
		s.insist(10)
		if _, fault := s.controller.Watched(); (len(s.takeEdges()) > 0) != wantPins || (fault == "") != wantPins {
			t.Errorf("edges %d ns late: pins %v, fault %q", late, s.last.Pins, fault)
		}
	}
}

func TestWatchAndReferenceShareTheQueue(t *testing.T) {
	n := withJumper(igc, loops["igc"])
	n.pulsePin, n.pulseWidth = 1, 1e8
	s := start(t, n, watched(n, 250*time.Millisecond), &device.Reference{})
	s.insist(20)
	s.wantWatched(65)
	s.wantPulses(17)
	s.wantNoWarning()
}

func TestWatchThatCannotWorkIsRefused(t *testing.T) {
	for _, c := range []struct {
		driver    driver
		pin       string
		reference *device.Reference
		want      string
	}{
		{bcm, "0", nil, "cannot be both"},
		{ixgbe, "0", nil, "leave out the watch pin"},
		{stmmac, "IN0", &device.Reference{}, "one input at a time"},
		{bnxt, "1", &device.Reference{}, "one input at a time"},
		{ice, "SMA1", &device.Reference{Pin: "GNSS"}, "GNSS and SMA1 are one wire"},
	} {
		_, err := tryStart(t, newNIC(c.driver), device.Output{Mode: "pps", Watch: device.Watch{Pin: c.pin}}, c.reference)
		if wantText(t, err, c.want); !errors.Is(err, phc.ErrUnsupported) {
			t.Errorf("%v is not marked as a setting's fault", err)
		}
	}
}
