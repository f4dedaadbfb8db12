package xdp

import (
	"cmp"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// Some NICs take half a second over a transmit stamp.
const trialFrames, trialSpacing = 6, 100 * time.Millisecond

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

// startStamping turns stamps on and, given a carrier, sees which of them come.
// Receive stamps take another node's frames to prove, so Check sees to those.
func (p *port) startStamping(offer Offer, carrier bool) error {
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

	comes := func(r route) bool { return !carrier || p.try(r, offer) }
	if offer.KernelSendStamps && comes(byKernel) {
		s.software = byKernel
	}
	s.txWorks, s.rxWorks = true, true
	if s.unused == "" {
		s.txRing = len(p.queues) > 0 && p.queues[0].CanStamp() && comes(byNICRing)
		s.txWorks = s.txRing || comes(byNIC)
	}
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

// try reports whether frames sent by a route get their stamps.
func (p *port) try(r route, offer Offer) bool {
	p.stamper.route.Store(uint32(r))
	clear(p.awaited[:])
	for range trialFrames {
		p.sendTimed(trialFrame(offer.MAC, uint16(p.serial)), 1)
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
