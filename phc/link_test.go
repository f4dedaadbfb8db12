package phc_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/device"
)

// sparing lists the drivers that leave the clock alone when only the carrier changes.
var sparing = map[string]driver{
	"igb": igb, "igc": igc, "ice": ice, "ixgbe": ixgbe, "mlx5": mlx5, "bcm-phy-ptp": bcm, "stmmac": stmmac,
}

// pulsing is a station that has been steered and armed for a while.
func pulsing(t *testing.T, n *nic, ppb float64, reference *device.Reference) *station {
	n.driftPPB = -ppb
	s := start(t, n, onePPS, reference)
	s.do(device.Command{Action: device.Step, Delta: taiOffset})
	s.do(device.Command{Action: device.Steer, FrequencyPPB: ppb})
	s.arm()
	s.run(10 * time.Second)
	return s
}

func TestLossOfCarrierAloneCostsNoEraAndNoEdge(t *testing.T) {
	for name, d := range sparing {
		t.Run(name, func(t *testing.T) {
			s := pulsing(t, newNIC(d), 50_000, nil)
			era, began := s.last.Era, s.now
			for _, outage := range []time.Duration{time.Millisecond, 3 * time.Second, 3 * time.Minute} {
				s.setCarrier(false)
				s.run(outage)
				s.setCarrier(true)
				s.run(5 * time.Second)
			}
			if s.settle(); s.last.Era != era || !s.last.Pins || int64(len(s.edges)) < (s.now-began)/second {
				t.Errorf("%d new eras and %d edges; report %+v", s.last.Era-era, len(s.edges), s.last)
			}
			s.wantTrain(time.Second, 0)
			s.wantNoWarning()
		})
	}
}

func TestNoisyReadingsWithoutCarrierAreNoReset(t *testing.T) {
	n := newNIC(igc)
	n.hasPrecise = false
	random := rand.New(rand.NewPCG(1, 2))
	// Each reading is off by up to 400 ns, and one in fifty is held up for 30 µs.
	n.uncertainty = func() (miss, delay int64) {
		if miss = random.Int64N(801) - 400; random.IntN(50) == 0 {
			delay = 30_000
		}
		return miss, delay
	}
	s := pulsing(t, n, 50_000, nil)
	era := s.last.Era
	s.setCarrier(false)
	for i := range 18_000 {
		s.now += int64(device.ReportInterval)
		s.do(device.Command{Action: device.Steer, FrequencyPPB: 50_000 + float64(i%3)*200})
		s.past = nil
	}
	if s.last.Era != era {
		t.Errorf("%d false alarms in an hour", s.last.Era-era)
	}
	n.uncertainty, n.restoreMiss = nil, -5000
	s.run(3 * time.Second)
	n.reconfigure()
	if s.run(time.Millisecond); s.last.Era == era {
		t.Error("the noise hid a jump of 5 µs")
	}
}

