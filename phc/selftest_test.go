package phc_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"   //nolint:depguard // the self-test is tried here, where the drivers' models are
	"github.com/pulseapp/pulseapp/internal/appliance/selftest" //nolint:depguard // as above
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/phc"
)

// resettingPort does to the clock what attaching and detaching do.
type resettingPort struct{ *nic }

func (p resettingPort) Try(context.Context) []selftest.Test {
	_ = p.Close()
	return nil
}

func (p resettingPort) Close() error {
	p.reconfigure()
	p.now += 3 * second
	p.setCarrier(true)
	return nil
}

// inUse gives a clock a history that the self-test must not lose.
func inUse(n *nic) *nic {
	n.driftPPB, n.ppb, n.dialled = 23_000, -15_625, -15_625*65_536/1000
	n.base += 1000 * second
	return n
}

// routing lists the pins that have a function, with that and their channel.
func (n *nic) routing() (routed [][3]uint32) {
	for _, pin := range n.pinTable {
		if pin.Func != unix.PTP_PF_NONE {
			routed = append(routed, [3]uint32{pin.Index, pin.Func, pin.Chan})
		}
	}
	return routed
}

// selfTest runs until it is over, or is interrupted that much later. It fails the
// test if the clock is not left as it was.
func selfTest(t *testing.T, n *nic, output device.Output, interruptAfter time.Duration) map[string]selftest.Test {
	t.Helper()
	before, pins, dialled, began := n.course, n.routing(), n.dialled, n.now
	options := auto
	options.Borrowed = true
	clock, err := phc.OpenOn(n, options)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	sleep := func(_ context.Context, d time.Duration) {
		if n.now += int64(d); n.now-began > int64(interruptAfter) {
			cancel()
		}
	}
	tests := map[string]selftest.Test{}
	for _, test := range selftest.Try(ctx, config.Node{Output: output}, selftest.Rig{Clock: clock, Sleep: sleep, Port: resettingPort{n}}) {
		tests[test.Name] = test
	}
	untouched := nic{course: before, now: n.now}
	if off := time.Duration(n.phc() - untouched.phc()); off.Abs() > 20*time.Microsecond || n.ppb != before.ppb || n.dialled != dialled {
		t.Errorf("the clock is left %v off, at %g ppb", off, n.ppb)
	}
	if !slices.Equal(n.routing(), pins) || len(n.outputs)+len(n.inputs) > 0 || n.open {
		t.Errorf("left with outputs %v, inputs %v, open %v and pins %v", n.outputs, n.inputs, n.open, n.routing())
	}
	return tests
}

