// Package leap converts between UTC and TAI by the system's leap-seconds.list.
// The kernel's own TAI offset is zero until some daemon sets it, so it is not used.
package leap

import (
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// ntpEpoch is 1900, from which the file counts, in Unix seconds.
const ntpEpoch = -2208988800

// Table is one reading of the file. It does not change.
type Table struct {
	name    string
	entries []entry // in order, never empty
	expires time.Time
	problem error // why the file could not be used
}

// entry says that TAI−UTC is offset from the Unix second from on.
type entry struct{ from, offset int64 }

// lastKnown is the leap second at the end of 2016.
var lastKnown = entry{from: 1483228800, offset: 37}

// Offset returns TAI−UTC at a time of the system clock.
func (t *Table) Offset(utc time.Time) time.Duration {
	i := len(t.entries) - 1
	for i > 0 && t.entries[i].from > utc.Unix() {
		i--
	}
	return time.Duration(t.entries[i].offset) * time.Second
}

// TAI converts a time of the system clock.
func (t *Table) TAI(utc time.Time) timebase.TAI {
	return timebase.TAI(utc.Add(t.Offset(utc)).UnixNano())
}

// UTC converts to the system clock's scale. Like the kernel, it gives 23:59:59
// twice when a second is inserted.
func (t *Table) UTC(tai timebase.TAI) time.Time {
	at := time.Unix(0, int64(tai))
	i := len(t.entries) - 1
	for i > 0 && t.entries[i].from+min(t.entries[i].offset, t.entries[i-1].offset) > at.Unix() {
		i--
	}
	return at.Add(-time.Duration(t.entries[i].offset) * time.Second).UTC()
}

// Pending returns 1 if a second will be inserted within the given time from
// utc, -1 if one will be deleted, and otherwise 0.
func (t *Table) Pending(utc time.Time, within time.Duration) int {
	for i := 1; i < len(t.entries); i++ {
		if left := time.Unix(t.entries[i].from, 0).Sub(utc); left > 0 && left <= within {
			return int(t.entries[i].offset - t.entries[i-1].offset)
		}
	}
	return 0
}

// Near reports whether a leap second is so close that the system clock may be
// on either side of it. Its readings then say nothing of TAI.
func (t *Table) Near(utc time.Time) bool {
	const margin = 5 * time.Second
	return t.Pending(utc.Add(-margin), 2*margin) != 0
}

// Warning says what is wrong with the table at the given time, or returns "".
func (t *Table) Warning(utc time.Time) string {
	switch {
	case t.problem != nil:
		return fmt.Sprintf("no usable leap-second table (%v); assuming that TAI-UTC stays %v; install the tzdata package, or set leap_file",
			t.problem, t.Offset(utc))
	case !utc.Before(t.expires):
		return fmt.Sprintf("the leap-second table %s expired on %s; assuming that TAI-UTC stays %v; update the tzdata package",
			t.name, t.expires.Format(time.DateOnly), t.Offset(utc))
	}
	return ""
}

func parse(name, text string) (*Table, error) {
	t := &Table{name: name}
	// The file's own check is a SHA-1 of its numbers, without what is between them.
	hash := sha1.New()
	var stated []string
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		var err error
		switch tag, rest := line[:min(2, len(line))], line[min(2, len(line)):]; tag {
		case "#h":
			stated = strings.Fields(rest)
		case "#$":
			hash.Write([]byte(strings.TrimSpace(rest)))
		case "#@":
			hash.Write([]byte(strings.TrimSpace(rest)))
			var expires int64
			expires, err = parseTime(strings.TrimSpace(rest))
			t.expires = time.Unix(expires, 0).UTC()
		default:
			data, _, _ := strings.Cut(line, "#")
			if fields := strings.Fields(data); len(fields) > 0 {
				hash.Write([]byte(strings.Join(fields, "")))
				err = t.add(fields)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, i+1, err)
		}
	}
	switch {
	case len(t.entries) == 0 || t.expires.IsZero():
		return nil, fmt.Errorf("%s: no leap seconds or no expiry date in it", name)
	case stated != nil && !sameHash(stated, hash.Sum(nil)):
		return nil, fmt.Errorf("%s: its hash does not match its contents", name)
	case t.entries[len(t.entries)-1].from < lastKnown.from:
		return nil, fmt.Errorf("%s: it ends before the leap second of 2016", name)
	}
	return t, nil
}

func parseTime(text string) (int64, error) {
	seconds, err := strconv.ParseUint(text, 10, 33)
	if err != nil {
		return 0, errors.New("not a time in seconds since 1900")
	}
	return int64(seconds) + ntpEpoch, nil
}

func (t *Table) add(fields []string) error {
	if len(fields) != 2 {
		return errors.New("not a time and an offset")
	}
	from, err := parseTime(fields[0])
	if err != nil {
		return err
	}
	offset, err := strconv.ParseInt(fields[1], 10, 16)
	if err != nil {
		return errors.New("not an offset in seconds")
	}
	if len(t.entries) > 0 {
		last := t.entries[len(t.entries)-1]
		if step := offset - last.offset; from <= last.from || step != 1 && step != -1 {
			return errors.New("not one leap second after the line before")
		}
	}
	t.entries = append(t.entries, entry{from, offset})
	return nil
}

// sameHash compares by number, as the file may leave out a word's leading zeros.
func sameHash(words []string, sum []byte) bool {
	if len(words)*4 != len(sum) {
		return false
	}
	for i, word := range words {
		value, err := strconv.ParseUint(word, 16, 32)
		if err != nil || uint32(value) != binary.BigEndian.Uint32(sum[4*i:]) {
			return false
		}
	}
	return true
}
