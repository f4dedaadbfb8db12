package main

import (
	"context"
	"fmt"
	"math"
	"time"
)

// Our RMS skew over the best peer's RMS error.
const targetRatio, aimedRatio = 0.1, 0.05

func (b *bench) idle(ctx context.Context) error {
	return b.precision(ctx, "An idle machine, pulseapp first and then the others", conditions{apart: true})
}

func (b *bench) busy(ctx context.Context) error {
	return b.precision(ctx, "A busy machine, all at once beside work for every CPU", conditions{busy: true})
}

func (b *bench) loaded(ctx context.Context) error {
	title := fmt.Sprintf("A loaded bridge, all through the same four ports, each %.0f%% busy", 100*b.load)
	return b.precision(ctx, title, conditions{load: b.load})
}

func (b *bench) precision(ctx context.Context, title string, under conditions) error {
	for range b.runs {
		standings, err := b.contest(ctx, under, b.duration)
		if err != nil {
			return err
		}
		b.standings(fmt.Sprintf("%s, over %v: pulseapp with one liar of four, the others with none", title, b.duration), standings)
		b.compare(standings[0], standings[1:])
	}
	return nil
}

func (b *bench) compare(ours standing, peers []standing) {
	best := math.NaN()
	for _, peer := range peers {
		if peer.errors.rms < best || math.IsNaN(best) {
			best = peer.errors.rms
		}
	}
	b.atMost("RMS skew over the best peer's RMS error", ours.errors.rms/best, targetRatio)
	b.aim("the same", ours.errors.rms/best, aimedRatio)
	b.atMost("p99 skew in µs", ours.errors.p99/1e3, 2)
	b.atMost("seconds to the first edges", ours.lock.Seconds(), 10)
}

func (b *bench) lying(ctx context.Context) error {
	const duration = 30 * time.Second
	standings, err := b.contest(ctx, conditions{lying: true}, duration)
	if err == nil {
		b.standings(fmt.Sprintf("One source lies, over %v: the others' by %v, pulseapp's differently to each node", duration, lie), standings)
	}
	return err
}

func (b *bench) standings(title string, standings []standing) {
	rows := []string{"\tfilter\tRMS\tp99\tmax\tlock"}
	if standings[0].load != nil {
		rows[0] += "\tCPU\tmemory\tframes/s"
	}
	for _, s := range standings {
		row := fmt.Sprintf("%s\t%s\t%.0f ns\t%.0f ns\t%.0f ns\t%.1f s", s.name, s.filter, s.errors.rms, s.errors.p99, s.errors.max, s.lock.Seconds())
		if s.load != nil {
			row += fmt.Sprint("\t", s.load)
		}
		rows = append(rows, row)
	}
	b.table(title, rows)
}
