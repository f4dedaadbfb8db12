package frame

import "encoding/binary"

// The first two bytes of a PTP-shaped frame's message.
const (
	// PTPDelayRequest is the one kind of event message on which ptp4l 3 accepts a TLV.
	// It logs an error for each of any other, whatever the domain.
	PTPDelayRequest = 1
	// PTPVersion must be exactly 2: some PHYs do not stamp version 2.1.
	PTPVersion = 0x02
)

const (
	// ptpDomain keeps a ptp4l on the same port from taking our frames for its own.
	ptpDomain       = 123
	ptpUnicast      = 0x04
	ptpNoInterval   = 0x7F
	tlvExperimental = 0x2004
)

// PutPTP makes the untagged frame b a PTP event message with one TLV, of the given
// size, for our header and body. It leaves the addresses alone.
func PutPTP(b []byte, from MAC, sequence uint16, size int) {
	order := binary.BigEndian
	order.PutUint16(b[12:], EtherTypePTP)
	ptp := b[EthernetSize:][:PTPSize]
	clear(ptp)
	ptp[0], ptp[1] = PTPDelayRequest, PTPVersion
	order.PutUint16(ptp[2:], uint16(PTPSize+size))
	ptp[4], ptp[6] = ptpDomain, ptpUnicast
	// The port's identity is the address as an EUI-64, and port 1.
	copy(ptp[20:], from[:3])
	ptp[23], ptp[24] = 0xFF, 0xFE
	copy(ptp[25:], from[3:])
	ptp[29] = 1
	order.PutUint16(ptp[30:], sequence)
	// The control field repeats the kind, for hardware made for version 1.
	ptp[32], ptp[33] = PTPDelayRequest, ptpNoInterval
	order.PutUint16(ptp[PTPSize-4:], tlvExperimental)
	order.PutUint16(ptp[PTPSize-2:], uint16(size))
}
