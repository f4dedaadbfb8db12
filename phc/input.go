package phc

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// stamps is one input's share of the kernel's queue. Like that, it drops its oldest.
type stamps struct {
	at         [eventQueue]timebase.PHC
	head, tail uint
}

func (s *stamps) push(at timebase.PHC) {
	if s.tail-s.head == eventQueue {
		s.head++
	}
	s.at[s.tail%eventQueue] = at
	s.tail++
}

func (s *stamps) pop() (timebase.PHC, bool) {
	if s.head == s.tail {
		return 0, false
	}
	s.head++
	return s.at[(s.head-1)%eventQueue], true
}

func (c *hardware) Listen(pin string) (Input, error) { return c.listen(pin, &c.input) }
func (c *hardware) Watch(pin string) (Input, error)  { return c.listen(pin, &c.watch) }

func (c *hardware) Event() (timebase.PHC, bool)    { return c.next(&c.input, &c.received) }
func (c *hardware) Returned() (timebase.PHC, bool) { return c.next(&c.watch, &c.returned) }

func (c *hardware) listen(pin string, r *route) (Input, error) {
	if err := c.choose(pin, r); err != nil {
		return Input{}, err
	}
	input, err := c.startInput(r)
	return input, c.failed("stamp edges on pin "+r.pin.Name, err)
}

func (c *hardware) startInput(r *route) (Input, error) {
	const rising = unix.PTP_ENABLE_FEATURE | unix.PTP_RISING_EDGE
	p := &c.profile
	if !p.bothEdges {
		// Only the new request makes the driver promise which edges it stamps.
		if err := c.requestExtts(r, unix.PTP_EXTTS_REQUEST2, rising); !refused(err) {
			return Input{Pin: r.pin, RisingOnly: !p.unknownEdges}, err
		}
		// Without a promise, a square wave's two edges could be those of twice the rate.
		if r == &c.watch && !c.known {
			if err := c.requestExtts(r, unix.PTP_EXTTS_REQUEST2, rising|unix.PTP_FALLING_EDGE); !refused(err) {
				return Input{Pin: r.pin, BothEdges: true}, err
			}
		}
	}
	return Input{Pin: r.pin, RisingOnly: p.risingOnly, BothEdges: p.bothEdges}, c.requestExtts(r, unix.PTP_EXTTS_REQUEST, rising)
}

func (c *hardware) stopInput(r *route) (err error) {
	if r.chosen {
		err = c.failed("stop its input", harmless(c.requestExtts(r, unix.PTP_EXTTS_REQUEST, 0)))
	}
	*r = route{}
	return err
}

func (c *hardware) requestExtts(r *route, request uint, flags uint32) error {
	return c.kernel.Ioctl(request, unsafe.Pointer(&unix.PtpExttsRequest{Index: uint32(r.pin.Channel), Flags: flags}))
}

// next returns an input's next stamp, and keeps those of the other that it meets on the way.
func (c *hardware) next(r *route, own *stamps) (timebase.PHC, bool) {
	for range eventQueue {
		if own.head != own.tail || !r.chosen || !c.kernel.ReadEvent(&c.event) {
			break
		}
		switch at := timebase.PHC(nanoseconds(c.event.T)); {
		case c.stampedOn(&c.input):
			c.received.push(at)
		case c.stampedOn(&c.watch):
			c.returned.push(at)
		}
	}
	return own.pop()
}

// stampedOn reports whether the event that was read last is an edge on an input.
func (c *hardware) stampedOn(r *route) bool {
	index := r.pin.Channel
	if c.profile.eventIsPin {
		index = r.pin.Index
	}
	return r.chosen && int(c.event.Index) == index && c.event.Flags&unix.PTP_EXT_OFFSET == 0
}
