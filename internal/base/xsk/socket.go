// Package xsk is an AF_XDP socket on one queue: its buffers and its four rings.
// It knows nothing of what the frames mean. After Open it never blocks or
// allocates, and all but Dropped belongs to one thread.
package xsk

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// chunkSize is the least that the kernel takes, and holds a full tagged
	// frame behind the kernel's headroom.
	chunkSize = 2048
	// metadataSize is that of struct xsk_tx_metadata, which precedes a frame: 8
	// bytes of flags, then the request, over which the driver writes the stamp.
	metadataSize = 24
	stampOffset  = 8
	refillBatch  = 16
	copyBatch    = 16 // the fewest frames that any kernel sends in one call
	// The kernel frees a queue some time after its last socket was closed.
	busyTimeout = 3 * time.Second
)

// Config says where to bind. The numbers of buffers are powers of two.
type Config struct {
	Ifindex, Queue int
	ReceiveBuffers int
	SendBuffers    int  // 0 for a socket that only receives
	Copy           bool // do not try zero-copy
	Stamps         bool // prepare for transmit stamps, if the kernel can
}

// Socket is a bound AF_XDP socket.
type Socket struct {
	fd               int
	memory           []byte
	rx, tx           ring[unix.XDPDesc]
	fill, completion ring[uint64]

	unreleased bool     // received buffers are waiting to go back to the kernel
	free       []uint64 // send buffers
	ids        []uint32 // by send buffer: whose stamp is awaited

	// Frames were queued since the last Flush, or left over by it.
	unsent, backlog    bool
	zeroCopy, metadata bool
}

