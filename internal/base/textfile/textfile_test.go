package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/text/encoding/unicode"
)

type sample struct {
	Name     string   `toml:"name"`
	MaxDelay Duration `toml:"max_delay"`
	DriftPPM float64  `toml:"drift_ppm"`
	Output   struct {
		Width *Duration `toml:"width"`
		On    bool      `toml:"on"`
	} `toml:"output"`
	Links []struct {
		Nodes []int    `toml:"nodes"`
		Delay Duration `toml:"delay"`
	} `toml:"link"`
}

const clean = "name = \"zürich\"\nmax_delay = \"100us\"\n[output]\nwidth = \"1ms\"\n[[link]]\nnodes = [1, 2]\n"

func decode(data string) (sample, error) {
	var s sample
	text, err := Clean("f", []byte(data))
	if err == nil {
		err = DecodeTOML("f", text, &s)
	}
	return s, err
}

func utf16(order unicode.Endianness, mark unicode.BOMPolicy, text string) string {
	encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
	return encoded
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want, err := decode(clean)
	if err != nil || want.Name != "zürich" || want.MaxDelay != Duration(100*time.Microsecond) || want.Links[0].Nodes[1] != 2 {
		t.Fatalf("the clean file gives %+v, %v", want, err)
	}
	with := func(old, replacement string) string { return strings.ReplaceAll(clean, old, replacement) }
	for name, data := range map[string]string{
		"mark":             "\ufeff" + clean,
		"Notepad":          utf16(unicode.LittleEndian, unicode.UseBOM, with("\n", "\r\n")),
		"big-endian":       utf16(unicode.BigEndian, unicode.UseBOM, clean),
		"unmarked UTF-16":  utf16(unicode.LittleEndian, unicode.IgnoreBOM, clean),
		"unmarked, big":    utf16(unicode.BigEndian, unicode.IgnoreBOM, clean),
		"Latin-1 comment":  "# Z\xfcrich\n" + clean,
		"CR":               with("\n", "\r"),
		"Ctrl-Z":           clean + "\x1a",
		"spaces":           with("\n", " \t\n  "),
		"no-break spaces":  with(" ", "\u00a0"),
		"spaces in quotes": with(`"`, ` " `),
		"micro sign":       with("100us", "100µs"),
		"Greek mu, apart":  with("100us", "100 μs"),
	} {
		if got, err := decode(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestMistakesAreExplainedByLine(t *testing.T) {
	for data, want := range map[string]string{
		"\n\nmax_dealy = '1s'":              `f:3: unknown key "max_dealy"; the nearest known key is "max_delay"`,
		"drift = 1":                         `the nearest known key is "drift_ppm"`,
		"Name = 'a'":                        `the nearest known key is "name"`,
		"[ouptut]":                          `f:1: unknown key "ouptut"; the nearest known key is "output"`,
		"[output]\nwidht = '1s'":            `f:2: unknown key "widht"; the nearest known key is "width"`,
		"link = [\n{dely = '1s'}]":          `f:2: unknown key "dely"; the nearest known key is "delay"`,
		"[[link]]\nmax_delay = '1s'":        `f:2: unknown key "max_delay" here: it belongs at the top`,
		"width = '1s'":                      "it belongs under [output]",
		"\nmax_delay = 10":                  `f:2: max_delay: the duration 10 has no unit; write one, as in "10ms"`,
		"output.width = '0.5'":              "f:1: output.width: the duration 0.5 has no unit",
		"max_delay = '1 0ms'":               "is not a duration",
		"max_delay = '1,5ms'":               "is not a duration",
		"max_delay = 10ms":                  `go in quotes, as in "10ms"`,
		"max_delay = []":                    "max_delay must be a single value",
		"name = “a”":                        "use straight quotes",
		"name: a":                           "key = value",
		"name = 3":                          "name must be text in quotes",
		"drift_ppm = '3'":                   "drift_ppm must be a number",
		"[output]\non = 'yes'":              "on must be true or false",
		"[[link]]\nnodes = [1.5]":           "each item of nodes must be a whole number",
		"[link]":                            "write [[link]]",
		"[[output]]":                        "write [output]",
		"[name]":                            "is a setting, not a table",
		"name.first = 'a'":                  "name is a setting",
		"name = 'a'\nname = 'b'":            "f:2: ",
		"\nname = 'z\xfcrich'":              "f:2: not UTF-8",
		"\xff\xfen\x00a":                    "damaged UTF-16",
		strings.Repeat("#", maxSize) + "\n": "larger than 1 MB",
	} {
		if _, err := decode(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %s", data, err, want)
		}
	}
}

func TestEndlessFilesAreRefused(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := unix.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	go func() {
		w, err := os.OpenFile(pipe, os.O_WRONLY, 0)
		for err == nil {
			_, err = w.WriteString(strings.Repeat("# more\n", 1000))
		}
		_ = w.Close()
	}()
	for _, path := range []string{pipe, "/dev/zero"} {
		if _, err := Read(path); err == nil || !strings.Contains(err.Error(), path+": larger than 1 MB") {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestASilentPipeIsGivenUp(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := unix.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := readWithin(time.Millisecond, pipe, false); err == nil || !strings.Contains(err.Error(), "still not read") {
		t.Error(err)
	}
}

func TestCreateFollowsNoLinkAndReplaceLeavesNoLitter(t *testing.T) {
	dir := t.TempDir()
	link, occupied := filepath.Join(dir, "link"), filepath.Join(dir, "occupied")
	if err := errors.Join(os.Symlink("target", link), os.Mkdir(occupied, 0o755)); err != nil {
		t.Fatal(err)
	}
	if err := Create(link, []byte("x"), 0o600); !errors.Is(err, fs.ErrExist) {
		t.Errorf("Create over a dangling link: %v", err)
	}
	if err := Replace(occupied, []byte("x"), 0o600); err == nil {
		t.Error("Replace replaced a directory")
	}
	if entries, _ := os.ReadDir(dir); len(entries) != 2 {
		t.Errorf("left behind: %v", entries)
	}
}
