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
		note("frame_bytes", slices.ContainsFunc(s.Port(node).FrameBytes, func(size int) bool { return size != 1500 }))
		note("trace", s.Trace(node) != nil)
	}
	note("trace", s.Link.Trace != nil || slices.ContainsFunc(s.Paths, func(p Path) bool { return p.Trace != nil || p.TraceBack != nil }))
	note("trace", slices.ContainsFunc(s.References.Holders, func(r Reference) bool { return r.Trace != nil }))
	for _, e := range s.Timeline {
		note("a "+string(e.Action)+" event", e.Action.Ambient())
		note("reset_clock", e.ResetClock)
	}
	return names
}
