package testlab

import "github.com/pulseapp/pulseapp/testlab/segment"

// loadPorts starts the scenario's cross traffic.
func (c *Cluster) loadPorts() error {
	var loads []segment.Load
	for i, n := range c.Nodes {
		if q := c.scenario.Port(i); q.Load > 0 {
			loads = append(loads, segment.Load{Host: n.Host, Share: q.Load, SpeedMbps: q.SpeedMbps})
		}
	}
	return c.Segment.StartTraffic(loads)
}
