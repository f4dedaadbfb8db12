// Package ethtool makes the SIOCETHTOOL requests that package unix has no call for.
package ethtool

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Ioctl hands an interface's driver one of the structs of linux/ethtool.h, for it to fill in.
func Ioctl[T any](socket int, iface string, command *T) error {
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte // the rest of struct ifreq, which the kernel copies whole
	}{data: unsafe.Pointer(command)}
	copy(request.name[:unix.IFNAMSIZ-1], iface)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}
