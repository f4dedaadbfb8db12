package beat

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// timer runs until its end. It has no stopped state that could strand a
// machine: a timer that is not running has expired.
type timer struct{ end timebase.Local }

func (t *timer) start(now timebase.Local, length time.Duration) { t.end = now.Add(length) }

func (t *timer) running(now timebase.Local) bool { return now < t.end }

// cut repairs a timer that claims more time left than its length.
func (t *timer) cut(now timebase.Local, length time.Duration) { t.end = min(t.end, now.Add(length)) }

// arrivals holds when each member's latest message of one kind came.
type arrivals []timebase.Local

const longAgo timebase.Local = math.MinInt64

func newArrivals(members int) arrivals {
	a := make(arrivals, members)
	a.forget()
	return a
}

func (a arrivals) forget() {
	for i := range a {
		a[i] = longAgo
	}
}

// within counts the members that were heard in the window that ends now.
func (a arrivals) within(window time.Duration, now timebase.Local) int {
	count := 0
	for _, at := range a {
		if at.Within(window, now) {
			count++
		}
	}
	return count
}

// dropFuture forgets entries that would otherwise come true one day.
func (a arrivals) dropFuture(now timebase.Local) {
	for i, at := range a {
		if at > now {
			a[i] = longAgo
		}
	}
}
