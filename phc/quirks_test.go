package phc_test

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/phc"
)

func TestTimeHATKeepsItsPolarityWhereverItIsStopped(t *testing.T) {
	for _, d := range []driver{timeHAT, builtApart(timeHAT)} {
		n := newNIC(d)
		for i := range 40 {
			s := start(t, n, onePPS, nil)
			s.takeEdges()
			s.arm()
			s.run(5 * time.Second)
			s.now += int64(i) * 27e6
			s.wantTrain(time.Second, 0)
			if i%2 == 0 { // else it is killed
				s.do(device.Command{Action: device.PinsOff})
			}
		}
	}
}

// The control: the model does invert a pulse that was stopped while high.
func TestTimeHATLeftHighIsInverted(t *testing.T) {
	n := newNIC(timeHAT)
	s := start(t, n, onePPS, nil)
	n.leftHigh = true
	s.arm()
	s.run(6 * time.Second)
	wantText(t, checkTrain(s.takeEdges(), time.Second, 0), "500000000 ns off")
}

func TestDefaultPinsCarryBothOutputAndReference(t *testing.T) {
	for name, c := range map[string]struct {
		driver driver
		input  uint32
	}{"E810": {e810, 1}, "E810-T": {e810T, 0}} {
		t.Run(name, func(t *testing.T) {
			s := start(t, withReceiver(c.driver, c.input, time.Millisecond), onePPS, &device.Reference{})
			s.arm()
			s.run(10 * time.Second)
			s.wantPulses(8)
			s.wantTrain(time.Second, 0)
		})
	}
}

func TestOutputKeepsOffTheReceiversWire(t *testing.T) {
	s := start(t, withReceiver(e810, 0, time.Millisecond), onePPS, &device.Reference{Pin: "IN0"})
	s.arm()
	s.run(10 * time.Second)
	s.wantPulses(8)
	s.wantTrain(time.Second, 0)
}

func TestPulseThatTheFirmwareStartedIsStopped(t *testing.T) {
	n := newNIC(bnxt)
	n.pinTable[1].Func, n.outputs[1] = unix.PTP_PF_PEROUT, &generator{next: n.phc() + second, period: second}
	s := start(t, n, noOutput, nil)
	s.run(3 * time.Second)
	s.wantSilence()
}

// A survey cannot ask the driver, so it may be unsure. It may not be wrong.
func TestSurveyAgreesWithTheStart(t *testing.T) {
	names := []string{"", "0", "1", "2", "3", "4"}
	for _, d := range []driver{igc, ice, e810, e810T, bnxt, bcm, stmmac, ixgbe} {
		for i := range len(names) * len(names) * len(names) {
			output, input, watch := names[i%6], names[i/6%6], names[i/36]
			survey, err := phc.InspectOn(newNIC(d), auto, phc.Question{Output: &phc.Output{Pin: output, Period: time.Second}, InputPin: &input, WatchPin: watch})
			foreseen := errors.Join(err, survey.OutputErr, survey.InputErr)
			_, err = tryStart(t, newNIC(d), device.Output{Mode: "pps", Pin: output, Watch: device.Watch{Pin: watch}}, &device.Reference{Pin: input})
			if (foreseen == nil) != (err == nil) {
				t.Errorf("%s, output %q, reference %q, watch %q: the survey says %v, and the start %v", d.module, output, input, watch, foreseen, err)
			}
		}
	}
}
