package xsk

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// copyChunk is the least that the kernel takes, and holds a full tagged frame
	// behind the kernel's headroom. A driver needs more: some round what is left
	// after the headroom down to a whole KiB.
	copyChunk, zeroCopyChunk = 2048, 4096
	// driverBatch is more than the buffers that a driver takes at once, plus those
	// that Receive has yet to give back.
	driverBatch = 256
	// The kernel frees a queue some time after its last socket was closed.
	busyTimeout = 3 * time.Second
)

// Config says where to bind. The numbers of buffers are powers of two.
type Config struct {
	Ifindex, Queue int
	ReceiveBuffers int // the most frames that can wait for Receive
	SendBuffers    int // 0 for a socket that only receives
	// DriverRing asks for zero-copy mode, on a queue whose receive ring has at most
	// so many places. All of that queue's frames then land in our buffers, the host's too.
	DriverRing int
	Stamps     bool // prepare for transmit stamps, if the kernel can
}

// Fill is the number and the size of the buffers that the kernel gets to receive
// into. They fill a driver's ring even if this process stops reading.
func (c Config) Fill() (buffers, size int) {
	if c.DriverRing == 0 {
		return c.ReceiveBuffers, copyChunk
	}
	return c.ReceiveBuffers + c.DriverRing + driverBatch, zeroCopyChunk
}

// Open is New and Bind.
func Open(c Config) (*Socket, error) {
	s, err := New(c)
	if err != nil {
		return nil, err
	}
	if err := s.Bind(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// New makes a socket and its buffers. It does not touch the interface.
func New(c Config) (*Socket, error) {
	s := &Socket{config: c, fd: -1}
	if err := s.prepare(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Bind joins the socket to its queue. A driver that refuses zero-copy leaves it in
// copy mode. The descriptor may change.
func (s *Socket) Bind() error {
	c := s.config
	address := unix.SockaddrXDP{Flags: unix.XDP_USE_NEED_WAKEUP, Ifindex: uint32(c.Ifindex), QueueID: uint32(c.Queue)}
	if c.DriverRing == 0 {
		address.Flags |= unix.XDP_COPY
	}
	for deadline := time.Now().Add(busyTimeout); ; time.Sleep(20 * time.Millisecond) {
		err := unix.Bind(s.fd, &address)
		if err == nil {
			break
		}
		if !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return fmt.Errorf("bind AF_XDP to queue %d: %w", c.Queue, err)
		}
		// A failed bind leaves a socket unusable on some kernels, so start afresh.
		s.Close()
		s.config = c
		if err := s.prepare(); err != nil {
			return err
		}
	}
	options, err := unix.GetsockoptInt(s.fd, unix.SOL_XDP, unix.XDP_OPTIONS)
	s.zeroCopy = err == nil && options&unix.XDP_OPTIONS_ZEROCOPY != 0
	return nil
}

func (s *Socket) prepare() error {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open an AF_XDP socket: %w", err)
	}
	sending := s.config.SendBuffers
	receiving, size := s.config.Fill()
	s.fd, s.chunk = fd, uint64(size)
	if err := s.register((sending + receiving) * size); err != nil {
		return fmt.Errorf("register AF_XDP buffers: %w", err)
	}
	if err := s.mapRings(1 << bits.Len(uint(receiving-1))); err != nil {
		return fmt.Errorf("map AF_XDP rings: %w", err)
	}
	s.free, s.ids = make([]uint64, sending), make([]uint32, sending*size/copyChunk)
	for i := range s.free {
		s.free[i] = uint64(i*size + metadataSize)
	}
	for i := range receiving {
		s.fill.push(uint64((sending + i) * size))
	}
	s.fill.submit()
	return nil
}

func (s *Socket) register(bytes int) (err error) {
	s.memory, err = unix.Mmap(-1, 0, bytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	try := func(flags, metadata uint32) error {
		umem := unix.XDPUmemReg{
			Addr: uint64(uintptr(unsafe.Pointer(&s.memory[0]))), Len: uint64(len(s.memory)),
			Size: uint32(s.chunk), Flags: flags, Tx_metadata_len: metadata,
		}
		_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(s.fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
			uintptr(unsafe.Pointer(&umem)), unsafe.Sizeof(umem), 0)
		if errno != 0 {
			return errno
		}
		return nil
	}
	// The first kernels with transmit metadata refuse the flag that later ones need.
	if s.config.Stamps && (try(unix.XDP_UMEM_TX_METADATA_LEN, metadataSize) == nil || try(0, metadataSize) == nil) {
		s.metadata = true
		return nil
	}
	return try(0, 0)
}

func (s *Socket) mapRings(fillSize int) (err error) {
	// The kernel wants a completion ring even where nothing is sent.
	receiveSize, sendSize := s.config.ReceiveBuffers, max(s.config.SendBuffers, 1)
	for option, size := range map[int]int{
		unix.XDP_RX_RING: receiveSize, unix.XDP_UMEM_FILL_RING: fillSize,
		unix.XDP_TX_RING: sendSize, unix.XDP_UMEM_COMPLETION_RING: sendSize,
	} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, size); err != nil {
			return err
		}
	}
	var at unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &at); err != nil {
		return err
	}
	var errs [4]error
	s.rx, errs[0] = mapRing[unix.XDPDesc](s.fd, unix.XDP_PGOFF_RX_RING, at.Rx, receiveSize)
	s.fill, errs[1] = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, fillSize)
	s.tx, errs[2] = mapRing[unix.XDPDesc](s.fd, unix.XDP_PGOFF_TX_RING, at.Tx, sendSize)
	s.completion, errs[3] = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, sendSize)
	return cmp.Or(errs[:]...)
}

func getOption[T any](fd, option int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
