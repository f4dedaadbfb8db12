package phc_test

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/phc"
)

func TestRisingEdgesFallOnTheSecondSoonAfterArming(t *testing.T) {
	eachDriver(t, func(t *testing.T, n *nic) {
		s := start(t, n, onePPS, nil)
		for range 23 { // from all over the second
			s.do(device.Command{Action: device.PinsOff})
			s.now += 43 * int64(time.Millisecond)
			s.wantSilence()
			armed := s.now
			s.arm()
			s.run(5 * time.Second)
			if s.settle(); len(s.edges) > 0 && s.edges[0].host-armed > 31*second/10 {
				t.Errorf("the first edge took %d ns", s.edges[0].host-armed)
			}
			s.wantTrain(time.Second, 0)
		}
		s.wantNoWarning()
	})
}

// The negative control: an igb under another name gets no shift, and the checker must see that.
func TestUnshiftedIntelOutputIsCaught(t *testing.T) {
	n := newNIC(igb)
	n.module = "renamed"
	s := start(t, n, onePPS, nil)
	s.arm()
	s.run(6 * time.Second)
	wantText(t, checkTrain(s.takeEdges(), time.Second, 0), "500000000 ns off")
}

func TestLeftoverOutputIsStoppedAndStepsLeaveNoStrayEdge(t *testing.T) {
	eachDriver(t, func(t *testing.T, n *nic) {
		start(t, n, onePPS, nil).arm() // and is killed
		n.shift(3e8)
		n.now += 5 * second
		if checkTrain(n.takeEdges(), time.Second, 0) == nil || len(n.outputs) == 0 {
			t.Fatal("the leftover output should run at a wrong phase")
		}
		s := start(t, n, onePPS, nil)
		for _, delta := range []time.Duration{37 * time.Second, -250 * time.Millisecond, -1000 * time.Hour, 1} {
			s.run(3 * time.Second)
			s.wantSilence()
			s.arm()
			s.run(5 * time.Second)
			s.wantTrain(time.Second, 0)

			before := s.last
			r := s.do(device.Command{Action: device.Step, Delta: delta})
			if moved := time.Duration(r.PHC-before.PHC) - r.Local.Sub(before.Local); moved != delta || r.Era != before.Era+1 || r.Pins {
				t.Errorf("a step of %v moved the clock by %v: %+v", delta, moved, r)
			}
		}
		s.wantNoWarning()
	})
}

func TestStoppingTurnsTheOutputOff(t *testing.T) {
	eachDriver(t, func(t *testing.T, n *nic) {
		s := start(t, n, onePPS, nil)
		s.arm()
		s.run(5 * time.Second)
		s.wantTrain(time.Second, 0)
		if err := errors.Join(s.controller.Close(), s.clock.Close()); err != nil {
			t.Fatal(err)
		}
		s.now += 5 * second
		s.wantSilence()
	})
}

func TestOtherSignalsComeOutAsAsked(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		driver driver
		output device.Output
	}{
		// This period does not divide a second, so igc would spoil the phase if it moved the start.
		"igc":     {igc, device.Output{Period: 70 * ms, Width: 35 * ms, Phase: ms, CableDelay: 40, Pin: "sdp2"}},
		"igb":     {igb, device.Output{Period: 250 * ms, CableDelay: 40, Pin: "3"}},
		"ice":     {ice, device.Output{Period: 2 * time.Second, Phase: 7, Pin: "SMA2"}},
		"mlx5":    {mlx5RealTime, device.Output{Period: 100 * ms, Width: ms, CableDelay: 40}},
		"TimeHAT": {timeHAT, device.Output{Period: 250 * ms, CableDelay: 40}},
		"bnxt":    {bnxt, device.Output{Period: time.Second, CableDelay: 40, Pin: "1"}},
		"bcm":     {bcm, device.Output{Period: time.Second, Width: 1000}},
		"stmmac":  {stmmac, device.Output{Period: 10 * ms, Phase: 20, Pin: "OUT1"}},
		"unknown": {plain, device.Output{Period: 10 * ms, Width: 5 * ms, CableDelay: 40}},
	} {
		t.Run(name, func(t *testing.T) {
			c.output.Mode = "pps"
			s := start(t, newNIC(c.driver), c.output, nil)
			s.run(15 * time.Second)
			s.wantSilence() // probing must not start anything
			s.arm()
			s.run(8 * time.Second)
			s.wantTrain(c.output.Period, c.output.Phase-c.output.CableDelay)
		})
	}
}

