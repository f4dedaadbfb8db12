package xdp

import (
	"encoding/binary"

	"github.com/pulseapp/pulseapp/internal/base/frame"
)

const (
	offType  = 12
	typeVLAN = 0x8100
	tagSize  = 4
	vlanMask = 0x0FFF
	// minSize is the shortest Ethernet frame, without its checksum.
	minSize = 60
	// bufferSize holds any tagged frame, and enough more to notice a longer one.
	bufferSize = 1536
)

// prefixOf returns the part of our header that a link looks at, or nil if the
// frame is not ours or is too short.
func prefixOf(f []byte) []byte {
	if len(f) < frame.EthernetSize+frame.PrefixSize {
		return nil
	}
	at, kind := frame.EthernetSize, binary.BigEndian.Uint16(f[offType:])
	if kind == typeVLAN {
		at, kind = at+tagSize, binary.BigEndian.Uint16(f[offType+tagSize:])
	}
	if kind == frame.EtherTypePTP {
		at += frame.PTPSize
	} else if kind != frame.EtherType {
		return nil
	}
	if len(f) < at+frame.PrefixSize || string(f[at:at+len(frame.Magic)]) != frame.Magic {
		return nil
	}
	return f[at : at+frame.PrefixSize]
}

func laneOf(prefix []byte) frame.Lane { return frame.Lane(prefix[frame.OffLane]) }

// isEvent reports whether an untagged frame of ours is one that a NIC which
// stamps only PTP events must stamp. The first release sends a Sync.
func isEvent(f []byte) bool {
	return binary.BigEndian.Uint16(f[offType:]) == frame.EtherTypePTP &&
		f[frame.EthernetSize]&0x0F <= frame.PTPDelayRequest && f[frame.EthernetSize+1] == frame.PTPVersion
}

// tagInto copies f to buffer, with a tag unless vlan is 0, and returns the size.
func tagInto(buffer, f []byte, vlan int) int {
	if vlan == 0 {
		return copy(buffer, f)
	}
	copy(buffer, f[:offType])
	binary.BigEndian.PutUint16(buffer[offType:], typeVLAN)
	binary.BigEndian.PutUint16(buffer[offType+2:], uint16(vlan))
	return offType + tagSize + copy(buffer[offType+tagSize:], f[offType:])
}

// untag takes any tag out of a frame, in place.
func untag(f []byte) []byte {
	if binary.BigEndian.Uint16(f[offType:]) != typeVLAN {
		return f
	}
	copy(f[tagSize:], f[:offType])
	return f[tagSize:]
}

// warmUpFor makes the frame that precedes a timed one. It is never PTP-shaped,
// so that it cannot take a receiving NIC's only latch.
func warmUpFor(timed, prefix []byte) (f [minSize]byte) {
	copy(f[:], timed[:offType])
	binary.BigEndian.PutUint16(f[offType:], frame.EtherType)
	copy(f[frame.EthernetSize:], prefix[:frame.OffStamp])
	f[frame.EthernetSize+frame.OffLane] = byte(frame.WarmUp)
	return f
}

// trialFrame has the shape of a timed frame. It is addressed to its sender, so the
// switch drops it.
func trialFrame(self frame.MAC, ptpShape bool, sequence uint16) []byte {
	f, at := make([]byte, minSize), frame.EthernetSize
	binary.BigEndian.PutUint16(f[offType:], frame.EtherType)
	if ptpShape {
		at += frame.PTPSize
		f = make([]byte, at+frame.PrefixSize)
		frame.PutPTP(f, self, sequence, frame.PrefixSize)
	}
	copy(f, self[:])
	copy(f[len(self):], self[:])
	copy(f[at:], frame.Magic)
	f[at+frame.OffLane] = byte(frame.WarmUp)
	return f
}
