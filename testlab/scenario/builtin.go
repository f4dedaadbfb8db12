package scenario

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// The files are numbered, to be read in order.
//
//go:embed tour/*.toml worlds/*.toml
var shipped embed.FS

// Builtin is a scenario that ships in the binary.
type Builtin struct {
	Name, Text string
}

// Builtins lists the shipped scenarios in the order of the tour.
func Builtins() []Builtin { return shippedIn("tour") }

// Worlds lists the shipped scenarios in which no node fails, and the clocks are
// tried by heat and load.
func Worlds() []Builtin { return shippedIn("worlds") }

// World returns one of Worlds with any number of nodes. In uneven-ports, half of
// the ports are the busy ones.
func World(name string, nodes int) (Scenario, error) {
	var names []string
	for _, world := range Worlds() {
		names = append(names, world.Name)
	}
	if err := oneOf("world", name, names); err != nil {
		return Scenario{}, err
	}
	s, err := Load(name)
	if err != nil {
		return s, err
	}
	if s.Nodes, s.Faults = nodes, (nodes-1)/3; name == "uneven-ports" {
		busy := s.Ports.Each[0].Queue
		s.Ports.Each = nil
		for node := range min(nodes, MaxNodes) / 2 {
			s.Ports.Each = append(s.Ports.Each, Port{Node: node, Queue: busy})
		}
	}
	return s, s.Validate()
}

func shippedIn(folder string) []Builtin {
	// Reading what is embedded cannot fail.
	paths, _ := fs.Glob(shipped, folder+"/*.toml")
	builtins := make([]Builtin, len(paths))
	for i, path := range paths {
		text, _ := shipped.ReadFile(path)
		_, name, _ := strings.Cut(strings.TrimSuffix(path, ".toml"), "-")
		builtins[i] = Builtin{Name: name, Text: string(text)}
	}
	return builtins
}

// Find returns the shipped scenario of that name.
func Find(name string) (Builtin, error) {
	var names []string
	for _, builtin := range append(Builtins(), Worlds()...) {
		if builtin.Name == name {
			return builtin, nil
		}
		names = append(names, builtin.Name)
	}
	return Builtin{}, fmt.Errorf("no built-in scenario is called %q; the nearest is %s, and pulseapp scenarios lists them", name, textfile.Nearest(name, names))
}

// Load reads the shipped scenario of that name, or else the file at that path.
func Load(name string) (Scenario, error) {
	builtin, notBuiltin := Find(name)
	text := builtin.Text
	if notBuiltin != nil {
		var err error
		if text, err = textfile.Read(name); errors.Is(err, fs.ErrNotExist) && filepath.Base(name) == name && filepath.Ext(name) == "" {
			return Scenario{}, notBuiltin
		} else if err != nil {
			return Scenario{}, err
		}
	}
	s, err := parse(name, text)
	s.Name = name
	loaded := s
	s.loaded = &loaded
	return s, err
}
