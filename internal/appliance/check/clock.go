package check

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/pulseapp/pulseapp/phc"
)

func lookAtClock(r *Report, f *facts) {
	s := f.survey
	switch {
	case f.clockErr != nil && f.cfg.Clock == "software" && !errors.Is(f.clockErr, phc.ErrUnsupported):
		r.relay("clock", f.refusalOfPlace(f.clockErr), f.clockErr.Error())
		return
	case f.clockErr != nil:
		r.relay("clock", refusalFor(f.clockErr), f.clockErr.Error())
		return
	case s == nil:
		return
	case s.Index < 0:
		r.add("clock", Warning, "software: the node keeps the agreed time, but no pin carries it", "use a NIC with a PTP hardware clock, and --clock auto")
		return
	}
	if err := cmp.Or(s.SteerErr, s.ReadErr); err != nil {
		// Virtual clocks and a failed reading leave a chance, which the node takes.
		r.relay("clock", choose(errors.Is(err, phc.ErrUnsupported), misconfigured, Problem), err.Error())
	} else {
		r.good("clock", "%s, steers ±%.0f ppm, read to ±%v (cross-stamps: %s)", s.Name, s.MaxAdjustPPB/1e3, s.Uncertainty, s.CrossStamp)
	}
	if f.cluster != nil && s.SteerErr == nil && s.MaxAdjustPPB < 2e3*f.cluster.DriftPPM {
		r.add("clock", Warning, fmt.Sprintf("%s may not reach a peer that is %g ppm away", s.Name, 2*f.cluster.DriftPPM),
			"lower the cluster's drift_ppm if the oscillators are better than that")
	}
	if s.Profiled {
		r.good("driver", "%s makes %s", s.Driver, s.Signals)
	} else {
		r.add("driver", Warning, s.Driver+" has no profile: its output is tried at start, but its polarity and phase are taken on trust",
			"run pulseapp selftest with a jumper, or look at pulseapp pins drive on an oscilloscope, beside a known pulse, before wiring it to equipment")
	}
}

func lookAtPins(r *Report, f *facts) {
	s := f.survey
	if s == nil {
		return
	}
	for _, err := range []error{s.OutputErr, s.InputErr} {
		if err != nil {
			r.relay("pins", refusalFor(err), err.Error())
		}
	}
	if s.OutputErr != nil || s.InputErr != nil {
		return
	}
	names := make([]string, len(s.Pins))
	for i, pin := range s.Pins {
		names[i] = pin.Name
	}
	text := cmp.Or(strings.Join(names, ", "), "none") + "; output mode " + f.cfg.Output.Mode
	if f.cfg.Output.Mode != "none" {
		text += " on " + cmp.Or(f.cfg.Output.Pin, "the first that can")
		if pin := f.cfg.Output.Watch.Pin; pin != "" {
			text += ", watched on " + pin
		}
	}
	if f.self.Reference == "gnss" {
		text += "; reference on " + cmp.Or(f.cfg.Reference.Pin, "the next that can")
	}
	switch {
	case s.Untried:
		r.add("pins", Warning, text+": only a request to the driver shows whether it makes this signal, and a node does not start if not",
			"pulseapp selftest makes that request")
	case s.Toggles && f.cfg.Output.Watch.Pin == "":
		r.add("pins", Warning, text+": this igc module is not the kernel's, and the TimeHAT's toggles the pin, so a pin left high inverts the pulse",
			"wire the output back to an input, and set output.watch_pin")
	default:
		r.good("pins", "%s", text)
	}
}

func lookAtRivals(r *Report, f *facts) {
	s, holders := f.survey, strings.Join(f.holders, ", ")
	const remedy = "stop phc2sys, ts2phc or whatever else sets this clock; ptp4l may stay, with free_running 1"
	switch {
	case s == nil:
	case s.Claimed && f.outlets.running:
		r.heldByRunning(f, refused)
	case s.Claimed:
		r.add("steering", refused, strings.TrimSuffix("another pulseapp is steering this clock: "+holders, ": "),
			"stop it before starting this node; if it is this node, pulseapp status tells how it is doing")
	case s.Steered:
		r.add("steering", Problem, "another program is changing this clock's frequency: "+cmp.Or(holders, "run the check as root to see which"), remedy)
	case holders != "":
		r.add("steering", Warning, s.Name+" is open in "+holders+", though its frequency stayed put", remedy)
	case s.Index >= 0:
		r.good("steering", "no other program was seen to hold or steer %s", s.Name)
	}
}

// refusalFor tells what the hardware can never do from what it cannot do now.
func refusalFor(err error) Level {
	return choose(errors.Is(err, phc.ErrUnsupported), misconfigured, refused)
}
