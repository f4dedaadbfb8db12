package phc_test

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/device"
)

func withReceiver(d driver, pin uint32, width time.Duration) *nic {
	n := newNIC(d)
	n.pulsePin, n.pulseWidth = pin, int64(width)
	return n
}

func TestEachDriverGivesTheReferencePulseAcrossAStep(t *testing.T) {
	for name, pin := range map[string]uint32{"igb": 1, "igc": 1, "ice": 3, "i40e": 1, "mlx5": 0, "stmmac": 0, "unknown": 1, "TimeHAT": 1, "E810": 1, "bnxt": 1} {
		t.Run(name, func(t *testing.T) {
			s := start(t, withReceiver(steerable[name], pin, 100*time.Millisecond), onePPS, &device.Reference{})
			for _, delta := range []time.Duration{-1200 * time.Millisecond, 300 * time.Microsecond, time.Hour} {
				s.run(10 * time.Second)
				s.wantPulses(6)
				s.now += second // an edge is waiting when the step comes
				s.do(device.Command{Action: device.Step, Delta: delta})
			}
			s.wantNoWarning()
			if err := s.clock.Close(); err != nil || len(s.inputs) > 0 {
				t.Errorf("after Close: %v, inputs %v", err, s.inputs)
			}
		})
	}
}

func TestLeadingEdgeIsUsedWhenBothAreStamped(t *testing.T) {
	for _, width := range []time.Duration{10 * time.Microsecond, 1500 * time.Microsecond, 100 * time.Millisecond, 200 * time.Millisecond} {
		for _, startAt := range []time.Duration{width / 2, 700 * time.Millisecond} { // a falling edge first, or a rising one
			t.Run(fmt.Sprint(width, startAt), func(t *testing.T) {
				n := withReceiver(igb, 1, width)
				n.now += int64(startAt)
				s := start(t, n, noOutput, &device.Reference{})
				s.run(10 * time.Second)
				s.wantPulses(7)
				s.wantNoWarning()
			})
		}
	}
}

func TestHalfSecondPulseIsReportedAsUndecidable(t *testing.T) {
	s := start(t, withReceiver(igc, 1, 500*time.Millisecond), noOutput, &device.Reference{})
	for s.run(5 * time.Second); s.now < 120*second; s.run(time.Millisecond) {
		s.wantWarning("cannot tell", "100ms")
	}
	if len(s.pulses) > 0 {
		t.Errorf("%d pulses were believed", len(s.pulses))
	}
}

func TestOldInputRequestIsTheFallback(t *testing.T) {
	for _, d := range []driver{bcm, plain} {
		n := withReceiver(d, 0, 100*time.Millisecond)
		n.noNewInputRequest = true
		s := start(t, n, noOutput, &device.Reference{Pin: "0"})
		s.run(10 * time.Second)
		s.wantPulses(6)
	}
}

func TestOldOutputRequestNeverCarriesAPhase(t *testing.T) {
	n := newNIC(ice)
	n.trouble = func(request uint) error {
		if request == unix.PTP_PEROUT_REQUEST2 {
			return unix.ENOTTY
		}
		return nil
	}
	n.firstRise = atStart // takes a phase for a start long past
	s := start(t, n, device.Output{Mode: "pps", Phase: time.Millisecond}, nil)
	s.arm()
	s.run(4 * time.Second)
	s.wantTrain(time.Second, time.Millisecond)
}

func TestGapsInTheInputAreTolerated(t *testing.T) {
	for _, d := range []driver{bcm, igb} {
		n := withReceiver(d, 0, 100*time.Millisecond)
		n.readsHideEdges = true
		s := start(t, n, noOutput, &device.Reference{Pin: "0"})
		for i := range int64(240) {
			s.now += 150e6 + i*i%11*20e6
			s.do(device.Command{})
		}
		if len(s.pulses) > 45 {
			t.Fatalf("%d pulses in a minute: too few were hidden to prove anything", len(s.pulses))
		}
		s.wantPulses(12)
	}
}

func TestStaleEventIsNotAPulse(t *testing.T) {
	s := start(t, withReceiver(bcm, 0, time.Millisecond), noOutput, &device.Reference{})
	s.run(5 * time.Second)
	stale := unix.PtpExttsEvent{T: clockTime(s.pulses[len(s.pulses)-1])}
	s.wantPulses(3)
	era := s.last.Era

	s.noCarrier, s.pulseWidth = true, 0
	for range 40 {
		s.queue = append(s.queue, stale)
		s.run(time.Millisecond)
	}
	if len(s.pulses) > 0 || s.last.Era != era {
		t.Errorf("without carrier: %d pulses, era %d", len(s.pulses), s.last.Era)
	}
	s.noCarrier, s.pulseWidth = false, 1e6
	s.run(5 * time.Second)
	if s.wantPulses(3); s.last.Era != era {
		t.Errorf("the link's return began %d eras", s.last.Era-era)
	}
}

func TestCableOnAnotherPinIsWarnedOf(t *testing.T) {
	s := start(t, withReceiver(igc, 2, 100*time.Millisecond), onePPS, &device.Reference{})
	s.run(6 * time.Second)
	s.wantWarning("pin SDP1 gets no reference pulse", "SDP0, SDP2, SDP3")
	s.pulsePin = 1
	s.run(4 * time.Second)
	s.wantNoWarning()
}

func TestReceiverAtFourHertzIsWarnedOf(t *testing.T) {
	s := start(t, newNIC(bcm), noOutput, &device.Reference{})
	for range 40 {
		s.queue = append(s.queue, unix.PtpExttsEvent{T: clockTime(s.phc() - s.phc()%25e7)})
		s.run(time.Millisecond)
	}
	if s.wantWarning("set the receiver to 1 Hz"); len(s.pulses) > 0 {
		t.Errorf("%d pulses were believed", len(s.pulses))
	}
}

func TestReferenceCableDelayIsTakenOff(t *testing.T) {
	s := start(t, withReceiver(ice, 3, time.Millisecond), noOutput, &device.Reference{CableDelay: 75})
	s.run(4 * time.Second)
	for i := range s.pulses {
		s.pulses[i] += 75
	}
	s.wantPulses(2)
}
