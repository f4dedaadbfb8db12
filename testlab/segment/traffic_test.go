package segment

import (
	"math"
	"slices"
	"testing"
	"time"
)

// queuedShare is the share of lone frames that take longer than a bare bridge needs.
func (st *station) queuedShare(t *testing.T, to *station) float64 {
	const count, slow = 300, 300 * time.Microsecond
	queued := 0
	for range count {
		time.Sleep(5 * time.Millisecond)
		if _, delays := st.send(t, st.MAC(), to, 1); len(delays) == 0 || delays[0] > slow {
			queued++
		}
	}
	return float64(queued) / count
}

func TestCrossTrafficQueuesFramesTowardsItsPortAlone(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: it samples a queue for three seconds of real time")
	}
	t.Parallel()
	s := newSegment(t)
	a, b := newStation(t, s), newStation(t, s)
	// At this speed a frame of cross traffic takes 2.4 ms.
	loads := []Load{{Host: b.Host, Share: 0.6, SpeedMbps: 5}}
	check(t, s.StartTraffic(loads))
	if towards, back := a.queuedShare(t, b), b.queuedShare(t, a); towards < 0.3 || towards > 0.9 || back > 0.15 {
		t.Errorf("%.2f of the frames queued at a port that is 0.6 busy, and %.2f at an idle one", towards, back)
	}
	if s.StartTraffic(loads) == nil {
		t.Error("a second lot of traffic started")
	}
}

func TestPortsAreSlowedToWhatTheMachineCanFill(t *testing.T) {
	gigabit := Load{Share: 0.8, SpeedMbps: 1000}
	if got := must(speedsOf([]Load{gigabit, {Share: 0.5, SpeedMbps: 10}}))(t); !slices.Equal(got, []float64{100e6, 10e6}) {
		t.Errorf("two ports: got %v", got)
	}
	if got := must(speedsOf(slices.Repeat([]Load{gigabit}, 20)))(t); math.Abs(20*0.8*got[0]/crossFrameBits-mostCrossFrames) > 1 {
		t.Errorf("twenty ports: got %v", got)
	}
	for _, bad := range []Load{{SpeedMbps: 10}, {Share: 1, SpeedMbps: 10}, {Share: math.NaN(), SpeedMbps: 10}, {Share: 0.5}} {
		if _, err := speedsOf([]Load{bad}); err == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
}
