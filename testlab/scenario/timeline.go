package scenario

import (
	"fmt"
	"time"
)

// Action is something that befalls a cluster.
type Action string

// The actions.
const (
	// Kill ends the nodes without warning. Their clocks and pins run on.
	Kill Action = "kill"
	// Restart starts the nodes afresh as correct ones, killing them first if they run.
	Restart Action = "restart"
	// Freeze stops the nodes' processes for a while.
	Freeze Action = "freeze"
	// Partition cuts the nodes off from the rest, in place of any earlier partition.
	Partition Action = "partition"
	// Heal ends the partition.
	Heal Action = "heal"
	// Scramble fills the nodes' memory with garbage.
	Scramble Action = "scramble"
	// Turn makes the nodes run an attack until they are restarted.
	Turn Action = "byzantine"
	// Jump moves the nodes' PHCs behind their backs.
	Jump Action = "jump"
	// Flap takes the nodes' links down for a while.
	Flap Action = "flap"
	// Delay holds up every frame to or from the nodes for a while, to break d.
	Delay Action = "delay"
	// LoseReferences silences the nodes' references, for a while or for good.
	LoseReferences Action = "lose-references"
	// Leap inserts a leap second into every system clock.
	Leap Action = "leap"
	// Heat changes the nodes' temperature for good, as a fan that changes speed does.
	Heat Action = "heat"
	// SetLoad replaces the load of the ports towards the nodes, for a while or for good.
	SetLoad Action = "load"
	// Reroute lengthens or shortens the nodes' paths, for a while or for good.
	Reroute Action = "reroute"
)

// Ambient reports whether the action only changes the nodes' surroundings, and
// so makes none of them faulty.
func (a Action) Ambient() bool { return a == Heat || a == SetLoad || a == Reroute }

// Event is one entry of the timeline.
type Event struct {
	At     time.Duration // from the run's start
	Action Action
	// Nodes is whom it befalls. Resolve turns none into all.
	Nodes []int
	// For is how long it lasts. Resolve ends a Kill or Turn that has one with a
	// Restart, a Partition with a Heal, and a Reroute with its opposite.
	For    time.Duration
	By     time.Duration // the size of a Jump, Delay or Reroute
	Attack string        // for Turn

	// A Heat adds Degrees, in °C, evenly Over a time.
	Degrees float64
	Over    time.Duration
	Load    float64 // for SetLoad
	// A Reroute moves the paths between Nodes and Peers, or all others if there are none.
	Peers     []int
	Direction Direction
	// ResetClock has the NIC clear its pins and load the system time into its PHC
	// when a Flap ends. Resolve moves it to a Jump at that time.
	ResetClock bool
}

// String describes the event without its time.
func (e Event) String() string {
	text := string(e.Action)
	if e.Action == Turn {
		text = "turn " + e.Attack
	}
	if e.Action != Heal && e.Action != Leap {
		text += " " + joinNodes(e.Nodes)
	}
	if len(e.Peers) > 0 {
		text += " with " + joinNodes(e.Peers)
	}
	switch {
	case e.Action == Heat:
		text += fmt.Sprintf(" by %g °C over %v", e.Degrees, e.Over)
	case e.Action == SetLoad:
		text += fmt.Sprintf(" to %.4g%%", 100*e.Load)
	case e.Direction == In || e.Direction == Out:
		text += " " + string(e.Direction) + "wards"
	case e.ResetClock:
		text += " with a reset"
	}
	if e.By != 0 {
		text += fmt.Sprint(" by ", e.By)
	}
	if e.For != 0 {
		text += fmt.Sprint(" for ", e.For)
	}
	return text
}

// Chaos adds random faults to the timeline, never leaving more than f nodes
// faulty or recovering at once.
type Chaos struct {
	// Faults begin after From, and the last has had Rest by Until. A zero Until is no chaos.
	From, Until time.Duration
	// Longest is the longest fault, and Rest how long a node counts as recovering after one.
	Longest, Rest time.Duration
	// Actions and Attacks are drawn from. Empty means kill, freeze, flap and
	// byzantine, with the scenario's own attack.
	Actions []Action
	Attacks []string
}
