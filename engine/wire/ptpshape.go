package wire

import "github.com/pulseapp/pulseapp/internal/base/frame"

// ptpMessageSize is that of an event message without its TLV.
const ptpMessageSize = frame.PTPSize - 4

// clearRewritable zeroes the bytes that transparent clocks (8 to 15) and PHYs
// (16 to 19, 34 to 43) change on the way. Nothing reads them.
func clearRewritable(ptp []byte) {
	clear(ptp[8:20])
	clear(ptp[34:ptpMessageSize])
}
