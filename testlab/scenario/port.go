package scenario

import (
	"cmp"
	"slices"
	"time"
)

// fullestPort keeps a queue finite.
const fullestPort = 0.99

// Ports is the switch's egress ports, one towards each node.
type Ports struct {
	Queue        // of every port
	Each  []Port // exceptions
}

// Port is the port towards one node.
type Port struct {
	Node int
	Queue
}

// Queue is the other traffic that leaves by a port. The zero value is an idle port.
type Queue struct {
	Load float64 // the share of the time that the port is busy
	// FrameBytes is the sizes of that traffic's frames, each with an equal share
	// of the load. None means 1500.
	FrameBytes []int
	SpeedMbps  float64 // 0 means 1000
	Bursts     Bursts
}

// Bursts raise a port's load now and then. A zero Load is none.
type Bursts struct {
	Load float64
	// Gap is the mean pause between two. Their lengths follow Pareto's law, of
	// shape 1.5, from Shortest, and are cut off at Longest.
	Gap, Shortest, Longest time.Duration
}

// Port returns the queue towards a node, with its sizes and speed filled in.
func (s *Scenario) Port(node int) Queue {
	q := s.Ports.Queue
	if i := slices.IndexFunc(s.Ports.Each, func(p Port) bool { return p.Node == node }); i >= 0 {
		q = s.Ports.Each[i].Queue
	}
	if q.SpeedMbps = cmp.Or(q.SpeedMbps, 1000); len(q.FrameBytes) == 0 {
		q.FrameBytes = []int{1500}
	}
	return q
}

func (q Queue) check() error {
	err := cmp.Or(
		within("a port's load or burst_load, a share of its time,", 0, fullestPort, q.Load, q.Bursts.Load),
		within("speed_mbps", 10, 1e6, cmp.Or(q.SpeedMbps, 1000)),
		within("a size in frame_bytes", 64, 16384, q.FrameBytes...))
	if b := q.Bursts; b.Load != 0 {
		err = cmp.Or(err, within("burst_load, which is no less than load,", q.Load, fullestPort, b.Load),
			within("burst_gap or burst_shortest", time.Millisecond, longestRun, b.Gap, b.Shortest),
			within("burst_longest", b.Shortest, longestRun, b.Longest))
	}
	return err
}

func (s *Scenario) checkPorts() error {
	err := s.Ports.check()
	var nodes []int
	for _, p := range s.Ports.Each {
		nodes, err = append(nodes, p.Node), cmp.Or(err, p.check())
	}
	return cmp.Or(err, s.checkNodes("[[port]]", nodes...))
}

// queueFile is the keys that [ports] and [[port]] share.
type queueFile struct {
	Load          *float64  `toml:"load"`
	FrameBytes    []int     `toml:"frame_bytes"`
	SpeedMbps     *float64  `toml:"speed_mbps"`
	BurstLoad     *float64  `toml:"burst_load"`
	BurstGap      *duration `toml:"burst_gap"`
	BurstShortest *duration `toml:"burst_shortest"`
	BurstLongest  *duration `toml:"burst_longest"`
}

// over returns q with the keys that are given.
func (f queueFile) over(q Queue) Queue {
	if q.Load, q.SpeedMbps = valueOr(f.Load, q.Load), valueOr(f.SpeedMbps, q.SpeedMbps); f.FrameBytes != nil {
		q.FrameBytes = f.FrameBytes
	}
	q.Bursts = Bursts{
		Load:     valueOr(f.BurstLoad, q.Bursts.Load),
		Gap:      time.Duration(valueOr(f.BurstGap, duration(q.Bursts.Gap))),
		Shortest: time.Duration(valueOr(f.BurstShortest, duration(q.Bursts.Shortest))),
		Longest:  time.Duration(valueOr(f.BurstLongest, duration(q.Bursts.Longest))),
	}
	return q
}

func (f *file) copyPorts(s *Scenario) {
	s.Ports.Queue = f.Ports.over(s.Ports.Queue)
	for _, p := range f.Port {
		s.Ports.Each = append(s.Ports.Each, Port{Node: p.Node, Queue: p.over(s.Ports.Queue)})
	}
}
