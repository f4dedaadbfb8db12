package scenario

import "slices"

// SimulatorOnly names what the scenario uses that only the simulator can carry out.
func (s *Scenario) SimulatorOnly() []string {
	var names []string
	note := func(name string, used bool) {
		if used && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	note("[temperature]", s.Temperature.Amplitude != 0)
	for node := range s.Nodes {
		note("burst_load", s.Port(node).Bursts.Load != 0)
	}
	for _, e := range s.Timeline {
		note("a "+string(e.Action)+" event", e.Action.Ambient())
		note("reset_clock", e.ResetClock)
	}
	return names
}
