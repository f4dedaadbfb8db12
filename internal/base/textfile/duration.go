package textfile

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Duration is a time.Duration as people write it, in a file or in a flag.
type Duration time.Duration

// UnmarshalText accepts Go's syntax, with spaces anywhere and either micro sign.
func (d *Duration) UnmarshalText(text []byte) error {
	const example = `as in "10ms", "100us" or "2s"`
	words := strings.Fields(string(text))
	for i := 1; i < len(words); i++ {
		// "1 0ms" must not come to mean 10ms.
		if isNumeral(words[i-1][len(words[i-1])-1]) && isNumeral(words[i][0]) {
			return fmt.Errorf("%q is not a duration; write one number and its unit, %s", text, example)
		}
	}
	compact := strings.Join(words, "")
	value, err := time.ParseDuration(compact)
	if err == nil {
		*d = Duration(value)
		return nil
	}
	if _, err := strconv.ParseFloat(compact, 64); err == nil {
		return fmt.Errorf("the duration %s has no unit; write one, %s", compact, example)
	}
	return fmt.Errorf("%q is not a duration; write a number and ns, us, ms, s, m or h, %s", text, example)
}

func isNumeral(c byte) bool { return c == '.' || '0' <= c && c <= '9' }

// MarshalText writes ASCII only, which no editor can damage.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

func (d Duration) String() string {
	return strings.Replace(time.Duration(d).String(), "µ", "u", 1)
}

// Set makes a Duration a command-line flag, together with Type.
func (d *Duration) Set(text string) error { return d.UnmarshalText([]byte(text)) }

// Type names the flag's value in help.
func (*Duration) Type() string { return "duration" }
