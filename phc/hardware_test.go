package phc_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/phc"
)

func TestBestCrossStampIsFoundAndIsTrue(t *testing.T) {
	for _, c := range []struct {
		driver        driver
		oldKernel     bool
		profile, want string
	}{
		{igc, false, "igc", "precise"},
		{bcm, false, "bcm-phy-ptp", "extended"},
		{mlx5, true, "mlx5", "extended, through the system clock"},
		{stmmac, false, "stmmac", "basic"},
		{plain, false, "plain", "extended"},
	} {
		n := newNIC(c.driver)
		n.oldKernel = c.oldKernel
		s := start(t, n, noOutput, nil)
		if info := s.clock.Info(); info.CrossStamp != c.want || info.Driver != c.profile || info.Index != fakeIndex || info.MaxAdjustPPB != float64(n.maxAdjust) {
			t.Errorf("got %+v, want %s with %s", info, c.profile, c.want)
		}
		r := s.last
		if miss := time.Duration(int64(r.PHC) - n.at(int64(r.Local))); !r.Valid || miss.Abs() > r.Uncertainty || r.Uncertainty > 100 {
			t.Errorf("%s: off by %v in %+v", c.want, miss, r)
		}
		if int64(r.System) != systemAtBoot+int64(r.Local)+int64(taiOffset) {
			t.Errorf("%s: system time %d at %d", c.want, r.System, r.Local)
		}
	}
}

func TestFailingPreciseStampFallsBack(t *testing.T) {
	n := newNIC(igc)
	n.oldKernel = true
	n.trouble = func(request uint) error {
		if request == unix.PTP_SYS_OFFSET_PRECISE {
			return unix.ETIMEDOUT
		}
		return nil
	}
	if s := start(t, n, noOutput, nil); !s.last.Valid {
		t.Error("no reading")
	}
}

func TestOpeningNamesTheCauseAndTheRemedy(t *testing.T) {
	for want, c := range map[string]struct {
		options phc.Options
		prepare func(*nic)
	}{
		"eth9: no such interface":                           {phc.Options{Clock: "auto", Interface: "eth9"}, nil},
		"/dev/ptp7: no such clock":                          {phc.Options{Clock: "/dev/ptp7"}, nil},
		"/dev/null: not a PTP clock":                        {phc.Options{Clock: "/dev/null"}, nil},
		"give --interface":                                  {phc.Options{Clock: "auto"}, nil},
		"eth0: no PTP hardware clock; use --clock software": {auto, func(n *nic) { n.removed = true }},
		"bring the link up":                                 {auto, func(n *nic) { n.removed, n.noCarrier = true, true }},
		"/dev/ptp3: another pulseapp is steering":           {auto, func(n *nic) { n.lockedByOther = true }},
	} {
		n := newNIC(igc)
		if c.prepare != nil {
			c.prepare(n)
		}
		_, err := phc.OpenOn(n, c.options)
		if wantText(t, err, want); n.open || n.changes > 0 {
			t.Errorf("%s: the device was left open, or changed", want)
		}
	}
}

// lateLink has its clock only once the link has come up.
type lateLink struct{ *nic }

func (l lateLink) Sleep(d time.Duration) {
	if l.nic.Sleep(d); l.now > 102*second {
		l.removed, l.noCarrier = false, false
	}
}

func TestClockThatAppearsAfterLinkUpIsAwaited(t *testing.T) {
	n := newNIC(bcm)
	n.removed, n.noCarrier = true, true
	if _, err := phc.OpenOn(lateLink{n}, phc.Options{Clock: "auto", Interface: "eth0", Wait: 5 * time.Second}); err != nil || n.changes > 0 {
		t.Errorf("%v, after %d changes", err, n.changes)
	}
}

// flaky makes one call in five time out or take 73 ms.
func flaky(n *nic, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	n.trouble = func(uint) error {
		switch random.IntN(20) {
		case 0, 1, 2:
			return unix.ETIMEDOUT
		case 3:
			n.now += 73e6
		}
		return nil
	}
}

func TestTimeoutsAndSlowCallsSkipSamplesAndRaiseNoFalseAlarm(t *testing.T) {
	for seed := range uint64(10) {
		n := newNIC(bcm)
		n.oldKernel, n.driftPPB = seed%2 == 0, 90_000
		s := start(t, n, onePPS, nil)
		s.arm()
		flaky(n, seed)
		era, valid := s.last.Era, 0
		for i := range 400 {
			s.now += 60e6
			r := s.do(device.Command{Action: device.Steer, FrequencyPPB: float64(i%7-3) * 1e5})
			if !r.Valid {
				continue
			}
			if valid++; r.Since > r.PHC || r.Uncertainty > time.Millisecond {
				t.Fatalf("report %+v", r)
			}
		}
		if s.wantTrain(time.Second, 0); s.last.Era != era || valid < 250 || valid > 380 {
			t.Errorf("seed %d: %d new eras, %d of 400 samples", seed, s.last.Era-era, valid)
		}
	}
}