func TestWhatTheHardwareCannotDoIsSaidAtStart(t *testing.T) {
	pps := func(period, width, cable time.Duration) device.Output {
		return device.Output{Mode: "pps", Period: period, Width: width, CableDelay: cable}
	}
	const s1 = time.Second
	for _, c := range []struct {
		driver    driver
		output    device.Output
		reference *device.Reference
		want      string
	}{
		{igc, device.Output{Mode: "beat"}, nil, "use mode pps"},
		{mlx5RealTime, device.Output{Mode: "beat"}, nil, "use mode pps"},
		{plain, device.Output{Mode: "beat"}, nil, "use mode pps"},
		{igc, pps(2*s1, 0, 0), nil, "250ms, 500ms or 1s"},
		{igb, pps(s1, time.Millisecond, 0), nil, "square wave"},
		{i350, onePPS, nil, "mode to none"},
		{ice, pps(1001, 0, 0), nil, "even period"},
		{ice, pps(9*s1, 0, 0), nil, "8.58s"},
		{i40e, pps(s1/2, 0, 0), nil, "1s square wave"},
		{ixgbe, pps(s1, 0, 30), nil, "cable delay"},
		{mlx5, pps(s1, 0, 30), nil, "cable delay"},
		{mlx5, pps(s1, 1000, 0), nil, "leave out the output's width"},
		{mlx5, pps(s1/10, 0, 0), nil, "takes a period of 1s"},
		{bnxt, pps(s1/10, 0, 0), nil, "it makes a 1s pulse"},
		{bnxt, pps(s1, s1/2, 0), nil, "leave out the output's width"},
		{bnxt, device.Output{Mode: "beat"}, nil, "use mode pps"},
		{renamed(bnxt), pps(s1/10, 0, 0), nil, "proves nothing"},
		{renamed(bnxt), pps(s1, 1000, 0), nil, "proves nothing"},
		{renamed(bnxt), device.Output{Mode: "beat"}, nil, "proves nothing"},
		{e810, device.Output{Mode: "pps", Pin: "OUT1"}, &device.Reference{Pin: "IN1"}, "IN1 and OUT1 are one wire"},
		{bcm, pps(s1, time.Millisecond, 0), nil, "4.088µs"},
		{plain, pps(1000, 0, 0), nil, "takes a period of 1s"},
		{plain, pps(s1, 1000, 0), nil, "leave out the output's width"},
		{able, pps(s1, s1, 0), nil, "shorter than the period"},
		{igc, device.Output{Mode: "pps", Pin: "SMA1"}, nil, "SDP0, SDP1, SDP2, SDP3"},
		{ice, device.Output{Mode: "pps", Pin: "GNSS"}, nil, "GNSS cannot be an output"},
		{bcm, onePPS, &device.Reference{}, "SYNC_OUT cannot be both"},
		{igc, device.Output{Mode: "pps", Pin: "SDP1"}, &device.Reference{Pin: "1"}, "SDP1 cannot be both"},
		{ixgbe, onePPS, &device.Reference{}, "no input pin"},
		{driver{module: "e1000e", maxAdjust: 1e6}, onePPS, nil, "no output pin; set the output mode to none"},
		{timeCard, noOutput, nil, "steer the NIC's clock instead"},
	} {
		n := newNIC(c.driver)
		_, err := tryStart(t, n, c.output, c.reference)
		wantText(t, err, "/dev/ptp3", c.want)
		if !errors.Is(err, phc.ErrUnsupported) || len(n.outputs) > 0 {
			t.Errorf("%v: not marked as a setting's fault, or an output was left: %v", err, n.outputs)
		}
	}
}

func TestDriverWithSingleEdgesCarriesTheBeat(t *testing.T) {
	s := start(t, newNIC(able), device.Output{Mode: "beat"}, nil)
	at := s.last.PHC + 2e7
	s.do(device.Command{Action: device.Edge, At: at})
	s.run(3 * time.Second)
	s.do(device.Command{Action: device.Edge, At: at})
	s.wantWarning("a beat got no edge")
	if edges := s.takeEdges(); len(edges) != 1 || edges[0].phc != int64(at) {
		t.Errorf("edges %v, want one at %d", edges, at)
	}
}

func TestTimeCardMakesATestSignal(t *testing.T) {
	n := newNIC(timeCard)
	clock, err := phc.OpenOn(n, auto)
	if err == nil {
		_, err = clock.SetOutput(phc.Output{Period: time.Second})
	}
	if err == nil {
		_, err = clock.Arm()
	}
	n.now += 4 * second
	if err := errors.Join(err, checkTrain(n.takeEdges(), time.Second, 0)); err != nil {
		t.Error(err)
	}
}

func TestStartThatWentStaleIsWithdrawn(t *testing.T) {
	for _, d := range []driver{igb, igc, stmmac} {
		s := start(t, newNIC(d), device.Output{Mode: "pps", Period: 70 * time.Millisecond}, nil)
		s.trouble = func(request uint) error {
			if request == unix.PTP_PEROUT_REQUEST {
				s.now, s.trouble = s.now+3*second, nil
			}
			return nil
		}
		if r := s.do(device.Command{Action: device.PinsOn}); r.Pins || len(s.outputs) > 0 {
			t.Errorf("%s: armed with a start in the past", d.module)
		}
		s.arm()
		s.run(4 * time.Second)
		s.wantTrain(70*time.Millisecond, 0)
	}
}

func TestNoStepWhileTheOutputWillNotStop(t *testing.T) {
	s := start(t, newNIC(bcm), onePPS, nil)
	s.arm()
	s.trouble = func(request uint) error {
		if request == unix.PTP_PEROUT_REQUEST {
			return unix.ETIMEDOUT
		}
		return nil
	}
	if r := s.do(device.Command{Action: device.Step, Delta: time.Millisecond}); !r.Failing || !r.Pins {
		t.Errorf("report %+v", r)
	}
	s.run(3 * time.Second)
	s.wantTrain(time.Second, 0)
	s.wantWarning("cannot stop its outputs")
	s.trouble = nil
	if s.run(time.Millisecond); s.last.Pins || len(s.outputs) > 0 {
		t.Error("the stop was not tried again")
	}
}

func TestOutputKeepsOffTheReceiversPin(t *testing.T) {
	s := start(t, newNIC(igc), onePPS, &device.Reference{Pin: "SDP0"})
	if s.findPin(unix.PTP_PF_EXTTS, 0) != 0 || s.findPin(unix.PTP_PF_PEROUT, 0) != 1 {
		t.Errorf("pins %v", s.pinTable)
	}
}
