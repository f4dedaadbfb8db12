// Command bench measures pulseapp against its peers, each figure beside theirs
// from the same run, and says which targets are met. It needs root, and an
// otherwise idle machine. docs/design/benchmarks.md has the method.
//
//	go run ./testlab/bench [-duration T] [-runs N] [-load SHARE] [-binary PULSEAPP] [PART...]
//
// The parts are roundtrip, idle, busy, loaded, lying and cost. The name precision
// stands for idle, busy and loaded.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/pulseapp/pulseapp/testlab/segment"
)

// bench is one invocation.
type bench struct {
	out      io.Writer
	binary   string
	duration time.Duration // of a precision run
	runs     int           // of each kind of precision run
	load     float64       // of the loaded bridge's ports
	missed   int
}

type part struct {
	name, group string
	run         func(*bench, context.Context) error
}

var parts = []part{
	{name: "roundtrip", run: (*bench).roundTrip},
	{name: "idle", group: "precision", run: (*bench).idle},
	{name: "busy", group: "precision", run: (*bench).busy},
	{name: "loaded", group: "precision", run: (*bench).loaded},
	{name: "lying", run: (*bench).lying},
	{name: "cost", run: (*bench).cost},
}

func (p part) isCalled(name string) bool { return name == p.name || name != "" && name == p.group }

func main() {
	b := &bench{out: os.Stdout}
	flag.StringVar(&b.binary, "binary", "", "the pulseapp to measure; by default the checkout's is built")
	flag.DurationVar(&b.duration, "duration", 70*time.Second, "the length of a precision run")
	flag.IntVar(&b.runs, "runs", 1, "how often to make each precision run")
	flag.Float64Var(&b.load, "load", 0.8, "how busy the loaded bridge's ports are")
	flag.Parse()
	if ok := b.runs > 0 && b.load > 0 && b.load < 1 && b.duration >= 2*settling; !ok {
		fmt.Fprintf(os.Stderr, "bench: give at least 1 run, a load between 0 and 1, and a duration of at least %v\n", 2*settling)
		os.Exit(2)
	}
	for _, name := range flag.Args() {
		if !slices.ContainsFunc(parts, func(p part) bool { return p.isCalled(name) }) {
			fmt.Fprintf(os.Stderr, "bench: no part %q; choose from roundtrip, precision (idle, busy, loaded), lying and cost\n", name)
			os.Exit(2)
		}
	}
	if err := b.run(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) run(names []string) error {
	if err := segment.Check(); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if b.binary == "" {
		dir, err := os.MkdirTemp("", "pulseapp-bench")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		b.binary = filepath.Join(dir, "pulseapp")
		build := exec.CommandContext(ctx, "go", "build", "-o", b.binary, "github.com/pulseapp/pulseapp/cmd/pulseapp")
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("cannot build pulseapp: %w; run this in the checkout, or give -binary\n%s", err, output)
		}
	}
	fmt.Fprintln(b.out, "Lab figures: veths, a kernel bridge, software stamps and software clocks.")
	for _, p := range parts {
		if len(names) == 0 || slices.ContainsFunc(names, p.isCalled) {
			if err := p.run(b, ctx); err != nil {
				return fmt.Errorf("%s: %w", p.name, err)
			}
		}
	}
	fmt.Fprintf(b.out, "\nTargets missed: %d\n", b.missed)
	return nil
}

// table prints a title and rows whose cells end in tabs.
func (b *bench) table(title string, rows []string) {
	fmt.Fprintf(b.out, "\n%s\n", title)
	w := tabwriter.NewWriter(b.out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(w, "  "+row)
	}
	_ = w.Flush()
}

// atMost judges a figure against its target. One that is not a number misses.
func (b *bench) atMost(what string, figure, target float64) {
	word := "met   "
	if met := figure <= target; !met {
		word = "MISSED"
		b.missed++
	}
	fmt.Fprintf(b.out, "  %s %s: %.3g, at most %g\n", word, what, figure, target)
}

// aim judges a figure against what is hoped for. A miss is not counted.
func (b *bench) aim(what string, figure, aim float64) {
	word := "missed"
	if figure <= aim {
		word = "met   "
	}
	fmt.Fprintf(b.out, "  %s %s: %.3g, aiming at %g\n", word, what, figure, aim)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
