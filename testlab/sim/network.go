package sim

import (
	"encoding/binary"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

const (
	stampResolution = 8  // ns, of hardware stamps
	stampNoise      = 20 // ns (σ)
	// copies is how often an ordered message is sent, if it goes unacknowledged.
	copies = 3
)

// A frame's delay has two parts. The wire's is short, and lies between the two
// stamps. The lag follows it: the time until the receiver acts on the frame,
// which takes up anything from none to all of the rest of d. So one run tests
// the beat at the limits of its model, and the clocks on a realistic segment.

// lagModel is how a run picks its lags.
type lagModel uint8

const (
	lagPerFrame lagModel = iota // anew for each frame
	lagInRuns                   // each link keeps its lag for a while
	lagFixed                    // each link keeps its lag
	lagByNode                   // some nodes hear everything at once, and the rest at the last moment
	lagModels
)

// link is one direction between two nodes.
type link struct {
	scenario.Link
	share float64 // of the room for lag
	// The last delivery of a timed frame and of any other keep each lane in order.
	delivered [2]time.Duration
	lost      int // control frames in a row
	lostSince time.Duration
	row       int // of Trace, for the next timed frame
}

type packet struct {
	frame   []byte
	arrived time.Duration
	timed   bool
}

func (w *world) layLinks() {
	n := len(w.nodes)
	w.links, w.lagModel = make([]link, n*n), lagModel(w.random.IntN(int(lagModels)))
	ports, shares := make([]time.Duration, n), make([]float64, n)
	for i := range n {
		// Half of a switch's latency, and a cable.
		ports[i], shares[i] = w.between(400*time.Nanosecond, 900*time.Nanosecond), float64(w.random.IntN(2))
	}
	for from := range n {
		for to := range n {
			l := &w.links[from*n+to]
			l.Link, l.share = w.scenario.Between(from, to), w.drawShare()
			l.Delay += ports[from] + ports[to]
			l.delivered = [2]time.Duration{w.now, w.now}
			if l.Trace != nil {
				l.row = w.random.IntN(l.Trace.Len())
			}
			if w.lagModel == lagByNode {
				l.share = shares[to]
			}
		}
	}
}

// drawShare favours the extremes, where the proofs are tight.
func (w *world) drawShare() float64 {
	bits := w.source.Uint64()
	if bits&6 != 0 {
		return float64(bits & 1)
	}
	return float64(bits>>11) / (1 << 53)
}

func isTimed(b []byte) bool {
	const lane = frame.EthernetSize + frame.OffLane
	return len(b) > lane && (binary.BigEndian.Uint16(b[12:]) == frame.EtherTypePTP || frame.Lane(b[lane]) == frame.Timed)
}

func (w *world) send(from, to *node, b []byte) {
	l, timed := &w.links[int(from.number)*len(w.nodes)+int(to.number)], isTimed(b)
	if from.side != to.side || w.now < max(from.downUntil, to.downUntil) || l.Loss > 0 && w.loses(l, timed, from.lying || to.lying) {
		return
	}
	arrived := w.now + l.Delay + max(from.holdUp(), to.holdUp()) + w.ports[to.number].wait(w.now)
	if timed && !w.hardware {
		arrived += w.softwareLatency() + w.softwareLatency()
	}
	if l.Trace != nil {
		// Other frames wait as long, but use up no row.
		if arrived += l.Trace.Row(l.row); timed {
			l.row++
		}
	}
	if l.Jitter > 0 {
		arrived += w.between(0, l.Jitter)
	}

	delivered := arrived
	if !to.lying && (!from.lying || w.liarsLag) {
		if w.lagModel == lagPerFrame || w.lagModel == lagInRuns && w.source.Uint64()%16 == 0 {
			l.share = w.drawShare()
		}
		room := w.latest
		if l.Loss > 0 {
			room /= 2 // the last repeat, sent after d/2, must still come in time
		}
		delivered += time.Duration(l.share * float64(max(0, w.now+room-arrived)))
	}
	lane := &l.delivered[0]
	if timed {
		lane = &l.delivered[1]
	}
	*lane = max(delivered, *lane+1)
	w.post(to, *lane, packet{frame: b, arrived: arrived, timed: timed})

	if len(w.eavesdroppers) > 0 && !from.lying && w.source.Uint64()%16 == 0 {
		if spy := w.eavesdroppers[w.random.IntN(len(w.eavesdroppers))]; spy != to && spy.lying {
			w.post(spy, arrived, packet{frame: b, arrived: arrived})
		}
	}
}

// loses draws a loss. Losing every copy of a message breaks the model, so the verdict is told.
func (w *world) loses(l *link, timed, liar bool) bool {
	lost := w.random.Float64() < l.Loss
	switch {
	case timed || liar:
	case !lost:
		l.lost = 0
	default:
		if l.lost++; l.lost == 1 {
			l.lostSince = w.now
		}
		if l.lost >= copies {
			w.noteStall(verdict.Stall{From: l.lostSince, To: w.now + w.scenario.MaxDelay})
		}
	}
	return lost
}

func (w *world) noteStall(stall verdict.Stall) {
	if stalls := w.trace.Stalls; len(stalls) > 0 && stall.From <= stalls[len(stalls)-1].To {
		stalls[len(stalls)-1].To = stall.To
		return
	}
	w.trace.Stalls = append(w.trace.Stalls, stall)
}

// post copies a packet into the pool, for delivery at a time.
func (w *world) post(to *node, at time.Duration, p packet) {
	slot := int32(len(w.packets))
	if last := len(w.spare) - 1; last >= 0 {
		slot, w.spare = w.spare[last], w.spare[:last]
	} else {
		w.packets = append(w.packets, packet{})
	}
	kept := &w.packets[slot]
	kept.frame, kept.arrived, kept.timed = append(kept.frame[:0], p.frame...), p.arrived, p.timed
	w.queue.push(event{at: at, kind: deliverFrame, node: to.number, item: slot})
}

// softwareLatency is the time between a software stamp and the wire, as on a
// warmed path: short, one-sided, and now and then ten times as long.
func (w *world) softwareLatency() time.Duration {
	latency := 700 + 300*w.random.ExpFloat64()
	if w.random.IntN(100) == 0 {
		latency += 8000 * w.random.ExpFloat64()
	}
	return min(time.Duration(latency), w.latest/8)
}

// hardwareStamp makes a hardware stamp of a PHC's exact reading. It rounds, since a NIC's
// constant latency is calibrated away.
func (w *world) hardwareStamp(exact timebase.PHC) timebase.PHC {
	noisy := exact + timebase.PHC(stampNoise*w.random.NormFloat64())
	return (noisy + stampResolution/2) &^ (stampResolution - 1)
}
