// Package recording reads what was measured on real switches, oscillators and
// receivers, for the simulator to replay. A recording is a CSV file with a header
// line, gzipped or not, in any of the forms in which a spreadsheet saves one.
package recording

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// maxSize limits a file, and what it unpacks to.
const maxSize = 32 << 20

// load reads the file at path, and hands its text to parse.
func load[T any](path string, parse func(name, text string) (*T, error)) (*T, error) {
	// Opening a pipe waits, and opening a device may act on it.
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, textfile.PathError(path, err)
	case info.IsDir():
		return nil, fmt.Errorf("%s: is a directory; give the path of a CSV file", path)
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s: is a pipe, socket or device; save the recording in a file", path)
	case info.Size() > maxSize:
		return nil, tooLarge(path)
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, textfile.PathError(path, err)
	}
	defer file.Close()
	text, err := unpack(path, file)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

func tooLarge(name string) error {
	return fmt.Errorf("%s: larger than %d MB, the limit for a recording, gzipped or unpacked; keep only the rows and columns that the run needs", name, maxSize>>20)
}

// unpack knows gzip by its first bytes, whatever the file is called.
func unpack(name string, file io.Reader) (string, error) {
	buffered := bufio.NewReader(file)
	source := io.Reader(buffered)
	magic, _ := buffered.Peek(4) // an error comes again with the next read
	if string(magic) == "PK\x03\x04" {
		return "", fmt.Errorf("%s: is a zip archive or a spreadsheet's own file; save it as CSV", name)
	}
	gzipped := len(magic) >= 2 && magic[0] == 0x1f && magic[1] == 0x8b
	var data []byte
	var err error
	if gzipped {
		source, err = gzip.NewReader(buffered)
	}
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(source, maxSize+1))
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return "", fmt.Errorf("%s: the gzipped data is cut short; copy the file again", name)
	case err != nil && gzipped:
		return "", fmt.Errorf("%s: the gzipped data is damaged (%w); copy the file again", name, err)
	case err != nil:
		return "", textfile.PathError(name, err)
	case len(data) > maxSize:
		return "", tooLarge(name)
	}
	return textfile.CleanNumbers(name, data)
}