func ended(tests map[string]selftest.Test, result selftest.Result) (names []string) {
	for name, test := range tests {
		if test.Result == result {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func TestSelfTestPassesOnEachDriver(t *testing.T) {
	for name, j := range loops {
		t.Run(name, func(t *testing.T) {
			n := inUse(withJumper(steerable[name], j))
			output := watched(n, time.Second)
			output.Watch.Delay = 0
			tests := selfTest(t, n, output, time.Hour)
			if len(ended(tests, selftest.Pass)) != 9 {
				t.Errorf("%+v", tests)
			}
			wantText(t, tests["delay"].Detail, "35ns from the output")
		})
	}
}

func TestSelfTestDrivesNoPinWithoutAJumper(t *testing.T) {
	eachDriver(t, func(t *testing.T, n *nic) {
		tests := selfTest(t, inUse(n), onePPS, time.Hour)
		if edges := n.takeEdges(); len(edges) > 0 || len(ended(tests, selftest.Pass)) != 5 || len(ended(tests, selftest.Skipped)) != 4 {
			t.Errorf("edges %v; %+v", edges, tests)
		}
	})
}

func TestSelfTestCatchesEachFault(t *testing.T) {
	for name, c := range map[string]struct {
		driver driver
		loop   string
		spoil  func(*nic)
		fail   []string
		detail string // of the last
	}{
		"inverted, both edges":  {shifted(igc, -second/2), "igc", nil, []string{"phase", "polarity"}, "rises where it should fall"},
		"inverted, rising only": {shifted(ice, second/2), "ice", nil, []string{"phase", "polarity"}, "rises where it should fall"},
		"a TimeHAT left high":   {timeHAT, "TimeHAT", func(n *nic) { n.leftHigh, n.restart = true, nil }, []string{"phase", "polarity"}, "was high before"},
		"twice the rate":        {withPeriod(igc, second/2), "igc", nil, []string{"period"}, "500ms apart"},
		"twice, rising only":    {withPeriod(ice, second/2), "ice", nil, []string{"period"}, "500ms apart"},
		"half the rate":         {withPeriod(ice, 2*second), "ice", nil, []string{"period"}, "2s apart"},
		"walking off":           {withPeriod(stmmac, second-2000), "stmmac", nil, []string{"period"}, "999.998ms apart"},
		"late":                  {shifted(igc, 7e6), "igc", nil, []string{"phase"}, "7.000035ms"},
		"a long cable":          {igc, "igc", func(n *nic) { n.jumper.delay = 3000 }, []string{"phase"}, "set output.watch_delay"},
		"no jumper":             {igc, "igc", func(n *nic) { n.jumper.from = 3 }, []string{"period"}, "check the jumper"},
		"ignores steering":      {ice, "ice", func(n *nic) { n.ignoresSteering = true }, []string{"steer"}, "changed by ±0.0 ppm"},
		"jumps when steered":    {ice, "ice", func(n *nic) { n.steeringJump = 2e5 }, []string{"steer"}, "jump by 200µs"},
		"ignores steps":         {ice, "ice", func(n *nic) { n.ignoresSteps = true }, []string{"step"}, "moved the clock by 0s"},
		"misses a step":         {ice, "ice", func(n *nic) { n.stepMiss = 4e7 }, []string{"step"}, "moved the clock by 1.29s"},
		"no such output":        {i350, "igb", nil, []string{"output"}, "mode to none"},
	} {
		t.Run(name, func(t *testing.T) {
			n := inUse(withJumper(c.driver, loops[c.loop]))
			output := watched(n, time.Second)
			output.Watch.Delay = 0
			if c.spoil != nil {
				c.spoil(n)
			}
			tests := selfTest(t, n, output, time.Hour)
			if failed := ended(tests, selftest.Fail); !slices.Equal(failed, c.fail) {
				t.Errorf("%q failed, want %q: %+v", failed, c.fail, tests)
			}
			wantText(t, tests[c.fail[len(c.fail)-1]].Detail, c.detail, "; ")
		})
	}
}

func TestSelfTestPutsAllBackWheneverItIsInterrupted(t *testing.T) {
	for _, name := range []string{"igb", "igc", "ice", "TimeHAT"} {
		for after := time.Duration(0); after < 10*time.Second; after += 170 * time.Millisecond {
			n := inUse(withJumper(steerable[name], loops[name]))
			if len(n.pinTable) == 4 {
				n.pinTable[3].Func = unix.PTP_PF_EXTTS // on the channel that the watch takes
			}
			if tests := selfTest(t, n, watched(n, time.Second), after); len(ended(tests, selftest.Fail)) > 0 || after < 7*time.Second && len(ended(tests, selftest.Skipped)) == 0 {
				t.Errorf("%s after %v: %+v", name, after, tests)
			}
		}
	}
}

// The control for all of the above: a clock that cannot be put back is reported.
func TestSelfTestSaysWhatItCouldNotPutBack(t *testing.T) {
	n := inUse(newNIC(igb))
	n.ignoresSteps = true
	clock, err := phc.OpenOn(n, auto)
	if err != nil {
		t.Fatal(err)
	}
	sleep := func(_ context.Context, d time.Duration) { n.Sleep(d) }
	tests := selftest.Try(t.Context(), config.Node{Output: noOutput}, selftest.Rig{Clock: clock, Sleep: sleep, Port: resettingPort{n}})
	wantText(t, tests[len(tests)-1], "restore fail", "-16m40")
}
