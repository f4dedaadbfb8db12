package testlab_test

import (
	"context"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/testlab/labtest"
)

//go:embed testdata/check-and-run.sh
var checkAndRun string

// The exit statuses. The service is started again after the second, and not after the third.
const starts, machine, configuration = 0, 1, 2

// setUps each spoil a good one, in the words of checkAndRun. The check must name the cause.
var setUps = []struct {
	spoil  string
	status int
	cause  string
}{
	{"true", starts, "0 problems"},
	{"as_service +net_raw,+net_admin,+bpf,+ipc_lock; flags='--transport xdp'", starts, "0 problems"},

	{"rm node.toml", configuration, "node.toml"},
	{"setting 'colour = 1'", configuration, "colour"},
	{"setting '[loop]' 'cpu = 1000'", configuration, "1000"},
	{"setting '[output]' 'pin = \"SDP9\"'", configuration, "SDP9"},
	{"setting '[output]' 'mode = \"beat\"' 'lead = \"1h\"'", configuration, "output.lead"},
	{"flags='--timestamps hardware'", configuration, "hardware timestamps"},
	{"rm cluster.toml", configuration, "cluster.toml"},
	{"truncate -s -40 cluster.toml", configuration, "cluster.toml"},
	{"chmod 644 a.key", configuration, "a.key"},
	{"rm a.key; ./pulseapp keygen --key a.key >&2", configuration, "a.key"},
	{"flags='--key b.key'", configuration, "has the address"},
	{"flags='--state-file a.key'", configuration, "a path of its own"},
	{"setting 'leap_file = \"absent\"'", starts, "warning +system time"},

	{"flags='--interface e9'", machine, "no such interface"},
	{"flags='--interface lo'", machine, "not an Ethernet"},
	{"ip link set e0 down", machine, "e0 is down"},
	{"ip link set e0 mtu 576", machine, "MTU of 576"},
	{"ip link set e0 mtu 9000; flags='--transport xdp'", starts, "0 problems"},
	{"ip link add br0 up type bridge; ip link set e0 master br0", starts, "0 problems"},

	{"flags='--clock auto'", machine, "no PTP hardware clock"},
	{"flags='--clock /run/site/pulseapp'", configuration, "not a PTP clock"},
	{"echo words >clock; setting 'clock_file = \"clock\"'", configuration, "not a software clock"},
	{"setting 'clock_file = \"absent/clock\"'", configuration, "no such file"},
	{"mkdir clock; setting 'clock_file = \"clock\"'", configuration, "is a directory"},
	{"full_disk disk; setting 'clock_file = \"disk/clock\"'", machine, "no space"},

	{"flags='--socket absent/s'", configuration, "no such file"},
	{"touch s; flags='--socket s'", configuration, "in the way"},
	{"small_disk disk ro; flags='--socket disk/s'", configuration, "read-only"},
	{"as_service +net_raw; flags='--socket /run/site/root/s'; mkdir root", configuration, "permission denied"},
	{"mount -o remount,ro /run", starts, "warning +status"},
	{"twin; kill -9 $node; wait $node || true", starts, "0 problems"},
	{"as_service +net_raw; flags='--metrics 80'", configuration, "permission denied"},
	{"flags='--metrics 192.0.2.1:9588'", machine, "cannot assign"},
	{"echo words >i; setting '[downstream]' 'interval_file = \"i\"'", configuration, "interval_file"},
	{"full_disk disk; setting '[downstream]' 'interval_file = \"disk/i\"'", machine, "no space"},
	{"setting '[downstream]' 'chrony_socket = \"absent\"' 'ptp4l_socket = \"absent too\"'", starts, "0 problems"},
	{"echo words >state; flags='--state-file state'", starts, "0 problems"},
	{"flags='--state-file absent/state'", starts, "warning +state file"},

	{"neighbour", starts, "warning +metrics"},
	{"neighbour; flags='--metrics 9588'", machine, "in use"},
	{"neighbour --socket s; flags='--socket s'", machine, "another node"},
	{"setting 'clock_file = \"clock\"'; twin", machine, "running already"},
	{"twin --socket s --metrics off; flags='--transport xdp'", machine, "attached to e0 already"},
	{"twin --socket s --metrics off", starts, "attached to e0 already"},

	{"without -net_raw", machine, "CAP_NET_RAW"},
	{"without -bpf,-sys_admin", starts, "CAP_BPF"},
	{"without -bpf,-sys_admin; flags='--transport xdp'", machine, "CAP_BPF"},
	{"without -net_admin; flags='--transport xdp'", machine, "CAP_NET_ADMIN"},
	{"without -sys_nice; ulimit -r 0", starts, "not real-time"},
	{"without -ipc_lock; ulimit -l 64", starts, "locked memory"},
	{"without -ipc_lock; ulimit -l 64; flags='--transport xdp'", machine, "locked memory"},
	{"as='unshare --map-root-user'", machine, "CAP_NET_RAW"},
}