func TestResetBehindALossOfCarrierIsNoticedAndRepaired(t *testing.T) {
	late := func(n *nic) {
		n.reconfigure()
		n.noCarrier = false // the kernel reports a loss up to a second late
	}
	for _, c := range []struct {
		name   string
		driver driver
		ppb    float64
		miss   int64
		reset  func(*nic)
	}{
		{"igb, a queued frame", igb, 50_000, 0, (*nic).loseCarrierWhileSending},
		{"igb, down and up", igb, 50_000, 0, (*nic).bounce},
		{"igc, a queued frame, the time exact", igc, 20, 0, (*nic).loseCarrierWhileSending},
		{"igc, down and up, the time exact", igc, 20, 0, (*nic).bounce},
		{"igc, reconfigured, the time 1 µs off", igc, 20, -1000, (*nic).reconfigure},
		{"igc, reconfigured, the frequency lost", igc, 10_000, 0, (*nic).reconfigure},
		{"igc, reconfigured, the carrier's loss reported late", igc, 20, -1000, late},
		{"X550, a queued frame", ixgbe, 50_000, 0, (*nic).loseCarrierWhileSending},
		{"X540, the carrier alone", x540, 5000, 0, func(n *nic) { n.setCarrier(false) }},
		{"i40e, the carrier alone", i40e, 5000, 0, func(n *nic) { n.setCarrier(false) }},
		{"bcm-phy-ptp, down and up", bcm, 50_000, 0, (*nic).bounce},
		{"stmmac, down and up", stmmac, 50_000, 0, (*nic).bounce},
	} {
		t.Run(c.name, func(t *testing.T) {
			n, reference := withReceiver(c.driver, 1, 100*time.Millisecond), &device.Reference{}
			if c.driver.stamps != unix.PTP_EXTTS_EDGES {
				reference = nil
			}
			s := pulsing(t, n, c.ppb, reference)
			s.wantTrain(time.Second, 0)
			era := s.last.Era

			n.restoreMiss = c.miss
			c.reset(n)
			s.run(time.Millisecond)
			s.takeEdges() // the clock is looked at only so often
			s.run(time.Second)
			s.noCarrier = true
			if s.run(time.Millisecond); s.last.Era == era || s.last.Pins || math.Abs(s.ppb-c.ppb) > 0.1 {
				t.Fatalf("without carrier: report %+v, at %g ppb", s.last, s.ppb)
			}
			s.run(3 * time.Second)
			s.setCarrier(true)
			s.pulses = nil
			if s.run(6 * time.Second); math.Abs(s.ppb-c.ppb) > 0.1 || reference != nil && len(s.pulses) == 0 {
				t.Errorf("with carrier: %g ppb and %d pulses", s.ppb, len(s.pulses))
			}
			s.wantSilence()
			s.arm()
			s.run(5 * time.Second)
			s.wantTrain(time.Second, 0)

			// The next loss starts afresh.
			era = s.last.Era
			s.setCarrier(false)
			s.run(time.Second)
			s.setCarrier(true)
			if s.run(time.Second); (s.last.Era == era) != (s.onCarrier == nil) {
				t.Errorf("the next loss of carrier made %d new eras", s.last.Era-era)
			}
		})
	}
}

func TestResetThatFollowsItsCountIsRepairedToo(t *testing.T) {
	s := pulsing(t, withReceiver(igc, 1, 100*time.Millisecond), 20, &device.Reference{})
	s.setCarrier(false)
	s.txTimeouts++
	s.run(time.Millisecond)
	s.restart(s.nic)
	s.run(3 * time.Second)
	s.setCarrier(true)
	s.pulses = nil
	if s.run(6 * time.Second); math.Abs(s.ppb-20) > 0.1 || len(s.pulses) == 0 {
		t.Errorf("%g ppb and %d pulses", s.ppb, len(s.pulses))
	}
}

func TestWhereNothingTellsTheCarriersReturnCountsAsAReset(t *testing.T) {
	deaf := newNIC(igc)
	deaf.deaf = true
	for name, n := range map[string]*nic{"a driver without a profile": newNIC(plain), "a kernel that does not say": deaf} {
		s := pulsing(t, n, 20, nil)
		era := s.last.Era
		s.setCarrier(false)
		if s.run(5 * time.Second); s.last.Era != era || !s.last.Pins {
			t.Errorf("%s, without carrier: %+v", name, s.last)
		}
		s.setCarrier(true)
		if s.run(time.Millisecond); s.last.Era == era || s.last.Pins {
			t.Errorf("%s, with carrier: %+v", name, s.last)
		}
	}
}

func TestNodeHoldsOverThroughALossOfCarrier(t *testing.T) {
	for name, d := range sparing {
		t.Run(name, func(t *testing.T) {
			n := newNIC(d)
			c := newCluster(t, n, nil)
			c.run(15 * time.Second)
			n.setCarrier(false)
			c.run(4 * time.Second)
			n.setCarrier(true)
			c.run(5 * time.Second)
			c.wantStates(0, timekeeper.Locked, timekeeper.Holdover, timekeeper.Locked)
			edges := c.wantOnePulse()
			if c.wantPulsing(edges); checkTrain(edges, time.Second, 0) != nil {
				t.Error(checkTrain(edges, time.Second, 0))
			}
		})
	}
}

func TestNodePutsOutNoWrongEdgeAfterAResetThatRestoresItsTime(t *testing.T) {
	n := newNIC(igc)
	c := newCluster(t, n, nil)
	c.run(15 * time.Second)
	n.now, n.restoreMiss = max(n.now, c.now), -5000
	n.loseCarrierWhileSending()
	c.run(4 * time.Second)
	n.setCarrier(true)
	c.run(15 * time.Second)
	c.wantStates(0, timekeeper.Locked, timekeeper.Acquiring, timekeeper.Locked)
	c.wantPulsing(c.wantOnePulse())
}