// Open binds a socket, in zero-copy mode if the driver offers it.
func Open(c Config) (*Socket, error) {
	deadline := time.Now().Add(busyTimeout)
	for {
		// A failed bind leaves a socket unusable on some kernels, so start afresh.
		s := &Socket{fd: -1}
		err := s.open(c)
		if err == nil {
			return s, nil
		}
		s.Close()
		if !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return nil, err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (s *Socket) open(c Config) error {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open an AF_XDP socket: %w", err)
	}
	s.fd = fd
	if err := s.register(c); err != nil {
		return fmt.Errorf("register AF_XDP buffers: %w", err)
	}
	if err := s.mapRings(c); err != nil {
		return fmt.Errorf("map AF_XDP rings: %w", err)
	}
	s.free, s.ids = make([]uint64, c.SendBuffers), make([]uint32, c.SendBuffers)
	for i := range s.free {
		s.free[i] = uint64(i*chunkSize + metadataSize)
	}
	for i := range c.ReceiveBuffers {
		s.fill.push(uint64((c.SendBuffers + i) * chunkSize))
	}
	s.fill.submit()

	address := unix.SockaddrXDP{Flags: unix.XDP_USE_NEED_WAKEUP, Ifindex: uint32(c.Ifindex), QueueID: uint32(c.Queue)}
	if c.Copy {
		address.Flags |= unix.XDP_COPY
	}
	if err := unix.Bind(fd, &address); err != nil {
		return fmt.Errorf("bind AF_XDP to queue %d: %w", c.Queue, err)
	}
	options, err := unix.GetsockoptInt(fd, unix.SOL_XDP, unix.XDP_OPTIONS)
	s.zeroCopy = err == nil && options&unix.XDP_OPTIONS_ZEROCOPY != 0
	return nil
}

func (s *Socket) register(c Config) (err error) {
	s.memory, err = unix.Mmap(-1, 0, (c.ReceiveBuffers+c.SendBuffers)*chunkSize,
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	try := func(flags, metadata uint32) error {
		umem := unix.XDPUmemReg{
			Addr: uint64(uintptr(unsafe.Pointer(&s.memory[0]))), Len: uint64(len(s.memory)),
			Size: chunkSize, Flags: flags, Tx_metadata_len: metadata,
		}
		_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(s.fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
			uintptr(unsafe.Pointer(&umem)), unsafe.Sizeof(umem), 0)
		if errno != 0 {
			return errno
		}
		return nil
	}
	// The first kernels with transmit metadata refuse the flag that later ones need.
	if c.Stamps && (try(unix.XDP_UMEM_TX_METADATA_LEN, metadataSize) == nil || try(0, metadataSize) == nil) {
		s.metadata = true
		return nil
	}
	return try(0, 0)
}

func (s *Socket) mapRings(c Config) (err error) {
	// The kernel wants a completion ring even where nothing is sent.
	sendSize := max(c.SendBuffers, 1)
	for option, size := range map[int]int{
		unix.XDP_RX_RING: c.ReceiveBuffers, unix.XDP_UMEM_FILL_RING: c.ReceiveBuffers,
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
	s.rx, errs[0] = mapRing[unix.XDPDesc](s.fd, unix.XDP_PGOFF_RX_RING, at.Rx, c.ReceiveBuffers)
	s.fill, errs[1] = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, c.ReceiveBuffers)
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

// FD is the descriptor to poll, and to put in the program's map. Polling it also
// wakes a driver that ran out of receive buffers.
func (s *Socket) FD() int { return s.fd }

// ZeroCopy reports whether the driver works in our buffers.
func (s *Socket) ZeroCopy() bool { return s.zeroCopy }

// CanStamp reports whether a transmit stamp would come from the NIC. In copy
// mode the kernel fills the same field with the time when it freed the buffer.
func (s *Socket) CanStamp() bool { return s.zeroCopy && s.metadata }

// Release gives the kernel back what Receive has taken. Call it before a poll,
// which until then finds the socket readable.
func (s *Socket) Release() {
	if s.unreleased {
		s.rx.release()
		s.fill.submit()
		s.unreleased = false
	}
}

// Receive returns the next frame, valid until the next call or Release, or nil.
func (s *Socket) Receive() []byte {
	if s.fill.next%refillBatch == 0 {
		s.Release()
	}
	d, ok := s.rx.pop()
	if !ok {
		return nil
	}
	// The kernel does not see this until a later call submits it.
	s.fill.push(d.Addr &^ (chunkSize - 1))
	s.unreleased = true
	return s.memory[d.Addr : d.Addr+uint64(d.Len)]
}

// Buffer returns the space for the next frame to send, or nil if all of it is
// with the kernel: Completed takes it back.
func (s *Socket) Buffer() []byte {
	if len(s.free) == 0 {
		return nil
	}
	at := s.free[len(s.free)-1]
	return s.memory[at : at+chunkSize-metadataSize]
}

// Queue hands over the first size bytes of Buffer. A non-zero id asks for a stamp.
func (s *Socket) Queue(size int, id uint32) {
	last := len(s.free) - 1
	d := unix.XDPDesc{Addr: s.free[last], Len: uint32(size)}
	s.free = s.free[:last]
	if id != 0 && s.CanStamp() {
		// A driver with no free slot leaves the stamp as it finds it.
		metadata := s.memory[d.Addr-metadataSize : d.Addr]
		clear(metadata)
		binary.NativeEndian.PutUint64(metadata, unix.XDP_TXMD_FLAGS_TIMESTAMP)
		d.Options = unix.XDP_TX_METADATA
		s.ids[d.Addr/chunkSize] = id
	}
	s.tx.push(d)
	s.unsent = true
}

// Flush has the kernel send what is queued, and returns how many frames it dropped.
func (s *Socket) Flush() (dropped int) {
	if s.unsent {
		s.tx.submit()
		s.completion.release()
	} else if !s.backlog {
		return 0
	}
	dropped = s.kick()
	s.unsent, s.backlog = false, s.tx.unread() > 0
	return dropped
}

// kick repeats its call, since copy mode sends one batch at a time (EAGAIN) and
// stops at a frame that it drops (EBUSY).
// A busy device also gives EAGAIN, so the calls are bounded.
func (s *Socket) kick() (dropped int) {
	queued := s.tx.unread()
	for batches := queued/copyBatch + 1; batches > 0 && dropped < queued && s.tx.unread() > 0; {
		if s.zeroCopy && !s.tx.needsWakeup() {
			break
		}
		_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
		switch {
		case s.zeroCopy:
			return 0
		case errno == unix.EBUSY:
			dropped++
		case errno == unix.EAGAIN:
			batches--
		default:
			return dropped
		}
	}
	return dropped
}

// Completed takes back sent buffers, up to the next one that was queued with an
// id. Its stamp is in the PHC's nanoseconds, or 0 if the NIC made none.
func (s *Socket) Completed() (id uint32, stamp int64, ok bool) {
	for {
		at, ok := s.completion.pop()
		if !ok {
			return 0, 0, false
		}
		chunk := at / chunkSize
		s.free = append(s.free, chunk*chunkSize+metadataSize)
		if id := s.ids[chunk]; id != 0 {
			s.ids[chunk] = 0
			return id, int64(binary.NativeEndian.Uint64(s.memory[chunk*chunkSize+stampOffset:])), true
		}
	}
}

// Dropped counts the frames that found no room on their way in.
func (s *Socket) Dropped() uint64 {
	var stats unix.XDPStatistics
	if getOption(s.fd, unix.XDP_STATISTICS, &stats) != nil {
		return 0
	}
	return stats.Rx_dropped + stats.Rx_ring_full
}

// Close releases the socket and its memory.
func (s *Socket) Close() {
	for _, memory := range [][]byte{s.rx.memory, s.tx.memory, s.fill.memory, s.completion.memory, s.memory} {
		if memory != nil {
			_ = unix.Munmap(memory) // fails only for memory that is not mapped
		}
	}
	if s.fd >= 0 {
		_ = unix.Close(s.fd)
	}
	*s = Socket{fd: -1}
}
