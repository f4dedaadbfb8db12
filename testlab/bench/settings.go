package main

import (
	"slices"
	"strings"
)

// setting is one way to run a peer.
type setting struct {
	name string
	// ptp4l has lines of configuration; chronyd a directive and its options.
	lines              []string
	directive, options string
}

// These have come out best on an idle bridge.
var idleSettings = []setting{
	{name: "ptp4l, median delay", lines: []string{"delay_filter_length 128"}},
	{name: "ptp4l, raw delay", lines: []string{"tsproc_mode raw"}},
	{name: "ptp4l, mean delay", lines: []string{"delay_filter moving_average", "delay_filter_length 64"}},
	{name: "chronyd, client", directive: "server", options: "minsamples 64"},
	{name: "chronyd, least delays", directive: "server", options: "maxdelayquant 0.1 minsamples 32"},
	{name: "chronyd, symmetric", directive: "peer", options: "minsamples 64"},
}

// Across a loaded one, chronyd is also offered its strictest tests of the delay.
var loadedSettings = []setting{
	{name: "chronyd, quickest 5%", directive: "server", options: "maxdelayquant 0.05 minsamples 16"},
	{name: "chronyd, 1.5 × least", directive: "server", options: "maxdelayratio 1.5 minsamples 16"},
	{name: "chronyd, 2 × least", directive: "server", options: "maxdelayratio 2 minsamples 16"},
	{name: "chronyd, 3 × least", directive: "server", options: "maxdelayratio 3 minsamples 64"},
	{name: "chronyd, under 60 µs", directive: "server", options: "maxdelay 60e-6 minsamples 32"},
}

// enter starts the peers in every setting that may be their best.
func (p *peers) enter(under conditions) (clients []*client, err error) {
	settings := idleSettings
	if under.load > 0 {
		settings = slices.Concat(settings, loadedSettings)
	}
	for _, s := range settings {
		var c *client
		if s.directive == "" {
			c, err = p.ptp4l(s.name, under.lying, s.lines...)
		} else {
			c, err = p.chronyd(s.name, under.lying, s.directive, s.options)
		}
		if err != nil {
			return nil, err
		}
		c.strict = strings.HasPrefix(s.options, "maxdelay ")
		clients = append(clients, c)
	}
	return clients, nil
}
