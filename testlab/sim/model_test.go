package sim

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

func worldOf(t *testing.T, s scenario.Scenario, seed uint64) *world {
	t.Helper()
	trial, err := newTrial(s, Options{})
	if err != nil {
		t.Fatal(err)
	}
	return newWorld(trial, s.Resolve(seed))
}

func TestSimQueueSorts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var q queue
		var waiting []time.Duration
		for _, at := range rapid.SliceOf(rapid.Int64Range(-50, 100)).Draw(t, "times") {
			if at <= 50 || len(q) == 0 {
				q.push(event{at: time.Duration(at)})
				waiting = append(waiting, time.Duration(at))
				continue
			}
			slices.Sort(waiting)
			if got := q.pop().at; got != waiting[0] {
				t.Fatalf("popped %d of %d", got, waiting)
			}
			waiting = waiting[1:]
		}
	})
}

func TestSimClockIsReadToTheNanosecond(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := ramp{from: time.Hour, whole: epoch, part: rapid.Float64Range(0, 0.999).Draw(t, "part"), gain: rapid.Float64Range(-2e-3, 2e-3).Draw(t, "gain")}
		reading := epoch + rapid.Int64Range(0, 10*second).Draw(t, "ahead")
		// Rounding may put a reading that is due exactly on a nanosecond either side of it.
		if at := r.when(reading); r.read(at+1) < reading || r.read(at-2) >= reading {
			t.Fatalf("the clock reads %d when it should first read %d", r.read(at), reading)
		}
	})
}

func TestSimDelaysFillTheModelAndStayInIt(t *testing.T) {
	var least, most, frames int
	for seed := range uint64(16) {
		w := worldOf(t, scenario.New(4), seed)
		d, last := w.scenario.MaxDelay, time.Duration(0)
		for range 200 {
			w.now, w.queue = w.now+w.between(0, 4*d), nil
			w.send(&w.nodes[0], &w.nodes[1], []byte{0})
			at := w.queue.pop().at
			if at <= last || at <= w.now || at >= w.now+d {
				t.Fatalf("a frame sent at %v came at %v, after one at %v", w.now, at, last)
			}
			if last, frames = at, frames+1; at < w.now+d/100 {
				least++
			} else if at > w.now+d-d/100 {
				most++
			}
		}
	}
	if least < frames/5 || most < frames/5 {
		t.Errorf("of %d delays, only %d were near 0 and %d near d", frames, least, most)
	}
}

func TestSimHardwareIsAsNoisyAsPromised(t *testing.T) {
	const draws = 20_000
	w := worldOf(t, scenario.New(4), 1)
	var sum, squares float64
	for exact := range timebase.PHC(draws) {
		stamp := w.hardwareStamp(exact + 1000)
		if stamp%stampResolution != 0 {
			t.Fatalf("stamp %d is finer than the resolution", stamp)
		}
		miss := float64(stamp - exact - 1000)
		sum, squares = sum+miss, squares+miss*miss
	}
	if mean, sigma := sum/draws, math.Sqrt(squares/draws); math.Abs(mean) > 1 || math.Abs(sigma-20) > 0.6 {
		t.Errorf("stamps are off by %.2f ± %.2f ns", mean, sigma)
	}

	c, perSecond := &w.nodes[0].clock, int(time.Second/pollInterval)
	squares = 0
	for range draws / 10 {
		c.oscillator.walk = 0
		for range perSecond {
			c.poll()
		}
		squares += c.gain * c.gain
	}
	if ppb := 1e9 * math.Sqrt(squares/(draws/10)); math.Abs(ppb-1) > 0.1 {
		t.Errorf("the frequency walks %.2f ppb in a second", ppb)
	}
}

func TestSimWanderStaysWithinTheTolerance(t *testing.T) {
	w, gain := worldOf(t, scenario.New(4), 1), 1e-4
	for range 1000 {
		if gain = wander(w.random, gain, 1e-4, 1e-4); math.Abs(gain) > 1e-4 {
			t.Fatalf("gain %v", gain)
		}
	}
}

// The status has counters that no run this short can raise far.
func TestSimScrambledStartReachesNodesDevicesAndWire(t *testing.T) {
	s := scenario.New(4)
	s.Start = scenario.Scrambled
	s.Timeline = []scenario.Event{{At: time.Hour, Action: scenario.Turn}} // puts every core inside an adversary
	var link, device, inFlight bool
	for seed := range uint64(8) {
		w := worldOf(t, s, seed)
		if err := w.runTo(t.Context(), 0); err != nil {
			t.Fatal(err)
		}
		for i := range w.nodes {
			status := w.nodes[i].status()
			link = link || slices.ContainsFunc(status.Peers, func(p core.PeerStatus) bool { return p.Link.Frames > 1e6 })
			device = device || w.nodes[i].clock.state.Pins
		}
		inFlight = inFlight || slices.ContainsFunc(w.queue, func(e event) bool { return e.kind == deliverFrame })
	}
	if !link || !device || !inFlight {
		t.Errorf("scrambled: link %v, device %v, frames in flight %v", link, device, inFlight)
	}
}

func TestSimFindsEveryLayerOfANode(t *testing.T) {
	w := worldOf(t, scenario.New(4), 1)
	if err := w.runTo(t.Context(), time.Second); err != nil {
		t.Fatal(err)
	}
	var found []string
	for _, part := range partsOf(w.nodes[0].machine) {
		found = append(found, fmt.Sprintf("%T", part))
	}
	if want := []string{"*wire.Link", "*beat.Node", "*timekeeper.Keeper"}; !slices.Equal(found, want) {
		t.Errorf("found %q, want %q", found, want)
	}
}
