package selftest

import (
	"context"
	"fmt"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const (
	// A round is enough for a link to give up a way of stamping, and there is one
	// for each way that it has.
	roundFrames, rounds = 20, 3
	// A node does well enough if this many of a round's frames are stamped.
	enoughStamps = 15
	// stampSlack covers the delays that a driver adds to a stamp, or takes off.
	stampSlack = 100 * time.Microsecond
)

// stamper moves one timed frame, and returns its stamp if it got one.
type stamper func(f []byte) timebase.HostStamp

func (p *port) tryTransmitStamps(ctx context.Context) {
	least := timebase.User
	if p.offer.KernelSendStamps {
		least = timebase.Kernel
	}
	p.tryStamps(ctx, "transmit stamps", least, func(f []byte) timebase.HostStamp {
		p.link.Send(f, p.number)
		p.link.Flush()
		for wait := newDeadline(p.patience); wait.more(); {
			if id, stamp, ok := p.link.Sent(); ok && id == p.number {
				return stamp
			} else if !ok {
				p.link.receive(min(wait.left(), 10*time.Millisecond))
			}
		}
		return timebase.HostStamp{}
	})
}

func (p *port) tryReceiveStamps(ctx context.Context) {
	p.tryStamps(ctx, "receive stamps", timebase.XDP, func(f []byte) timebase.HostStamp {
		awaited := map[string][]byte{string(bodyOf(f)[:bodyHead]): f}
		if p.exchange(p.link, awaited) != nil || len(awaited) > 0 {
			return timebase.HostStamp{}
		}
		return p.link.stamp
	})
}

// tryStamps demands the best kind of stamp that the driver offers, and that each
// lies between two readings of its clock.
func (p *port) tryStamps(ctx context.Context, name string, least timebase.Source, move stamper) {
	if p.offer.HardwareStamps && p.offer.PHCIndex == p.options.PHCIndex && p.options.Timestamps != "software" {
		least = timebase.Hardware
	}
	var good int
	var source timebase.Source
	var err error
	for range rounds {
		if good, source, err = p.round(ctx, least, move); err != nil || good >= enoughStamps || source == timebase.NoStamp {
			break
		}
		p.link.Check()
	}
	why := p.link.Info().Why
	switch {
	case ctx.Err() != nil:
		p.skip(interrupted, name)
	case err != nil:
		p.add(name, Fail, "%v", err)
	case good >= enoughStamps:
		p.add(name, Pass, "%d of %d frames got %s stamps, at the right time: %s", good, roundFrames, source, why)
	default:
		p.add(name, Fail, "%d of %d frames got the %s stamps that the driver offers (%s); try --transport packet or a newer driver, or run with --timestamps software",
			good, roundFrames, least, why)
	}
}

// round counts the stamps that are good enough, and names the best that came.
func (p *port) round(ctx context.Context, least timebase.Source, move stamper) (good int, best timebase.Source, err error) {
	for i, absent := 0, 0; i < roundFrames && absent <= roundFrames-enoughStamps && ctx.Err() == nil; i++ {
		before, err := read(p.clock)
		if err != nil {
			return good, best, err
		}
		began := hostclock.Now()
		stamp := move(p.ours(minSize, frame.Timed, p.link.Info().PTPShape))
		ended := hostclock.Now()
		after, err := read(p.clock)
		if err != nil {
			return good, best, err
		}
		early, late := time.Duration(began-stamp.Host), time.Duration(stamp.Host-ended)
		if stamp.Source == timebase.Hardware {
			early, late = time.Duration(before.PHC-stamp.PHC), time.Duration(stamp.PHC-after.PHC)
		}
		switch best = max(best, stamp.Source); {
		case stamp.Source == timebase.NoStamp:
			absent++
		case max(early, late) > stampSlack:
			return good, best, fmt.Errorf("a %s stamp is %v from any time at which its frame can have passed, so it is not from this clock; run with --timestamps software, and %s",
				stamp.Source, max(early, late), reportIt)
		case stamp.Source >= least:
			good++
		}
	}
	return good, best, nil
}
