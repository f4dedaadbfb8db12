package wire

import "github.com/pulseapp/pulseapp/internal/base/frame"

const (
	ptpSync = 0
	// ptpVersion must be exactly 2: some PHYs do not stamp version 2.1.
	ptpVersion = 0x02
	// ptpDomain keeps a ptp4l on the same port from taking our frames for its own.
	ptpDomain = 123
	// Two-step and unicast.
	ptpFlags        = 0x06
	ptpNoInterval   = 0x7F
	ptpMessageSize  = 44
	tlvExperimental = 0x2004
)

// putPTP makes b a PTP Sync message with one TLV, of the given size, for our header and body.
func putPTP(b []byte, from frame.MAC, sequence uint16, size int) {
	order.PutUint16(b[12:], frame.EtherTypePTP)
	ptp := b[frame.EthernetSize:][:frame.PTPSize]
	clear(ptp)
	ptp[0], ptp[1] = ptpSync, ptpVersion
	order.PutUint16(ptp[2:], uint16(frame.PTPSize+size))
	ptp[4], ptp[6] = ptpDomain, ptpFlags
	// The port's identity is the address as an EUI-64, and port 1.
	copy(ptp[20:], from[:3])
	ptp[23], ptp[24] = 0xFF, 0xFE
	copy(ptp[25:], from[3:])
	ptp[29] = 1
	order.PutUint16(ptp[30:], sequence)
	ptp[33] = ptpNoInterval
	order.PutUint16(ptp[ptpMessageSize:], tlvExperimental)
	order.PutUint16(ptp[ptpMessageSize+2:], uint16(size))
}

// clearRewritable zeroes the bytes that transparent clocks (8 to 15) and PHYs
// (16 to 19, 34 to 43) change on the way. Nothing reads them.
func clearRewritable(ptp []byte) {
	clear(ptp[8:20])
	clear(ptp[34:ptpMessageSize])
}
