package xdp

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

const bondedClock = 1 // HWTSTAMP_FLAG_BONDED_PHC_INDEX

// suffices reports whether a NIC so set stamps our timed frames.
func (s *stamper) suffices(c unix.HwTstampConfig) bool {
	switch c.Rx_filter {
	case unix.HWTSTAMP_FILTER_ALL:
		return c.Tx_type != unix.HWTSTAMP_TX_OFF
	case unix.HWTSTAMP_FILTER_PTP_V2_EVENT, unix.HWTSTAMP_FILTER_PTP_V2_L2_EVENT, unix.HWTSTAMP_FILTER_SOME:
		return c.Tx_type != unix.HWTSTAMP_TX_OFF && s.ptpOnly
	default:
		return false
	}
}

// widerFilters lists the filters that stamp our frames and all that this one does.
func widerFilters(current int32) []int32 {
	const (
		all   = unix.HWTSTAMP_FILTER_ALL
		layer = unix.HWTSTAMP_FILTER_PTP_V2_L2_EVENT
		event = unix.HWTSTAMP_FILTER_PTP_V2_EVENT
		// The filters of PTP version 2 come in threes: event, sync, delay request.
		firstV2, lastV2 = unix.HWTSTAMP_FILTER_PTP_V2_L4_EVENT, event + 2
	)
	switch {
	case current == unix.HWTSTAMP_FILTER_NONE, current >= layer && current < event:
		return []int32{all, layer, event}
	case current >= firstV2 && current <= lastV2:
		return []int32{all, event}
	default:
		return []int32{all}
	}
}

// widen sets the NIC to stamp our frames, and returns its setting. That is the
// whole device's, so it never takes away what another program has asked for.
func (s *stamper) widen() (unix.HwTstampConfig, error) {
	// A driver that cannot tell its setting is taken to have none.
	config, _ := s.system.stamping()
	// A bond says by this flag that its clock may change, and takes no setting without it.
	if s.bonded = s.bonded || config.Flags&bondedClock != 0; s.bonded {
		config.Flags |= bondedClock
	}
	if s.suffices(config) {
		return config, nil
	}
	if config.Tx_type == unix.HWTSTAMP_TX_OFF {
		config.Tx_type = unix.HWTSTAMP_TX_ON
	}
	for _, config.Rx_filter = range widerFilters(config.Rx_filter) {
		switch chosen, err := s.system.setStamping(config); {
		case err == nil && s.suffices(chosen):
			return chosen, nil
		case err == nil, errors.Is(err, unix.ERANGE), errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOPNOTSUPP):
		case errors.Is(err, unix.EPERM):
			return config, errors.New("setting the NIC's stamping needs CAP_NET_ADMIN")
		default:
			return config, fmt.Errorf("the driver refuses to turn stamping on: %w", err)
		}
	}
	return config, errors.New("the NIC has no receive filter that takes both our frames and those that it is already set to stamp")
}
