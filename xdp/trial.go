package xdp

import (
	"cmp"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Some NICs take half a second over a transmit stamp.
	trialFrames, trialSpacing = 6, 100 * time.Millisecond
	// A NIC that was reset takes seconds to find its link.
	carrierTimeout, carrierSpacing = 10 * time.Second, 20 * time.Millisecond
)

// whyNoHardware is empty if the NIC's stamps are worth trying.
func whyNoHardware(options Options, offer Offer) string {
	switch {
	case options.Timestamps == "software":
		return "software stamps were asked for"
	case !offer.HardwareStamps:
		return fmt.Sprintf("the driver %s offers no hardware stamps for layer-2 frames", offer.Driver)
	case options.PHCIndex < 0 || options.PHCIndex != offer.PHCIndex:
		return fmt.Sprintf("the NIC stamps with /dev/ptp%d, which is not the clock that this node steers", offer.PHCIndex)
	default:
		return ""
	}
}

// required fails if only hardware stamps will do, and there are none.
func (s *stamper) required(options Options) error {
	if options.Timestamps != "hardware" || s.unused == "" {
		return nil
	}
	return fmt.Errorf("no hardware stamps: %s; set timestamps to auto to run with software ones", s.unused)
}

// startStamping turns stamps on and, given a carrier, sees which of them come. If
// patient, it waits for the carrier.
// Receive stamps take another node's frames to prove, so Check sees to those.
func (p *port) startStamping(offer Offer, patient bool) error {
	s := &p.stamper
	if s.unused == "" {
		s.ptpOnly = true // either shape will do, so far
		config, err := s.widen()
		if s.ptpOnly = err == nil && config.Rx_filter != unix.HWTSTAMP_FILTER_ALL; err != nil {
			s.unused = err.Error()
		}
	}
	receive := unix.SOF_TIMESTAMPING_SOFTWARE | unix.SOF_TIMESTAMPING_RX_SOFTWARE
	send := unix.SOF_TIMESTAMPING_SOFTWARE | unix.SOF_TIMESTAMPING_TX_SOFTWARE
	if s.unused == "" {
		receive |= unix.SOF_TIMESTAMPING_RAW_HARDWARE | unix.SOF_TIMESTAMPING_RX_HARDWARE
		send |= unix.SOF_TIMESTAMPING_RAW_HARDWARE | unix.SOF_TIMESTAMPING_TX_HARDWARE | unix.SOF_TIMESTAMPING_OPT_TX_SWHW
		p.held.items = make([]heldFrame, maxHeld)
	}
	if err := cmp.Or(p.system.askStamps(p.frames, receive), p.system.askStamps(p.timed, send)); err != nil {
		return fmt.Errorf("cannot turn on SO_TIMESTAMPING: %w; use Linux 6.1 or later", err)
	}

	if patient {
		p.awaitCarrier()
	}
	p.trial(offer)
	if p.options.Timestamps == "hardware" && s.unused == "" && !s.txWorks {
		s.unused = s.missing()
	}
	if err := s.required(p.options); err != nil {
		return err
	}
	clear(p.awaited[:])
	s.tx.restart()
	if err := s.apply(); err != nil {
		return fmt.Errorf("cannot tell the XDP program where timed frames go: %w", err)
	}
	return nil
}

func (p *port) hasCarrier() bool {
	flags, err := p.system.flags()
	return err == nil && flags&unix.IFF_RUNNING != 0
}

func (p *port) awaitCarrier() {
	for start := p.now(); !p.hasCarrier() && p.now()-start < int64(carrierTimeout); {
		p.system.poll(p.polled[:polledTimer+1], int64(carrierSpacing))
	}
}

// trial picks the route and the shape of timed frames. What a missing carrier
// keeps it from trying, it takes on trust.
func (p *port) trial(offer Offer) {
	s := &p.stamper
	s.untried = !p.hasCarrier()
	comes := func(r route, ptpShape bool) bool {
		if s.untried || p.try(r, ptpShape, offer) {
			return true
		}
		s.untried = !p.hasCarrier()
		return s.untried
	}
	if s.software = byUser; offer.KernelSendStamps && comes(byKernel, false) {
		s.software = byKernel
	}
	s.txWorks, s.rxWorks = true, true
	if s.unused != "" {
		return
	}
	// The PTP shape goes first, since a frame that is not stamped can block a NIC's only slot.
	chosen := byNIC
	if s.txRing = len(p.queues) > 0 && p.queues[0].CanStamp() && comes(byNICRing, true); s.txRing {
		chosen = byNICRing
	}
	s.txWorks = s.txRing || comes(byNIC, true)
	// A filter that takes every frame says nothing of those that leave.
	if !s.ptpOnly && s.txWorks {
		s.ptpOnly = !comes(chosen, false) || s.untried && !driverOf(offer).stampsAnyFrame
	}
}

// try reports whether frames sent by a route get their stamps.
func (p *port) try(r route, ptpShape bool, offer Offer) bool {
	p.stamper.route.Store(uint32(r))
	clear(p.awaited[:])
	for range trialFrames {
		p.sendTimed(trialFrame(offer.MAC, ptpShape, uint16(p.serial)), 1)
		p.inFlight = 0
		for start := p.now(); p.now()-start < int64(trialSpacing); {
			p.errQueueReady = true
			if _, _, ok := p.Sent(); ok {
				p.stamps.head = p.stamps.tail
				return true
			}
			p.system.poll(p.polled[:polledTimed+1], int64(time.Millisecond))
		}
	}
	return false
}
