package downstream

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"
)

// management is a PTP management message that carries the grandmaster settings.
type management struct {
	Type, Version uint8
	Length        uint16
	Domain        uint8
	_             [15]byte // flags and correction
	SourcePort    [10]byte
	Sequence      uint16
	Control       uint8
	LogInterval   uint8

	TargetPort [10]byte
	_          [2]byte // no boundary hops, so it stays in that ptp4l
	Action     uint8
	_          byte

	TLVType, TLVLength, ID uint16
	Settings               grandmaster
}

const (
	actionGet, actionSet, actionResponse = 0, 1, 2

	tlvManagement = 0x0001
	idGrandmaster = 0xC001

	ptp4lTimeout = 500 * time.Millisecond
)

// ptp4lClient speaks to ptp4l's read-write management socket, as pmc does.
type ptp4lClient struct {
	path     string
	domain   uint8
	sequence uint16
}

// ensure asks first, since each SET makes ptp4l run its best master algorithm
// again. It must keep asking: ptp4l forgets when it restarts.
func (c *ptp4lClient) ensure(want grandmaster) error {
	if have, err := c.exchange(actionGet, grandmaster{}); err != nil || have == want {
		return err
	}
	return c.set(want)
}

func (c *ptp4lClient) set(want grandmaster) error {
	_, err := c.exchange(actionSet, want)
	return err
}

func (c *ptp4lClient) exchange(action uint8, settings grandmaster) (grandmaster, error) {
	c.sequence++
	request := management{
		Type: 0x0D, Version: 2, Length: uint16(binary.Size(management{})), Domain: c.domain,
		Sequence: c.sequence, Control: 4, LogInterval: 0x7F, Action: action,
		TargetPort: [10]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF},
		TLVType:    tlvManagement, TLVLength: uint16(2 + binary.Size(settings)), ID: idGrandmaster, Settings: settings,
	}
	binary.BigEndian.PutUint16(request.SourcePort[8:], uint16(os.Getpid()))

	reply, err := c.roundTrip(request)
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return grandmaster{}, fmt.Errorf("%s: ptp4l does not answer in domain %d; set downstream.ptp4l_domain to its domainNumber, and run both in one network namespace", c.path, c.domain)
	case errors.Is(err, os.ErrPermission):
		return grandmaster{}, fmt.Errorf("%s: %w; let pulseapp's user write to ptp4l's socket", c.path, err)
	case err != nil:
		return grandmaster{}, fmt.Errorf("%s: %w; start ptp4l with this path as its uds_address", c.path, err)
	case reply.Action&0x0F != actionResponse || reply.Sequence != c.sequence || reply.TLVType != tlvManagement || reply.ID != idGrandmaster:
		return grandmaster{}, fmt.Errorf("%s: ptp4l refused the grandmaster settings; name its uds_address, not its read-only socket", c.path)
	}
	return reply.Settings, nil
}

func (c *ptp4lClient) roundTrip(request management) (reply management, err error) {
	// An abstract address for the reply needs no directory, and leaves no file.
	conn, err := net.DialUnix("unixgram", &net.UnixAddr{Name: "@pulseapp-" + rand.Text()}, &net.UnixAddr{Name: c.path})
	if err != nil {
		return reply, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(ptp4lTimeout)); err != nil {
		return reply, err
	}
	if err := binary.Write(conn, binary.BigEndian, request); err != nil {
		return reply, err
	}
	// A refusal is shorter; the rest of it reads as zeros.
	data := make([]byte, binary.Size(reply))
	if _, err := conn.Read(data); err != nil {
		return reply, err
	}
	_, err = binary.Decode(data, binary.BigEndian, &reply)
	return reply, err
}
