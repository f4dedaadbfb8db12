package recording

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf16"
)

const clean = "t_s,phase_ns\n10,1.5\n11,-2.25\n13.5,1000\n"

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "mine.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func zip(text string) string {
	var packed bytes.Buffer
	w, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return packed.String()
}

func wide(text string) string {
	data, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))
	return string(data)
}

var forms = map[string]string{
	"clean":               clean,
	"gzipped":             zip(clean),
	"byte-order mark":     "\ufeff" + clean,
	"CRLF":                strings.ReplaceAll(clean, "\n", "\r\n"),
	"no last line end":    strings.TrimSpace(clean),
	"UTF-16 with tabs":    wide(strings.ReplaceAll(clean, ",", "\t")),
	"decimal commas":      "t_s;phase_ns\n10;1,5\n11;-2,25\n13,5;1000\n",
	"semicolons":          strings.ReplaceAll(clean, ",", ";"),
	"quoted commas":       "\"t_s\",\"phase_ns\"\n\"10\",\"1,5\"\n11,\"-2,25\"\n\"13,5\",1000\n",
	"other columns":       "note,phase_ns,,t_s\n\"a, b;\nc\",1.5,,10\nNaN,-2.25,,11\n,1000,x,13.5\n",
	"a column in Latin-1": "t_s;phase_ns;T in \xb0C\n10;1,5;k\xfchl\n11;-2,25\n13,5;1000\n",
	"empty rows":          "\n,\nt_s,phase_ns\n\n10,1.5\n,\n11,-2.25\n  \n13.5,1000,,\n,,,\n",
	"header as typed":     " T (s) , Phase_NS \n10, 1.5\n11 ,−2.25\n13.5, \"1E+03\"\n",
	"title":               "sep=,\nBench 3, 5\" cable\n" + clean,
	"all of it, zipped":   zip("\ufeffx;t_s;phase_ns\r\n;;\r\na;10;1,5\r\nb;11;-2,25\r\nc;13,5;1000\r\n"),
}

func TestEveryFormReadsTheSame(t *testing.T) {
	for name, text := range forms {
		c, err := ReadClock(save(t, text))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if !slices.Equal(c.times, []time.Duration{0, time.Second, 3500 * time.Millisecond}) || !slices.Equal(c.values, []float64{1.5, -2.25, 1000}) {
			t.Errorf("%s: %v at %v", name, c.values, c.times)
		}
	}
}

func TestSingleColumnShowsNoSeparator(t *testing.T) {
	for _, rows := range []string{"12.685\n-1.250\n", "12,685\n\n-1,250\n", "\"12,685\"\n\"-1,25\"\n", "12.685,\n;;\n-1.25,\n", "12,685;\n;\n-1,25;\n"} {
		if c, err := ReadClock(save(t, "frequency_ppb\n"+rows)); err != nil || !slices.Equal(c.values, []float64{12.685, -1.25}) || c.Length() != time.Second {
			t.Errorf("%q: %+v, %v", rows, c, err)
		}
	}
}

func TestMistakesNameTheFileTheRowAndTheCause(t *testing.T) {
	delays := func(path string) error { _, err := ReadDelays(path); return err }
	clock := func(path string) error { _, err := ReadClock(path); return err }
	pulses := func(path string) error { _, err := ReadPulses(path); return err }
	packed := zip(clean)
	for _, c := range []struct {
		read       func(string) error
		text, want string
	}{
		{delays, "", ": is empty"},
		{delays, "\ufeff\r\n;;\r\n", ": is empty"},
		{delays, zip(""), ": is empty"},
		{delays, "delay_ns\n\n", ":1: is empty but for its header"},
		{delays, "4570\n4600\n", `:1: no column is called delay_ns; the file begins with "4570"`},
		{delays, "delay_us\n4\n", ":1: no column is called delay_ns"},
		{delays, "delay_ns,delay_ns\n1,2\n", ":1: two columns"},
		{delays, "delay_ns\n1\n\nNaN\n", `:4: delay_ns is "NaN", which is not a finite number`},
		{delays, "delay_ns\n-inf\n", `:2: delay_ns is "-inf", which is not a finite`},
		{delays, "delay_ns\n1e999\n", `:2: delay_ns is "1e999", which is not a finite`},
		{delays, "delay_ns\n0x1p4\n", `:2: delay_ns is "0x1p4", which is not a finite`},
		{delays, "delay_ns\n1\n#DIV/0!\n", `:3: delay_ns is "#DIV/0!", which is not a finite`},
		{delays, "t_ns,delay_ns\n0,1\n5,\n", ":3: delay_ns is empty"},
		{delays, "delay_ns\n1\n-1\n", ":3: delay_ns is -1; a delay cannot be negative"},
		{delays, "delay_ns\n1e30\n", ":2: delay_ns is 1e+30"},
		{delays, "t_ns,delay_ns\n0,4570,5\n", ":2: the row has 3 cells"},
		{delays, "delay_ns,note\n1,\"open\n2,x\n", ":2: extraneous or missing \""},
		{delays, "delay_ns\n900\n\"16,140\"\n", `:3: "16,140" may be a fraction or thousands`},
		{delays, "delay_ns\n16,140\n", `:2: "16,140" may be a fraction or thousands`},
		{delays, "t_ns;delay_ns\n0;16.140\n", `:2: "16.140" may be a fraction or thousands`},
		{delays, "t_ns;delay_ns\n0;16.140,5\n", ":2: delay_ns is \"16.140,5\"; save the numbers without thousands"},
		{delays, "t_ns;delay_ns\n0;1,5\n1;16.140\n", ":3: delay_ns is \"16.140\", but row 2"},
		{delays, "delay_ns\n1\n2\x00\n", ":3: not UTF-8"},
		{delays, "PK\x03\x04", ": is a zip archive"},
		{clock, packed[:len(packed)-3], ": the gzipped data is cut short"},
		{clock, packed[:5], ": the gzipped data is cut short"},
		{clock, packed[:len(packed)-4] + "long", ": the gzipped data is damaged"},
		{clock, "phase_ns\n1\n", ":2: the recording is too short"},
		{clock, "phase_ns,frequency_ppb\n1,1\n2,2\n", ":1: there is both"},
		{clock, "t_s,phase_ns\n0,1\n2,1\n2,1\n", ":4: t_s is 2 after 2; it must increase"},
		{clock, "t_s,phase_ns\n5,1\n4,1\n", ":3: t_s is 4 after 5"},
		{clock, "t_s,phase_ns\n0,1\n1e18,1\n", ":3: t_s is 1e+18, over ten years"},
		{clock, "phase_ns\n0\n1e9\n", ":3: phase_ns moves by 1e+09 in 1s"},
		{clock, "frequency_ppb\n10000000\n", ":2: frequency_ppb is 1e+07"},
		{pulses, "frequency_ppb\n1\n2\n", ":1: no column is called phase_ns"},
		{pulses, "phase_ns\n0\n1e9\n", ":3: phase_ns is 1e+09"},
	} {
		path := save(t, c.text)
		if err := c.read(path); err == nil || !strings.HasPrefix(err.Error(), path+c.want) {
			t.Errorf("%q: got %v, want %q", c.text, err, c.want)
		}
	}
}

