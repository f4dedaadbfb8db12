package phc

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	softwareName         = "software"
	softwareMaxAdjustPPB = 62_499_999 // as an i210 or i226
	// eventQueue is how many input events the kernel keeps for a reader.
	eventQueue = 128
)

var (
	softwareOutput = Pin{Index: 0, Name: "OUT", Function: functionOutput}
	softwareInput  = Pin{Index: 1, Name: "IN", Function: functionInput}
)

func softwarePins() []Pin { return []Pin{softwareOutput, softwareInput} }

// software is a clock made of arithmetic on host time.
type software struct {
	journal *journal
	file    *os.File // nil in memory
	output  Output

	loopback            bool
	listening, watching bool          // IN serves one or the other
	heard               timebase.Host // input edges up to here have been handed out
	loopedBack          timebase.PHC  // the same, with the loopback
}

func newSoftware() *software {
	j := new(journal)
	j.begin(Oscillator{}, 0)
	return &software{journal: j}
}

func openSoftware(path string) (Clock, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		if err = createJournal(path, Oscillator{}, 0); err == nil || errors.Is(err, fs.ErrExist) {
			file, err = os.OpenFile(path, os.O_RDWR, 0)
		}
	}
	if err != nil {
		return nil, fileFailed(path, err)
	}
	var j *journal
	if err = claim(fileLocker(file), path); err == nil {
		j, err = mapJournal(file)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	if j.header.Boot != bootID() {
		j.begin(j.header.Oscillator, 0) // a NIC does not keep its time across a reboot either
	}
	return &software{journal: j, file: file}, nil
}

func (c *software) Info() Info {
	return Info{Name: softwareName, Index: -1, Driver: softwareName, MaxAdjustPPB: softwareMaxAdjustPPB, CrossStamp: "exact"}
}

func (c *software) Oscillator() Oscillator { return c.journal.header.Oscillator }

func (c *software) Read() (Sample, error) {
	s, now, err := c.journal.observe()
	if err != nil {
		return Sample{}, err
	}
	systemAhead, _ := systemOffset(hostclock.Now, systemNow)
	return Sample{
		Host:     now,
		PHC:      c.journal.read(&s, now),
		SystemNS: int64(now) + systemAhead + s.SystemError,
		Resets:   uint32(s.Resets),
	}, nil
}

func systemNow() int64 { return time.Now().UnixNano() }

func (c *software) Frequency() (float64, error) {
	_, s, err := c.journal.latest()
	return s.PPB, err
}

func (c *software) Steer(ppb float64) (timebase.Host, error) {
	if math.IsNaN(ppb) || math.Abs(ppb) > softwareMaxAdjustPPB {
		return 0, fmt.Errorf("%s: %g ppb is beyond the clock's range", softwareName, ppb)
	}
	return c.journal.change(func(s segment) segment {
		s.PPB = ppb
		return s
	})
}

func (c *software) Step(delta time.Duration) error { return c.journal.step(delta) }

func (j *journal) step(delta time.Duration) error {
	_, err := j.change(func(s segment) segment {
		s.Time += timebase.PHC(delta)
		return s
	})
	return err
}

func (c *software) Pins() ([]Pin, error) { return softwarePins(), nil }

// fixedPin refuses any name but that of the one pin with the wanted function.
func fixedPin(name string, want Pin) error {
	if name == "" {
		return nil
	}
	pin, err := findPin(softwareName, softwarePins(), name)
	if err == nil && pin != want {
		return unsupportedf("%s: pin %s cannot be an %s; use pin %s", softwareName, pin.Name, want.Function, want.Name)
	}
	return err
}

func (c *software) SetOutput(o Output) (Pin, error) {
	if err := fixedPin(o.Pin, softwareOutput); err != nil {
		return Pin{}, err
	}
	if err := o.checkShape(softwareName); err != nil {
		return Pin{}, err
	}
	c.output = o
	return softwareOutput, nil
}

func (c *software) Arm() (first timebase.PHC, err error) {
	if c.output.Period == 0 {
		return 0, errNoSignal
	}
	_, err = c.journal.change(func(s segment) segment {
		first = c.output.firstEdge(s.Time + 1)
		s.Start, s.Period = first, int64(c.output.Period)
		return s
	})
	c.loopedBack = first - 1 // the clock may have been stepped back
	return first, err
}

func (c *software) Fire(at timebase.PHC) error {
	late := false
	_, err := c.journal.change(func(s segment) segment {
		if late = at <= s.Time; !late {
			s.Start, s.Period = at, 0
		}
		return s
	})
	if err == nil && late {
		return errTooLate
	}
	return err
}

func (c *software) Silence() error {
	_, err := c.journal.change(func(s segment) segment {
		s.Start, s.Period = 0, 0
		return s
	})
	return err
}

func (c *software) Listen(pin string) (Input, error) {
	return c.startInput(pin, &c.listening, c.watching)
}
func (c *software) Watch(pin string) (Input, error) {
	return c.startInput(pin, &c.watching, c.listening)
}

func (c *software) startInput(pin string, use *bool, taken bool) (Input, error) {
	if err := fixedPin(pin, softwareInput); err != nil {
		return Input{}, err
	}
	if taken {
		return Input{}, unsupportedf("%s: pin %s cannot be both the reference input and the watch pin; leave out the watch pin", softwareName, softwareInput.Name)
	}
	*use, c.heard = true, hostclock.Now()
	return Input{Pin: softwareInput, RisingOnly: true}, nil
}

func (c *software) Event() (timebase.PHC, bool) { return c.event(c.listening) }

// Returned finds a jumper, unless a TestBench has put its own signal on the pin.
func (c *software) Returned() (timebase.PHC, bool) { return c.event(c.watching) }

func (c *software) event(started bool) (timebase.PHC, bool) {
	if !started {
		return 0, false
	}
	s, now, err := c.journal.observe()
	if err == nil && (c.loopback || c.watching && s.Pulse.At == 0) {
		return c.ownEdge(&s, now)
	}
	if err != nil || s.Pulse.At == 0 {
		return 0, false
	}
	edge := s.Pulse.after(max(c.heard, now-eventQueue*timebase.Host(time.Second)))
	if edge > now {
		return 0, false
	}
	c.heard = edge
	if s, err = c.journal.at(s, edge); err != nil {
		return 0, false
	}
	return c.journal.read(&s, edge), true
}

// ownEdge returns the next edge of the periodic output that is running.
func (c *software) ownEdge(s *segment, now timebase.Host) (timebase.PHC, bool) {
	if s.Period == 0 {
		return 0, false
	}
	reading := c.journal.read(s, now)
	from := max(s.Start, c.loopedBack+1, reading-eventQueue*timebase.PHC(min(s.Period, 1e9)))
	edge := c.output.firstEdge(from)
	if edge > reading {
		return 0, false
	}
	c.loopedBack = edge
	return edge, true
}

func (c *software) Close() error {
	c.listening, c.watching = false, false
	if c.file == nil {
		return nil
	}
	file, mapped := c.file, c.journal
	c.file, c.journal = nil, &journal{header: mapped.header}
	return errors.Join(mapped.unmap(), file.Close())
}
