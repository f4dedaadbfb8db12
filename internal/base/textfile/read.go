// Package textfile is the one place that reads the files that people write. It
// undoes what editors and operating systems do to them, and explains mistakes
// by line. It also replaces files atomically.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

const maxSize = 1 << 20

// readTimeout ends the wait for a pipe or terminal that nobody writes to.
const readTimeout = 20 * time.Second

// Read returns the text of the file at path as UTF-8 with plain line ends.
func Read(path string) (string, error) {
	return readWithin(readTimeout, path, false)
}

// ReadPrivate is Read for a secret: it refuses a file that others can use.
func ReadPrivate(path string) (string, error) {
	return readWithin(readTimeout, path, true)
}

func readWithin(limit time.Duration, path string, private bool) (string, error) {
	// A process that was frozen must not blame an ordinary file.
	if info, err := os.Stat(path); err != nil || info.Mode().IsRegular() {
		return read(path, private)
	}
	type result struct {
		text string
		err  error
	}
	// Opening a pipe takes no deadline, so a reader that is stuck is left behind.
	done := make(chan result, 1)
	go func() {
		text, err := read(path, private)
		done <- result{text, err}
	}()
	select {
	case r := <-done:
		return r.text, r.err
	case <-time.After(limit):
		return "", fmt.Errorf("%s: still not read after %v; if it is a pipe, have its writer finish, or give a file", path, limit)
	}
}

func read(path string, private bool) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", PathError(path, err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return "", PathError(path, err)
	}
	if info.IsDir() {
		return "", fmt.Errorf("%s: is a directory; give the path of a file", path)
	}
	if mode := info.Mode().Perm(); private && mode&0o077 != 0 {
		return "", fmt.Errorf("%s: others can read or change this private key (mode %04o); run chmod 600 on it, and replace the key if it may have been seen", path, mode)
	}
	// Pipes and devices have no size, so the read itself is what is limited.
	data, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if err != nil {
		return "", PathError(path, err)
	}
	return Clean(path, data)
}

// PathError puts path before the cause of err, without the name of the system call.
func PathError(path string, err error) error {
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	} else if inner, ok := errors.AsType[*os.LinkError](err); ok {
		err = inner.Err
	}
	return fmt.Errorf("%s: %w", path, err)
}

var tidy = strings.NewReplacer(
	"\r\n", "\n", "\r", "\n",
	// What comes along when text is copied from a web page or files are joined.
	"\u00a0", " ", "\u202f", " ", "\u3000", " ", "\u200b", "", "\ufeff", "",
)

// Clean is Read for a file that is already in memory. Errors call it name.
func Clean(name string, data []byte) (string, error) {
	if len(data) > maxSize {
		return "", fmt.Errorf("%s: larger than 1 MB; check that this is the file you meant", name)
	}
	// The code page of a comment changes nothing. That of a value would be a guess.
	return toUTF8(name, data, func(line string) bool { return strings.HasPrefix(strings.TrimSpace(line), "#") })
}

// CleanNumbers is Clean for a table in which only numbers and ASCII names count,
// so that no code page matters. The caller limits its size.
func CleanNumbers(name string, data []byte) (string, error) {
	return toUTF8(name, data, func(string) bool { return true })
}

func toUTF8(name string, data []byte, anyCodePage func(line string) bool) (string, error) {
	if order, ok := utf16Order(data); ok {
		decoded, err := unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return "", fmt.Errorf("%s: damaged UTF-16 text; save it again as UTF-8", name)
		}
		data = decoded
	}
	// DOS tools end a file with Ctrl-Z.
	text := tidy.Replace(strings.TrimSuffix(string(data), "\x1a"))
	if utf8.ValidString(text) && !strings.ContainsRune(text, 0) {
		return text, nil
	}
	var mended strings.Builder
	number := 0
	for line := range strings.Lines(text) {
		number++
		if anyCodePage(line) {
			line = strings.ToValidUTF8(line, "?")
		}
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("%s:%d: not UTF-8 or UTF-16 text; save the file as UTF-8", name, number)
		}
		mended.WriteString(line)
	}
	return mended.String(), nil
}

// utf16Order recognises UTF-16 by its mark or, as every file of ours starts with
// an ASCII character, by the zero byte beside the first one.
func utf16Order(data []byte) (unicode.Endianness, bool) {
	switch {
	case len(data) < 2:
		return unicode.LittleEndian, false
	case data[0] == 0xFF && data[1] == 0xFE, data[0] != 0 && data[1] == 0:
		return unicode.LittleEndian, true
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0 && data[1] != 0:
		return unicode.BigEndian, true
	}
	return unicode.LittleEndian, false
}
