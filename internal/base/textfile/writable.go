package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// CanReplace tells why this process could not put a file of so many bytes at
// path, in place of any that is there. It tries with a file that has no name,
// so nothing is left, however the process ends.
func CanReplace(path string, size int) error {
	dir := filepath.Dir(path)
	if old, err := os.Lstat(path); err == nil && old.IsDir() {
		return unix.EISDIR
	} else if err == nil && protected(dir, old) {
		return unix.EPERM
	} else if errors.Is(err, unix.ENAMETOOLONG) {
		return unix.ENAMETOOLONG
	}
	fd, err := unix.Open(dir, unix.O_TMPFILE|unix.O_WRONLY|unix.O_CLOEXEC, 0o600)
	if errors.Is(err, unix.EOPNOTSUPP) {
		// The kernel has checked the permissions by now. A file system without blocks, such as /proc, takes no file.
		if stats := new(unix.Statfs_t); unix.Statfs(dir, stats) == nil && stats.Blocks == 0 {
			return unix.EPERM
		}
		return nil
	} else if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, err = unix.Write(fd, make([]byte, size))
	return err
}

// protected reports whether a sticky directory keeps a file for its owner.
func protected(dir string, file fs.FileInfo) bool {
	mine := func(info fs.FileInfo) bool { return int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() }
	info, err := os.Stat(dir)
	return err == nil && info.Mode()&fs.ModeSticky != 0 && os.Geteuid() != 0 && !mine(info) && !mine(file)
}
