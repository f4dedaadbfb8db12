package sim

import "time"

type eventKind uint8

const (
	deliverFrame  eventKind = iota // item is a packet
	wakeNode                       // the core's deadline
	pollDevice                     // the device's regular look at the clock
	followTrace                    // a recorded oscillator takes its next rate
	finishCommand                  // the device's oldest command takes effect
	bootNode
	thawNode
	applyEvent // item is an entry of the timeline
	takeSample
	corruptAll // a scrambled start
)

type event struct {
	at   time.Duration
	item int32
	node uint8
	kind eventKind
}

// queue is a heap of events. container/heap would allocate for each one, and
// this is the simulator's innermost loop.
type queue []event

func (q *queue) push(e event) {
	*q = append(*q, e)
	q.raise(len(*q)-1, e)
}

func (q queue) raise(i int, e event) {
	for i > 0 && e.at < q[(i-1)/2].at {
		q[i] = q[(i-1)/2]
		i = (i - 1) / 2
	}
	q[i] = e
}

// pop sinks the hole to the bottom before it fills it, which takes one
// comparison a level, and that one without a branch.
func (q *queue) pop() event {
	h := *q
	first, n := h[0], len(h)-1
	hole := 0
	for child := 1; child < n; child = 2*hole + 1 {
		child += int(uint64(h[child+1].at-h[child].at) >> 63)
		h[hole], hole = h[child], child
	}
	h.raise(hole, h[n])
	*q = h[:n]
	return first
}
