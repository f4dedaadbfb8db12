package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Replace writes a file so that a crash or a full disk leaves either the old
// contents or the new.
func Replace(path string, data []byte, mode fs.FileMode) error {
	dir := filepath.Dir(path)
	file, err := os.CreateTemp(dir, ".pulseapp-*")
	if err != nil {
		return PathError(path, err)
	}
	if err = fill(file, data, mode); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name())
		return PathError(path, err)
	}
	syncDir(dir)
	return nil
}

// Create writes a new file. It fails with fs.ErrExist if anything is at path,
// even a dangling link, and leaves nothing behind when it fails.
func Create(path string, data []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return PathError(path, err)
	}
	if err := fill(file, data, mode); err != nil {
		_ = os.Remove(path)
		return PathError(path, err)
	}
	syncDir(filepath.Dir(path))
	return nil
}

func fill(file *os.File, data []byte, mode fs.FileMode) error {
	_, err := file.Write(data)
	if err == nil {
		err = errors.Join(file.Chmod(mode), file.Sync())
	}
	if closeErr := file.Close(); err == nil {
		err = closeErr
	}
	return err
}

// syncDir makes a new name durable. Not every file system can, and the file is
// complete either way.
func syncDir(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}
