package phc

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// Survey is what can be learnt about a clock without changing it, even while
// another process steers it.
type Survey struct {
	Info
	Pins []Pin
	// Signals says in words what the output can carry.
	Signals string
	// Profiled is set if the driver's quirks are known, and NeedsSysTime if its
	// output takes CAP_SYS_TIME.
	Profiled, NeedsSysTime bool

	// Untried is set if only a request to the driver can tell whether it makes the
	// output, and Toggles if the output's polarity may rest on the level that the pin was left at.
	Untried, Toggles bool

	Uncertainty time.Duration // of one reading
	// Claimed is set if a pulseapp holds the clock, and Steered if its frequency
	// changed while it was watched.
	Claimed, Steered bool

	// Why the clock could not be read or steered, or could not make the output or
	// take the input that were asked about. Each is nil if nothing is known against it.
	ReadErr, SteerErr, OutputErr, InputErr error
}

// Question is what a survey should look into.
type Question struct {
	Output   *Output       // nil for none
	InputPin *string       // nil for none; empty picks one
	WatchPin string        // the input that the output comes back on; empty for none
	Watch    time.Duration // how long to watch for steering
}

// Inspect surveys the clock that Open would open.
func Inspect(o Options, q Question) (Survey, error) {
	if o.Clock == softwareName {
		return inspectSoftware(o.File, q)
	}
	k, err := newLinux()
	if err != nil {
		return Survey{}, err
	}
	return inspectHardware(k, o, q)
}

func inspectSoftware(path string, q Question) (Survey, error) {
	c := newSoftware()
	s := Survey{Info: c.Info(), Pins: softwarePins(), Signals: "any signal, and single edges, on a pin that exists only in memory", Profiled: true}
	if q.Output != nil {
		_, s.OutputErr = c.SetOutput(*q.Output)
	}
	if q.InputPin != nil {
		_, s.InputErr = c.Listen(*q.InputPin)
	}
	if q.WatchPin != "" && s.InputErr == nil {
		_, s.InputErr = c.Watch(q.WatchPin)
	}
	if path == "" {
		return s, nil
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return s, fileFailed(path, textfile.CanReplace(path, journalSize))
	}
	if err != nil {
		return s, fileFailed(path, err)
	}
	defer file.Close()
	s.Claimed = claimed(fileLocker(file))
	j, err := mapJournal(file)
	if err != nil {
		return s, err
	}
	return s, j.unmap()
}

func inspectHardware(k kernel, o Options, q Question) (Survey, error) {
	defer k.Close()
	index, err := locate(k, o)
	if err != nil {
		return Survey{}, err
	}
	c := &hardware{kernel: k, options: o}
	writeErr := openFailed(index, c.load(index, unix.O_RDWR))
	if writeErr != nil && c.load(index, unix.O_RDONLY) != nil {
		return Survey{}, writeErr
	}
	c.describe(index)
	s := Survey{
		Info: c.info, Signals: c.profile.can, Profiled: c.known, NeedsSysTime: c.profile.ppsRequest,
		Claimed: claimed(k.Lock), SteerErr: writeErr,
	}
	if s.Pins, err = c.Pins(); err != nil {
		return s, err
	}
	for range 3 {
		var sample Sample
		if sample, s.ReadErr = c.Read(); s.ReadErr == nil {
			s.Uncertainty = sample.Uncertainty
			break
		}
	}
	if count := k.Attribute(index, "n_vclocks"); count != "" && count != "0" {
		s.SteerErr = fmt.Errorf("%s: may refuse to be steered; %s", s.Name, removeVirtualClocks(index))
	}
	if c.profile.unsteerable || c.caps.Max_adj == 0 {
		s.SteerErr = c.refuseSteering()
	}
	s.OutputErr, s.InputErr = c.foresee(q)
	if o := q.Output; o != nil {
		s.Untried = c.profile.probed && (!o.plain() || o.Phase != 0)
		s.Toggles = c.profile.toggled(*o) || c.unsureModule && o.Period == time.Second
	}
	if before, err := c.Frequency(); err == nil && q.Watch > 0 && !s.Claimed {
		k.Sleep(q.Watch)
		after, err := c.Frequency()
		s.Steered = err == nil && after != before
	}
	return s, nil
}

// foresee finds the objections that need no request to the driver. It gives out
// the pins in the order in which a node does: named inputs first.
func (c *hardware) foresee(q Question) (outputErr, inputErr error) {
	reserve := func(name string, r *route) error {
		pins, err := c.candidates(name, r)
		if err == nil {
			*r = route{chosen: true, function: c.functionOf(r), pin: pins[0]}
			r.pin.Function = functionName(r.function)
		}
		return err
	}
	if q.InputPin != nil && *q.InputPin != "" {
		inputErr = reserve(*q.InputPin, &c.input)
	}
	if q.WatchPin != "" {
		inputErr = cmp.Or(inputErr, reserve(q.WatchPin, &c.watch))
	}
	if q.Output != nil {
		if outputErr = c.profile.check(c.info.Name, *q.Output); outputErr == nil {
			outputErr = reserve(q.Output.Pin, &c.output)
		}
	}
	if q.InputPin != nil && *q.InputPin == "" {
		inputErr = cmp.Or(inputErr, reserve("", &c.input))
	}
	return outputErr, inputErr
}