func TestStepThatMissesIsReportedWhereItLanded(t *testing.T) {
	s := start(t, newNIC(bcm), onePPS, nil)
	s.stepMiss = 4_800_000
	r := s.do(device.Command{Action: device.Step, Delta: time.Second})
	if s.run(time.Second); int64(r.PHC) != s.at(int64(r.Local)) || r.Since != r.PHC || s.last.Era != r.Era {
		t.Errorf("report %+v, then %+v", r, s.last)
	}
}

func TestBusyClockPointsToVirtualClocks(t *testing.T) {
	n := newNIC(igc)
	s := start(t, n, onePPS, nil)
	n.virtualClocks = true
	s.do(device.Command{Action: device.Steer, FrequencyPPB: 10})
	if s.run(time.Second); !s.last.Failing || s.last.FrequencyPPB != 0 {
		t.Errorf("report %+v", s.last)
	}
	s.wantWarning("virtual clocks", "/sys/class/ptp/ptp3/n_vclocks")
	_, err := tryStart(t, n, onePPS, nil)
	wantText(t, err, "virtual clocks")

	n.virtualClocks = false
	if s.run(time.Second); s.last.Failing {
		t.Error("still failing")
	}
	s.wantNoWarning()
}

func TestUpsetsAreNoticedAndRepaired(t *testing.T) {
	for name, upset := range map[string]func(*station){
		"link reset, 37 s off":        func(s *station) { s.resetLink() },
		"set by another program":      func(s *station) { s.shift(100_000) },
		"rerouted by another program": func(s *station) { _ = s.setPin(unix.PtpPinDesc{Index: 0}) },
		"removed and brought back": func(s *station) {
			s.resetLink()
			s.removed = true
			s.run(3 * time.Second)
			s.wantWarning("bring the interface up")
			s.removed = false
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := withReceiver(igb, 1, 100*time.Millisecond)
			n.driftPPB = -50_000
			s := start(t, n, onePPS, &device.Reference{})
			s.do(device.Command{Action: device.Step, Delta: taiOffset})
			s.do(device.Command{Action: device.Steer, FrequencyPPB: 50_000})
			s.arm()
			s.run(5 * time.Second)
			s.wantTrain(time.Second, 0)
			era := s.last.Era

			upset(s)
			if s.run(time.Millisecond); s.last.Era == era || s.last.Pins || math.Abs(s.ppb-50_000) > 0.1 {
				t.Fatalf("report %+v, at %g ppb", s.last, s.ppb)
			}
			s.wantWarning("pulseapp check")
			s.takeEdges()
			s.pulses = nil
			s.run(6 * time.Second)
			if s.wantSilence(); len(s.pulses) == 0 {
				t.Error("the input did not come back")
			}
			s.arm()
			s.run(time.Minute)
			s.wantTrain(time.Second, 0)
			s.wantNoWarning()
		})
	}
}

func TestAnotherProgramsSteeringIsUndoneAndReported(t *testing.T) {
	s := start(t, newNIC(igc), onePPS, nil)
	s.do(device.Command{Action: device.Steer, FrequencyPPB: 1000})
	if err := s.Adjtime(&unix.Timex{Modes: unix.ADJ_FREQUENCY, Freq: 1}); err != nil {
		t.Fatal(err)
	}
	if s.run(time.Millisecond); s.ppb != 1000 {
		t.Errorf("the clock runs at %g ppb", s.ppb)
	}
	s.wantWarning("another program changed the clock's frequency")
}

func TestHardwareDoesNotAllocate(t *testing.T) {
	s := start(t, newNIC(igb), onePPS, &device.Reference{})
	s.past = make([]course, 0, 200) // the fake's own memory
	if n := testing.AllocsPerRun(100, func() {
		s.now += 1e8
		s.controller.Do(device.Command{Action: device.Steer, FrequencyPPB: 5})
	}); n != 0 {
		t.Errorf("%g allocations a command", n)
	}
}

func TestSurveyChangesNothingAndForeseesRefusals(t *testing.T) {
	question := phc.Question{Output: &phc.Output{Period: time.Second}, InputPin: new(""), Watch: time.Second}
	inspect := func(n *nic) phc.Survey {
		survey, err := phc.InspectOn(n, auto, question)
		if err != nil || n.changes > 0 || n.open {
			t.Fatalf("%v, after %d changes", err, n.changes)
		}
		return survey
	}
	s := inspect(newNIC(igc))
	if err := errors.Join(s.ReadErr, s.SteerErr, s.OutputErr, s.InputErr); err != nil || !s.Profiled || s.Claimed || s.Steered || len(s.Pins) != 4 {
		t.Errorf("a healthy igc: %+v", s)
	}
	wantText(t, inspect(newNIC(bcm)).InputErr, "cannot be both")
	wantText(t, inspect(newNIC(ixgbe)).InputErr, "no input pin")
	wantText(t, inspect(newNIC(timeCard)).SteerErr, "frequency")

	n := newNIC(plain)
	n.virtualClocks = true
	n.trouble = func(uint) error {
		n.dialled++
		return nil
	}
	if s = inspect(n); s.Profiled || !s.Steered {
		t.Errorf("an unknown clock that is being steered: %+v", s)
	}
	wantText(t, s.SteerErr, "virtual clocks")
	if n.lockedByOther = true; !inspect(n).Claimed {
		t.Error("the other pulseapp was not seen")
	}
}