func TestOnlyFilesWithinTheLimitAreRead(t *testing.T) {
	const head = "delay_ns,note\n7,"
	full := head + strings.Repeat(" ", maxSize-len(head))
	if d, err := ReadDelays(save(t, zip(full))); err != nil || d.Row(0) != 7 {
		t.Errorf("a file at the limit: %v", err)
	}
	dir, sparse := t.TempDir(), save(t, "")
	pipe := filepath.Join(dir, "pipe")
	if err := errors.Join(syscall.Mkfifo(pipe, 0o600), os.Truncate(sparse, 1<<34)); err != nil {
		t.Fatal(err)
	}
	// The damage at the bomb's end would be reported if it were unpacked that far.
	bomb := strings.Repeat(zip(strings.Repeat("0", 1<<20)), 2000) + "damage"
	for path, want := range map[string]string{
		filepath.Join(dir, "absent.csv"): "no such file",
		dir:                              "is a directory",
		pipe:                             "is a pipe",
		os.DevNull:                       "or device",
		sparse:                           "larger than 32 MB",
		save(t, zip(full+" ")):           "larger than 32 MB",
		save(t, bomb):                    "larger than 32 MB",
	} {
		if _, err := ReadDelays(path); err == nil || !strings.HasPrefix(err.Error(), path+": ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

func TestClockIsLinearBetweenRows(t *testing.T) {
	const ms = time.Millisecond
	for text, want := range map[string]map[time.Duration]float64{
		clean:                        {0: 0, 500 * ms: -1.875, 1000 * ms: -3.75, 2250 * ms: 497.375, 3500 * ms: 998.5},
		"frequency_ppb\n10\n30\n-30": {0: 0, 500 * ms: 7.5, 1000 * ms: 20, 1500 * ms: 27.5, 2000 * ms: 20},
	} {
		c, err := parseClock("mine", text)
		if err != nil {
			t.Fatal(err)
		}
		for at, gained := range want {
			if got := c.Gained(at); math.Abs(got-gained) > 1e-9 {
				t.Errorf("%q: gained %v by %v, want %v", text, got, at, gained)
			}
		}
		if c.Covers(c.Length()) != nil || !errors.Is(c.Covers(c.Length()+1), ErrTooShort) {
			t.Errorf("%q does not cover just its %v", text, c.Length())
		}
	}
}

func FuzzRecording(f *testing.F) {
	for _, text := range forms {
		f.Add([]byte(text))
	}
	f.Add([]byte("delay_ns\n4570\n16140,5\n"))
	f.Add([]byte("frequency_ppb\n12.5\n-3\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		accepted := func(err error) bool {
			if err != nil && !strings.HasPrefix(err.Error(), "fuzz:") {
				t.Fatalf("%q does not name the file", err)
			}
			return err == nil
		}
		text, err := unpack("fuzz", bytes.NewReader(data))
		if !accepted(err) {
			return
		}
		if d, err := parseDelays("fuzz", text); accepted(err) && (slices.Min(d.rows) < 0 || slices.Max(d.rows) > time.Hour) {
			t.Fatalf("delays %v", d.rows)
		}
		if p, err := parsePulses("fuzz", text); accepted(err) && p.Late(p.Length()).Abs() > 2*furthestPulse {
			t.Fatalf("a pulse is %v late", p.Late(p.Length()))
		}
		c, err := parseClock("fuzz", text)
		for at := time.Duration(0); accepted(err) && at < c.Length(); at = c.RowAfter(at) {
			next := c.RowAfter(at)
			if rate := (c.Gained(next) - c.Gained(at)) / (next - at).Seconds(); next <= at || math.IsNaN(rate) || math.Abs(rate) > 2*fastestPPB {
				t.Fatalf("%v ppb from %v to %v", rate, at, next)
			}
		}
	})
}
