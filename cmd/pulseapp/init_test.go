package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
)

const fourNodes = " --node a=02:00:00:00:00:01 --node b=02-00-00-00-00-0B --node c=0200.0000.0003 --node x=y=02:00:00:00:00:04"

func TestInitTakesAKeyFromKeygen(t *testing.T) {
	t.Chdir(t.TempDir())
	_, public, _ := runWords(t, "keygen")
	if code, _, stderr := runWords(t, "keygen"); code != exitUsage || !strings.Contains(stderr, "never overwritten") {
		t.Errorf("a second keygen: %d %s", code, stderr)
	}
	if _, again, _ := runWords(t, "keygen --public"); again != public {
		t.Errorf("the public key went from %s to %s", public, again)
	}
	if code, _, stderr := runWords(t, "init --dir site --max-delay 500µs --reference a=GNSS"+fourNodes+" --public-key c="+public); code != exitHeld {
		t.Fatal(stderr)
	}
	if files, _ := filepath.Glob("site/*"); strings.Join(files, " ") != "site/a.key site/b.key site/cluster.toml site/x=y.key" {
		t.Error(files)
	}
	cluster, err := config.LoadCluster("site/cluster.toml")
	if err != nil || cluster.MaxDelay != 500*time.Microsecond || cluster.Members[0].Reference != "gnss" {
		t.Fatal(cluster, err)
	}
	key, err := config.LoadKey("node.key")
	if err != nil {
		t.Fatal(err)
	}
	if self, err := cluster.Find(key); self != 2 {
		t.Error(self, err)
	}
}

func TestInitWritesTheHoldoverSettingsOnlyIfAsked(t *testing.T) {
	t.Chdir(t.TempDir())
	for dir, extra := range map[string]string{"plain": "", "site": " --oscillator b=OCXO --max-asymmetry 100ns --max-holdover 2h"} {
		if code, _, stderr := runWords(t, "init --dir "+dir+fourNodes+extra); code != exitHeld {
			t.Fatal(stderr)
		}
		text, _ := os.ReadFile(dir + "/cluster.toml")
		for _, line := range []string{"oscillator = 'ocxo'", "max_asymmetry = '100ns'", "max_holdover = '2h"} {
			// An earlier release refuses a key that it does not know.
			if key, _, _ := strings.Cut(line, "'"); extra == "" && strings.Contains(string(text), key) || extra != "" && !strings.Contains(string(text), line) {
				t.Errorf("with %q, for %s:\n%s", extra, line, text)
			}
		}
	}
}

func TestInitRefusesAndWritesNothing(t *testing.T) {
	t.Chdir(t.TempDir())
	for extra, want := range map[string]string{
		"--faults 2":                    "3f",
		"--drift-ppm 2500":              "1.004",
		"--max-delay 10":                "has no unit",
		"--node e":                      "NAME=MAC",
		"--node e=02:00:00:00:00:0b":    "duplicate MAC",
		"--node a=02:00:00:00:00:05":    "duplicate node name",
		"--node ../e=02:00:00:00:00:05": "not a path",
		"--public-key a=1234":           "64 hexadecimal digits",
		"--reference e=gnss":            "the name of a --node",
		"--oscillator a=quartz":         "crystal, tcxo, ocxo, rubidium",
		"--oscillator a=":               "no kind",
		"--oscillator ocxo":             "the name of a --node",
		"--max-asymmetry 100":           "has no unit",
		"--max-asymmetry 1s":            "up to max_delay",
		"--max-holdover 5ms":            "choose 2s",
		"--reference a=gps":             "gnss or system",
	} {
		code, _, stderr := runWords(t, "init --dir site"+fourNodes+" "+extra)
		if left, _ := os.ReadDir("."); code != exitUsage || !strings.Contains(stderr, want) || len(left) > 0 {
			t.Errorf("%s: status %d, %q, leaving %v", extra, code, stderr, left)
		}
	}
}
