package main

import (
	"context"
	"fmt"
	"os/exec"
	"runtime"
	"time"

	"github.com/pulseapp/pulseapp/testlab"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// conditions is what a contest is held under.
type conditions struct {
	apart bool    // the peers run after the cluster, on a bridge of their own
	busy  bool    // other work keeps every CPU busy
	load  float64 // of each port
	lying bool    // the peers too have a source that lies
}

// standing is one daemon's result in a contest.
type standing struct {
	name, filter string
	errors       errorFigures
	lock         time.Duration
	load         *load // nil if it shared its host
}

func (b *bench) startLab(s scenario.Scenario) (*testlab.Cluster, *scenario.Scenario, error) {
	if err := s.Validate(); err != nil {
		return nil, nil, err
	}
	resolved := s.Resolve(uint64(time.Now().UnixNano()))
	cluster, err := testlab.Start(resolved, testlab.Options{Binary: b.binary})
	return cluster, resolved, err
}

// contest runs a cluster and the peers. Ours is the first standing.
func (b *bench) contest(ctx context.Context, under conditions, duration time.Duration) ([]standing, error) {
	s := scenario.New(4)
	s.Byzantine, s.Attack, s.Ports.Load = 1, "split-clock", under.load
	cluster, resolved, err := b.startLab(s)
	if err != nil {
		return nil, err
	}
	defer cluster.Close()
	if err := cluster.Segment.StampOnce(); err != nil {
		return nil, err
	}
	if under.busy {
		if err := startWork(cluster.Segment); err != nil {
			return nil, err
		}
	}
	others := &peers{segment: cluster.Segment}
	if under.load > 0 {
		// The machine can keep only a few ports loaded.
		for _, n := range cluster.Nodes {
			others.shared = append(others.shared, n.Host)
		}
	}
	var clients []*client
	if !under.apart {
		if clients, err = others.enter(under); err != nil {
			return nil, err
		}
	}
	correct := cluster.Nodes[(resolved.Liars[0]+1)%s.Nodes]
	loads, err := observe(ctx, append([]watch{{correct.PID(), correct.Host}}, watchesOf(clients)...), duration-cluster.Now())
	if err != nil {
		return nil, err
	}
	if others.shared != nil {
		clear(loads)
	}
	ours, err := ourStanding(cluster.Trace(), loads[0])
	if err != nil {
		return nil, err
	}
	if !under.apart {
		theirs, err := standingsOf(clients, loads[1:])
		return append([]standing{ours}, theirs...), err
	}
	if err := cluster.Close(); err != nil {
		return nil, err
	}
	theirs, err := peersAlone(ctx, under, duration)
	return append([]standing{ours}, theirs...), err
}

func peersAlone(ctx context.Context, under conditions, duration time.Duration) ([]standing, error) {
	bridge, err := segment.New()
	if err != nil {
		return nil, err
	}
	defer bridge.Close()
	if err := bridge.StampOnce(); err != nil {
		return nil, err
	}
	clients, err := (&peers{segment: bridge}).enter(under)
	if err != nil {
		return nil, err
	}
	loads, err := observe(ctx, watchesOf(clients), duration)
	if err != nil {
		return nil, err
	}
	return standingsOf(clients, loads)
}

// startWork keeps every CPU in and out of the kernel until the segment closes.
func startWork(on *segment.Segment) error {
	host, err := on.Add(segment.NIC{})
	for i := 0; i < runtime.NumCPU() && err == nil; i++ {
		_, err = host.Start(exec.Command("gzip", "-cf1", "/dev/urandom"))
	}
	return err
}

func watchesOf(clients []*client) (watched []watch) {
	for _, c := range clients {
		watched = append(watched, watch{c.process.PID(), c.machine.Host})
	}
	return watched
}

// observe lets the time pass, and returns the loads once the daemons had settled.
func observe(ctx context.Context, watched []watch, duration time.Duration) ([]*load, error) {
	if err := sleep(ctx, settling); err != nil {
		return nil, err
	}
	measured, err := measure(ctx, watched, duration-settling)
	loads := make([]*load, len(measured))
	for i := range measured {
		loads[i] = &measured[i]
	}
	return loads, err
}

func ourStanding(trace *verdict.Trace, used *load) (standing, error) {
	result := verdict.Judge(trace)
	for _, failure := range result.Failures {
		if failure.Check != verdict.Evidence {
			return standing{}, fmt.Errorf("the cluster broke a promise: %v", failure)
		}
	}
	var skews []float64
	for _, second := range result.Time.Seconds {
		skews = append(skews, float64(second.Skew))
	}
	return standing{"pulseapp", "its own", figuresOf(skews), result.Time.FirstEdge, used}, nil
}

func standingsOf(clients []*client, loads []*load) (standings []standing, err error) {
	for i, c := range clients {
		samples, err := c.estimates()
		if err != nil && c.strict {
			standings = append(standings, standing{c.name, "let nothing through", figuresOf(nil), 0, loads[i]})
			continue
		} else if err != nil {
			return nil, err
		}
		figures, filter := bestFiltered(samples, c.raw)
		if c.outvoted.Load() {
			filter += "; rejects the liar"
		}
		standings = append(standings, standing{c.name, filter, figures, samples[0].at, loads[i]})
	}
	return standings, nil
}