// tried is what check and run made of one set-up.
type tried struct {
	checked, ran int
	check, run   string
}

// shortfalls pairs what a node says that it lacks with what the check must have foretold.
var shortfalls = map[string]string{
	"no XDP":         `(?m)^warning .*(XDP|running already)`,
	"not real-time":  `(?m)^warning .*real-time`,
	"no metrics":     `(?m)^warning +(metrics|running)`,
	"will not reach": `(?m)^warning +(status|running)`,
	"get no time":    `(?m)^warning +(interval file|running)`,
}

func (o tried) disagreements() (found []string) {
	started := strings.Contains(o.run, "msg=started")
	if o.checked != o.ran || started != (o.ran == starts) {
		found = append(found, fmt.Sprintf("check ends with %d, and run with %d; started: %v", o.checked, o.ran, started))
	}
	for said, foretold := range shortfalls {
		if started && strings.Contains(o.run, said) && !regexp.MustCompile(foretold).MatchString(o.check) {
			found = append(found, fmt.Sprintf("check does not foretell %q", said))
		}
	}
	return found
}

func tryBoth(t *testing.T, spoil string, namespaces ...string) (o tried) {
	t.Helper()
	binary := labtest.Binary(t)
	if _, err := exec.LookPath("ip"); err != nil {
		t.Skip("ip is missing; install iproute2")
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "unshare", slices.Concat(namespaces,
		[]string{"--net", "--mount", "--pid", "--mount-proc", "--kill-child", "sh", "-c", checkAndRun, "sh", spoil})...)
	var complaints strings.Builder
	cmd.Dir, cmd.Env, cmd.Stderr = t.TempDir(), []string{"PULSEAPP=" + binary, "PATH=" + os.Getenv("PATH")}, &complaints
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	statuses, err := cmd.Output()
	if err == nil {
		_, err = fmt.Sscan(string(statuses), &o.checked, &o.ran)
	}
	read := func(name string) string {
		text, _ := os.ReadFile(filepath.Join(cmd.Dir, name)) // an empty one fails the test
		return string(text)
	}
	if o.check, o.run = read("check"), read("run"); err != nil {
		t.Fatalf("%s: %v: %s\n%s%s", spoil, err, &complaints, o.check, o.run)
	}
	return o
}

func (o tried) want(t *testing.T, spoil string, status int, cause string) {
	t.Helper()
	found := o.disagreements()
	if o.checked != status || !regexp.MustCompile(cause).MatchString(o.check) {
		found = append(found, fmt.Sprintf("check ends with %d, want %d and %q", o.checked, status, cause))
	}
	if found != nil {
		t.Errorf("%s: %s\n%s%s", spoil, strings.Join(found, "; "), o.check, o.run)
	}
}

func TestRunStartsWhereCheckIsContentAndNowhereElse(t *testing.T) {
	t.Parallel()
	for _, s := range setUps {
		tryBoth(t, s.spoil).want(t, s.spoil, s.status, s.cause)
	}
}

// A cable may be plugged in later, so this is the one kind of problem with which a node starts.
func TestRunStartsWithoutCarrierThoughCheckObjects(t *testing.T) {
	t.Parallel()
	o := tryBoth(t, "ip link set e1 down")
	if o.checked != machine || o.ran != starts || !strings.Contains(o.check, "no carrier") || o.disagreements() == nil {
		t.Errorf("%+v", o)
	}
}

// In a user namespace every capability shows, and few count.
func TestCheckForeseesWhatAnUnprivilegedContainerRefuses(t *testing.T) {
	t.Parallel()
	labtest.Binary(t)
	if output, err := exec.Command("unshare", "--map-root-user", "--net", "--mount", "--pid", "--mount-proc", "--fork", "true").CombinedOutput(); err != nil {
		t.Skipf("this machine allows no such container: %s", output)
	}
	o := tryBoth(t, "true", "--map-root-user")
	o.want(t, "auto", starts, "warning +transport .*user namespace")
	if strings.Contains(o.run, "grant") {
		t.Errorf("the node asks for capabilities that it has:\n%s", o.run)
	}
	if o.check = ""; o.disagreements() == nil {
		t.Error("a check that foretells nothing passes")
	}
	tryBoth(t, "flags='--transport xdp'", "--map-root-user").want(t, "xdp", machine, "problem +transport .*user namespace")
	tryBoth(t, "flags='--transport packet'", "--map-root-user").want(t, "packet", starts, "0 problems")
}

func TestTheServiceIsNotRestartedAfterAWrongConfiguration(t *testing.T) {
	unit, err := os.ReadFile("../packaging/pulseapp.service")
	check(t, err)
	if want := fmt.Sprintf("\nRestartPreventExitStatus=%d\n", configuration); !strings.Contains(string(unit), want) {
		t.Errorf("the unit lacks %q", want)
	}
}
