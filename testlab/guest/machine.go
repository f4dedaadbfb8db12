package guest

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"

	"github.com/pulseapp/pulseapp/testlab/debs"
	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

const emulator = "qemu-system-x86_64"

// machine is an emulator, the hardware that it adds, and what the agent is to do there.
type machine struct {
	program   string
	args, env []string
	walk      string
}

// plainMachine has no network device, and any QEMU will do for it.
func plainMachine() (machine, error) {
	program, err := exec.LookPath(emulator)
	if err != nil {
		return machine{}, errors.New(emulator + " is missing; install Debian's qemu-system-x86")
	}
	return machine{program: program, walk: "module"}, nil
}

// igbMachine has an Intel 82576 for each node, cabled to another that is a port of
// the guest's own switch. Debian 12's own QEMU is too old to emulate them.
func igbMachine() (machine, error) {
	root, err := debs.Backport("qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios")
	if err != nil {
		return machine{}, err
	}
	in := func(path string) string { return filepath.Join(root, path) }
	m := machine{
		program: in("usr/bin/" + emulator), walk: "igb",
		args: []string{"-machine", "q35", "-L", in("usr/share/qemu"), "-L", in("usr/share/seabios")},
		env:  []string{"LD_LIBRARY_PATH=" + in("usr/lib/x86_64-linux-gnu"), "QEMU_MODULE_DIR=" + in("usr/lib/x86_64-linux-gnu/qemu")},
	}
	for card := range 2 * record.Clocks {
		m.args = append(m.args,
			"-netdev", fmt.Sprintf("hubport,id=end%d,hubid=%d", card, card%record.Clocks),
			"-device", fmt.Sprintf("pcie-root-port,id=slot%d,chassis=%[1]d", card),
			"-device", fmt.Sprintf("igb,bus=slot%d,netdev=end%[1]d,mac=02:00:00:00:00:%02x,romfile=", card, card+1+card/record.Clocks<<4))
	}
	return m, nil
}
