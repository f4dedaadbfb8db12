package scenario

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"pgregory.net/rapid"
)

const sample = `version = 1
nodes = 7
attack = "rushing"
byzantine = 1

[link]
jitter = "100us"

[[path]]
between = [2, 1]
delay = "1ms"
asymmetry = "2us"

[[event]]
at = "10s"
do = "kill"
nodes = [3]
for = "2s"

[[event]]
at = "11s"
do = "scramble"
`

func loadBytes(t *testing.T, data []byte) (Scenario, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "mine.toml")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	s, err := Load(path)
	s.Name, s.loaded = "", nil
	return s, err
}

func TestFileIsReadAndResolved(t *testing.T) {
	s, err := loadBytes(t, []byte(sample))
	if err != nil {
		t.Fatal(err)
	}
	run := s.Resolve(9)
	var events []string
	for _, e := range run.Timeline {
		events = append(events, e.At.String()+" "+e.String())
	}
	if want := []string{"10s kill 3", "11s scramble 0,1,2,3,4,5,6", "12s restart 3"}; !slices.Equal(events, want) {
		t.Errorf("timeline %q, want %q", events, want)
	}
	if run.Faults != 2 || len(run.Liars) != 1 || run.Liars[0] == 3 || len(run.Clocks.Each) != 7 {
		t.Errorf("got %+v", run)
	}
	if up, down, other := run.Between(1, 2), run.Between(2, 1), run.Between(0, 1); up.Delay != 1002*time.Microsecond ||
		down.Delay != time.Millisecond || other != (Link{Jitter: 100 * time.Microsecond}) {
		t.Errorf("links: %+v, %+v, %+v", up, down, other)
	}
	if !reflect.DeepEqual(run, s.Resolve(9)) || reflect.DeepEqual(run.Clocks, s.Resolve(10).Clocks) {
		t.Error("the seed does not fix the choices")
	}
}

func TestFileAsPeopleSaveIt(t *testing.T) {
	want, _ := loadBytes(t, []byte(sample))
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+sample)))
	for name, text := range map[string]string{
		"byte-order mark": "\ufeff" + sample,
		"UTF-16":          string(wide),
		"CRLF":            strings.ReplaceAll(sample, "\n", " \r\n"),
		"micro sign":      strings.ReplaceAll(sample, `us"`, ` µs"`),
		"spaces":          strings.NewReplacer(`= "`, `=  " `, "\"\n", " \"\n").Replace(sample),
	} {
		if got, err := loadBytes(t, []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v, %+v", name, err, got)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	const head, event = "version = 1\n", "version = 1\n[[event]]\nat = \"5s\"\n"
	for text, want := range map[string]string{
		"nodes = 4":                                      "version = 1",
		"version = 2":                                    "upgrade",
		head + "nodse = 4":                               "nodes",
		head + "max_delay = 10":                          "ms",
		head + "nodes = 6\nfaults = 2":                   "3f",
		head + "nodes = 257":                             "256",
		head + "drift_ppm = 2100":                        "1.004",
		head + "drift_ppm = nan":                         "NaN",
		head + "byzantine = 4":                           "a correct one",
		head + "liars = [1, 1]":                          "twice",
		head + `attack = "spoilr"`:                       "nearest is spoiler",
		head + "[link]\nloss = 5":                        "from 0 to 1",
		head + "[[path]]\nloss = 0.5":                    "between",
		head + "reference_faults = 1":                    "2g+1",
		head + "[[clock]]\ndrift_ppm = 101":              "drift_ppm",
		head + "[chaos]\nrest = \"5s\"":                  "until",
		head + "byzantine = 1\n[chaos]\nuntil = \"1m\"":  "no fault to spare",
		head + "[[event]]\ndo = \"kill\"":                "at =",
		event:                                            "do =",
		event + `do = "frieze"`:                          ":4",
		event + `do = "freeze"`:                          "how long",
		event + `do = "partition"`:                       "one side",
		event + "do = \"kill\"\nnodes = [4]":             "0 to 3",
		event + "do = \"kill\"\nby = \"1s\"":             "remove by",
		head + "#" + strings.Repeat(" ", 1<<20):          "MB",
		"duration = \"5s\"\n" + event + `do = "restart"`: "lengthen",
	} {
		if _, err := loadBytes(t, []byte(text)); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "mine.toml") {
			t.Errorf("%.80q: got %v, want the file's name and %q", text, err, want)
		}
	}
	if _, err := Load("partiton"); err == nil || !strings.Contains(err.Error(), "nearest is partition") {
		t.Errorf("got %v", err)
	}
}

func TestChaosStaysWithinTheFaults(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := New(rapid.IntRange(4, 16).Draw(t, "nodes"))
		s.Byzantine = rapid.IntRange(0, s.Faults-1).Draw(t, "liars")
		rest := time.Duration(rapid.IntRange(1, 20).Draw(t, "rest")) * time.Second
		s.Chaos = Chaos{From: 10 * time.Second, Until: 5 * time.Minute, Longest: 8 * time.Second, Rest: rest, Actions: chaosActions}
		if err := s.Validate(); err != nil {
			t.Fatal(err)
		}
		run := s.Resolve(rapid.Uint64().Draw(t, "seed"))
		wellAt := map[int]time.Duration{}
		for _, liar := range run.Liars {
			wellAt[liar] = year
		}
		most := 0
		for _, e := range run.Timeline {
			if wellAt[e.Nodes[0]] = e.At + e.For + rest; e.Action == Kill || e.Action == Turn {
				wellAt[e.Nodes[0]] = year
			}
			out := 0
			for _, at := range wellAt {
				if at > e.At {
					out++
				}
			}
			most = max(most, out)
		}
		if most != s.Faults {
			t.Fatalf("at most %d nodes were out at once; want f = %d", most, s.Faults)
		}
	})
}

func FuzzScenario(f *testing.F) {
	f.Add(sample)
	for _, builtin := range append(Builtins(), Worlds()...) {
		f.Add(builtin.Text)
	}
	f.Add(worldSample)
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "trace") {
			t.Skip("it could name any file on this machine; recordings have their own target")
		}
		s, err := parse("fuzz", text)
		if err != nil {
			return
		}
		run := s.Resolve(1)
		if len(run.Clocks.Each) != run.Nodes || len(run.Liars) >= run.Nodes {
			t.Fatalf("%d clocks and %d liars for %d nodes", len(run.Clocks.Each), len(run.Liars), run.Nodes)
		}
		var last time.Duration
		for _, e := range run.Timeline {
			if err := run.checkNodes("an event", e.Nodes...); err != nil || e.At < last || e.At+e.For < e.At {
				t.Fatalf("%v at %v, after %v: %v", e, e.At, last, err)
			}
			last = e.At
		}
	})
}
