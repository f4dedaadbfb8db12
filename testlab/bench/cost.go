package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/segment"
)

// watch is a process whose load is wanted.
type watch struct {
	pid  int
	host *segment.Host
}

func measure(ctx context.Context, watched []watch, duration time.Duration) ([]load, error) {
	before, loads := make([]usage, len(watched)), make([]load, len(watched))
	var err error
	for i, w := range watched {
		if before[i], err = usageOf(w.pid, w.host); err != nil {
			return nil, err
		}
	}
	if err := sleep(ctx, duration); err != nil {
		return nil, err
	}
	for i, w := range watched {
		after, err := usageOf(w.pid, w.host)
		if err != nil {
			return nil, err
		}
		loads[i] = after.since(before[i])
	}
	return loads, nil
}

func (b *bench) cost(ctx context.Context) error {
	rows := []string{"nodes\tCPU\tmemory\tframes/s"}
	var smallest load
	for i, nodes := range []int{4, 7, 13, 31} {
		mean, err := b.costOf(ctx, nodes)
		if err != nil {
			return fmt.Errorf("%d nodes: %w", nodes, err)
		}
		if i == 0 {
			smallest = mean
		}
		rows = append(rows, fmt.Sprintf("%d\t%v", nodes, mean))
	}
	b.table("Cost of one sleeping, locked node, as the mean of its cluster", rows)
	b.atMost("percent of a core at 4 nodes", smallest.percent, 1)
	b.atMost("MB at 4 nodes", smallest.megabytes, 20)
	return nil
}

func (b *bench) costOf(ctx context.Context, nodes int) (mean load, err error) {
	const lockLimit, window = 30 * time.Second, 6 * time.Second
	s := scenario.New(nodes)
	s.Byzantine = 0
	cluster, _, err := b.startLab(s)
	if err != nil {
		return mean, err
	}
	defer cluster.Close()
	locking, cancel := context.WithTimeout(ctx, lockLimit)
	defer cancel()
	if err := cluster.AwaitLock(locking); err != nil {
		return mean, err
	}
	var watched []watch
	for _, n := range cluster.Nodes {
		watched = append(watched, watch{n.PID(), n.Host})
	}
	loads, err := measure(ctx, watched, window)
	for _, l := range loads {
		mean.percent += l.percent / float64(nodes)
		mean.megabytes += l.megabytes / float64(nodes)
		mean.framesPerSecond += l.framesPerSecond / float64(nodes)
	}
	return mean, err
}
