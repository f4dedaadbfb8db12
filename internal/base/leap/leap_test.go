package leap

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

const invented = "testdata/invented.list"

var (
	insertion = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	deletion  = time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC)
)

func TestAroundLeapSeconds(t *testing.T) {
	table := Open(invented).Table()
	for _, c := range []struct {
		at      time.Time
		offset  time.Duration
		pending int
		near    bool
	}{
		{time.Unix(0, 0), 36, 0, false},
		{insertion.Add(-25 * time.Hour), 37, 0, false},
		{insertion.Add(-23 * time.Hour), 37, 1, false},
		{insertion.Add(-1), 37, 1, true},
		{insertion, 38, 0, true},
		{insertion.Add(6 * time.Second), 38, 0, false},
		{deletion.Add(-2 * time.Second), 38, -1, true},
		{deletion, 37, 0, true},
	} {
		offset, pending, near := table.Offset(c.at), table.Pending(c.at, 24*time.Hour), table.Near(c.at)
		if offset != c.offset*time.Second || pending != c.pending || near != c.near {
			t.Errorf("%v: offset %v, pending %d, near %v", c.at, offset, pending, near)
		}
		if back := table.UTC(table.TAI(c.at)); !back.Equal(c.at) {
			t.Errorf("%v came back from TAI as %v", c.at, back)
		}
	}
}

func TestUTCRepeatsAndSkipsAsTheKernelDoes(t *testing.T) {
	table := Open(invented).Table()
	for leap, want := range map[time.Time]string{insertion: "58 59 59 00", deletion: "58 00 01 02"} {
		var seconds []string
		for i := range 4 {
			tai := table.TAI(leap.Add(-2*time.Second)) + timebase.TAI(i)*1e9
			seconds = append(seconds, table.UTC(tai).Format("05"))
		}
		if got := strings.Join(seconds, " "); got != want {
			t.Errorf("%v: %s, want %s", leap, got, want)
		}
	}
}

func TestExpiryIsWarnedOf(t *testing.T) {
	table := Open(invented).Table()
	if warning := table.Warning(deletion); warning != "" {
		t.Error(warning)
	}
	if warning := table.Warning(deletion.AddDate(1, 0, 0)); !strings.Contains(warning, "expired on 2032-01-01; assuming that TAI-UTC stays 37s") {
		t.Errorf("%q", warning)
	}
}

func TestTheSystemsTableAndItsHash(t *testing.T) {
	data, err := os.ReadFile("/usr/share/zoneinfo/leap-seconds.list")
	if err != nil {
		t.Skip("tzdata is not installed:", err)
	}
	table, err := parse("f", string(data))
	if err != nil || table.Offset(time.Date(1999, 6, 1, 0, 0, 0, 0, time.UTC)) != 32*time.Second {
		t.Fatal(err)
	}
	if _, err := parse("f", strings.Replace(string(data), "3692217600", "3692217601", 1)); err == nil || !strings.Contains(err.Error(), "hash") {
		t.Errorf("a changed table: %v", err)
	}
}

func TestUnusableTablesFallBack(t *testing.T) {
	for text, want := range map[string]string{
		"":                             "no leap seconds",
		"3692217600 37":                "no expiry date",
		"#@ 4165516800\n3644697600 36": "ends before",
		"#@ 4165516800\n3692217600":    ":2: not a time and an offset",
		"3644697600 36\n3692217600 38": ":2: not one leap second after",
		"<html>Not found</html>":       ":1: not a time",
	} {
		path := filepath.Join(t.TempDir(), "leaps")
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		table := Open(path).Table()
		if warning := table.Warning(insertion); !strings.Contains(warning, want) || table.Offset(insertion) != 37*time.Second {
			t.Errorf("%q: %v, %q", text, table.Offset(insertion), warning)
		}
	}
}

func TestAnUpdateIsSeenAndALossForgetsNothing(t *testing.T) {
	file := Open(filepath.Join(t.TempDir(), "missing"))
	if warning := file.Table().Warning(insertion); !strings.Contains(warning, "install the tzdata package") {
		t.Errorf("%q", warning)
	}
	for _, path := range []string{invented, file.path} {
		file.path, file.read = path, file.read.Add(-rereadEvery)
		if table := file.Table(); table.Offset(insertion) != 38*time.Second || (table.Warning(insertion) == "") != (path == invented) {
			t.Errorf("%s: %v, %q", path, table.Offset(insertion), table.Warning(insertion))
		}
	}
}
