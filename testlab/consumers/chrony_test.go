package consumers

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/labtest"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

func TestChronySelectsUsAndReportsTheTrueOffset(t *testing.T) {
	// The cluster starts far from this machine's clock, so that a wrong sign or scale shows.
	s := scenario.New(4)
	s.Clocks.SystemError = 3 * time.Second
	c := start(t, s)
	node := c.Nodes[0]
	labtest.AwaitLock(t, c)

	private := filepath.Join(node.Dir, "chrony")
	if err := os.Mkdir(private, 0o700); err != nil {
		t.Fatal(err)
	}
	socket := filepath.Join(private, "command")
	for _, life := range []string{"first", "restarted"} {
		stop := daemon(t, node.Host, "chronyd", "-x", "-d", "-u", "root", "port 0", "cmdport 0",
			"bindcmdaddress "+socket, "pidfile "+filepath.Join(private, "pid"),
			"refclock SOCK "+node.Settings.Downstream.ChronySocket+" refid PULS poll 0 precision 1e-7")
		eventually(t, life+" chronyd", func() error { return compareOffsets(t, node, socket) })
		stop()
	}
}

func compareOffsets(t *testing.T, node *testlab.Node, socket string) error {
	const tolerance = 5 * time.Microsecond
	before := trueOffset(t, node)
	tracking, err := ask("chronyc", "-h", socket, "-n", "-c", "tracking")
	after := trueOffset(t, node)
	if err != nil {
		return err
	}
	fields := strings.Split(strings.TrimSpace(tracking), ",")
	if len(fields) < 14 || fields[1] != "PULS" || fields[13] != "Normal" {
		return fmt.Errorf("our feed is not selected: %s", tracking)
	}
	seconds, err := strconv.ParseFloat(fields[4], 64)
	if err != nil {
		return err
	}
	reported := time.Duration(seconds * 1e9)
	if before.Abs() < time.Second || reported < min(before, after)-tolerance || reported > max(before, after)+tolerance {
		return fmt.Errorf("chronyd reports %v, and the truth went from %v to %v", reported, before, after)
	}
	t.Logf("chronyd reports %v; the truth went from %v to %v meanwhile", reported, before, after)
	return nil
}

// trueOffset is the node's clock, as UTC, less this machine's.
func trueOffset(t *testing.T, node *testlab.Node) time.Duration {
	const taiLessUTC = 37 * time.Second
	for {
		host, system := hostclock.Now(), time.Now()
		if time.Duration(hostclock.Now()-host) > 2*time.Microsecond {
			continue
		}
		agreed, err := node.Clock.At(host)
		if err != nil {
			t.Fatal(err)
		}
		return time.Unix(0, int64(agreed)).Sub(system) - taiLessUTC
	}
}
