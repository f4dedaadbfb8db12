package config_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/state"
	"github.com/pulseapp/pulseapp/internal/base/leap"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// FuzzReaders gives each input to the reader of every kind of file. None may
// panic, a refusal must name the file, and what is accepted must be sound.
func FuzzReaders(f *testing.F) {
	for _, pattern := range []string{"testdata/*", "../../base/leap/testdata/*", "../state/testdata/*", "../../../packaging/*.toml", "../../../testlab/scenario/*/*.toml"} {
		paths, _ := filepath.Glob(pattern)
		if len(paths) == 0 {
			f.Fatal("no seeds in", pattern)
		}
		for _, path := range paths {
			data, err := os.ReadFile(path)
			if err != nil {
				f.Fatal(err)
			}
			f.Add(data)
		}
	}
	f.Add([]byte("\xff\xfev\x00e\x00r\x00s\x00i\x00o\x00n\x00=\x001\x00\r\x00\n\x00"))
	f.Add([]byte("output = {mode = 'beat', lead = '100µs'}\nloop.cpu = 0x1\nnode = [{name = '''a''', mac = '0200.0000.0001'}]"))

	// A file in memory keeps the disk out of the loop.
	fd, err := unix.MemfdCreate("input", unix.MFD_CLOEXEC)
	if err != nil {
		f.Fatal(err)
	}
	file, path := os.NewFile(uintptr(fd), "input"), fmt.Sprint("/proc/self/fd/", fd)
	defer file.Close()

	f.Fuzz(func(t *testing.T, data []byte) {
		_, err := file.WriteAt(data, 0)
		if err := errors.Join(err, file.Truncate(int64(len(data))), file.Chmod(0o600)); err != nil {
			t.Fatal(err)
		}
		for _, read := range []func(*testing.T, string) error{readCluster, readNode, readKey, readState, readLeaps, readScenario} {
			if err := read(t, path); err != nil && !strings.Contains(err.Error(), path) {
				t.Errorf("the error does not name the file: %v", err)
			}
		}
	})
}

func readCluster(t *testing.T, path string) error {
	cluster, err := config.LoadCluster(path)
	if err != nil {
		return err
	}
	if n := len(cluster.Members); n <= 3*cluster.Faults || n > config.MaxNodes || cluster.MaxDelay <= 0 {
		t.Errorf("accepted %+v", cluster)
	}
	copied := filepath.Join(t.TempDir(), "cluster.toml")
	if err := config.WriteCluster(copied, cluster); err != nil {
		t.Fatal(err)
	}
	if again, err := config.LoadCluster(copied); err != nil || !reflect.DeepEqual(again, cluster) {
		t.Errorf("%+v came back as %+v, %v", cluster, again, err)
	}
	return nil
}

func readNode(t *testing.T, path string) error {
	node, err := config.LoadNode(path)
	if err == nil && node.Validate() == nil && (node.Output.Period <= node.Output.Width || node.Interface == "") {
		t.Errorf("accepted %+v", node)
	}
	return err
}

func readKey(t *testing.T, path string) error {
	key, err := config.LoadKey(path)
	if err == nil && len(key.PublicKey().Bytes()) != 32 {
		t.Error("accepted a key of another size")
	}
	return err
}

func readState(t *testing.T, path string) error {
	s, err := state.Load(path)
	if err == nil && !(s.FrequencyPPB > -1e9 && s.FrequencyPPB < 1e9) {
		t.Errorf("accepted %+v", s)
	}
	return err
}

func readLeaps(t *testing.T, path string) error {
	table, now := leap.Open(path).Table(), time.Date(2026, 6, 1, 12, 0, 0, 0, time.UTC)
	if back := table.UTC(table.TAI(now)); !table.Near(now) && !back.Equal(now) {
		t.Errorf("%v came back from TAI as %v", now, back)
	}
	if warning := table.Warning(now); warning != "" {
		return errors.New(warning)
	}
	return nil
}

func readScenario(_ *testing.T, path string) error {
	s, err := scenario.Load(path)
	if err == nil && s.Validate() == nil {
		s.Resolve(1)
	}
	return err
}
