package main

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/pulseapp/pulseapp/testlab/segment"
)

const (
	// The contenders take turns, so that a change in the machine meets them all.
	turns        = 21
	tripsPerTurn = 2000
	turnLimit    = 10 * time.Second
	// The targets for the engine over a bare echo. Waking takes long, and the same for both.
	sleepingTarget, spinningTarget = 1.1, 1.25
)

// rally times round trips at the end that starts them.
type rally struct {
	spinning bool      // or else each end sleeps until a frame comes
	times    []float64 // in ns
	last     time.Time
	_        [128]byte // the other end watches over, which must not share a cache line
	over     atomic.Bool
	_        [128]byte
}

// returned notes that the frame is back, and reports whether to send it again.
func (r *rally) returned() bool {
	now := time.Now()
	if !r.last.IsZero() && len(r.times) < cap(r.times) {
		r.times = append(r.times, float64(now.Sub(r.last)))
	}
	r.last = now
	if len(r.times) == cap(r.times) {
		r.over.Store(true)
	}
	return !r.over.Load()
}

// end is one end of an echo, on one host.
type end interface {
	// play stays on a CPU and answers every frame until the rally is over. The
	// end on CPU 0 sends the first frame and keeps the time.
	play(cpu int, r *rally) error
	close()
}

// contender opens the two ends of an echo.
type contender struct {
	name string
	open func(hosts [2]*segment.Host, spinning bool) ([2]end, error)
}

func (b *bench) roundTrip(ctx context.Context) error {
	if runtime.NumCPU() < 2 {
		return fmt.Errorf("two spinning ends need two CPUs, and this process has %d", runtime.NumCPU())
	}
	// The engine's loop is a goroutine of its own, beside the one that waits for it.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(runtime.NumCPU() + 2))
	for _, spinning := range []bool{false, true} {
		if err := b.race(ctx, spinning); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) race(ctx context.Context, spinning bool) error {
	contenders := []contender{
		{"engine, AF_XDP", openEngines("xdp")},
		{"bare AF_XDP echo, native", openBare(true)},
		{"bare AF_XDP echo, generic", openBare(false)},
		{"UDP", openUDP},
		{"engine, AF_PACKET", openEngines("packet")},
	}
	times := make([][]float64, len(contenders))
	var overBare, overUDP []float64
	for range turns {
		medians := make([]float64, len(contenders))
		for i, c := range contenders {
			more, err := c.turn(ctx, spinning)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			times[i] = append(times[i], more...)
			medians[i] = quantile(more, 0.5)
		}
		overBare = append(overBare, medians[0]/min(medians[1], medians[2]))
		overUDP = append(overUDP, medians[0]/medians[3])
	}
	rows := []string{"\tmedian\tp99"}
	for i, c := range contenders {
		rows = append(rows, fmt.Sprintf("%s\t%.2f µs\t%.2f µs", c.name, quantile(times[i], 0.5)/1e3, quantile(times[i], 0.99)/1e3))
	}
	manner, target := "sleeping", sleepingTarget
	if spinning {
		manner, target = "spinning", spinningTarget
	}
	b.table(fmt.Sprintf("Round trip across the bridge, both ends %s, %d trips each", manner, turns*tripsPerTurn), rows)
	b.atMost("engine over the faster bare echo, in the median turn", quantile(overBare, 0.5), target)
	b.atMost("engine over UDP, in the median turn", quantile(overUDP, 0.5), 1)
	return nil
}

func addressOf(host int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(host + 1)}) }

// turn plays one rally on a segment of its own.
func (c contender) turn(ctx context.Context, spinning bool) ([]float64, error) {
	s, err := segment.New()
	if err != nil {
		return nil, err
	}
	defer s.Close()
	var hosts [2]*segment.Host
	for i := range hosts {
		if hosts[i], err = s.Add(segment.NIC{}); err != nil {
			return nil, err
		}
	}
	ends, err := c.open(hosts, spinning)
	for _, e := range ends {
		if e != nil {
			defer e.close()
		}
	}
	if err != nil {
		return nil, err
	}

	r := &rally{spinning: spinning, times: make([]float64, 0, tripsPerTurn)}
	limited, cancel := context.WithTimeout(ctx, turnLimit)
	defer cancel()
	context.AfterFunc(limited, func() { r.over.Store(true) })
	done := make(chan error)
	for cpu, e := range ends {
		go func() {
			runtime.LockOSThread() // for good: the pinned thread ends with the goroutine
			done <- e.play(cpu, r)
		}()
	}
	if err := cmp.Or(<-done, <-done, context.Cause(ctx)); err != nil {
		return nil, err
	}
	if len(r.times) < tripsPerTurn {
		return nil, fmt.Errorf("only %d round trips in %v; is the machine idle?", len(r.times), turnLimit)
	}
	return r.times, nil
}

// inEach opens one end in each host.
func inEach(hosts [2]*segment.Host, open func(i int) (end, error)) (ends [2]end, err error) {
	for i, host := range hosts {
		err = cmp.Or(err, host.Do(func() error {
			e, err := open(i)
			if err == nil {
				ends[i] = e
			}
			return err
		}))
	}
	return ends, err
}
