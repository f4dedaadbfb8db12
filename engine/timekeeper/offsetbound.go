package timekeeper

// offsetBound is what one direction proves of the offset, whatever the path does. No
// frame arrives before it left, so the truth is at most margin to that side of
// the estimate. The margin grows by slope until a quicker frame renews it.
type offsetBound struct{ margin, slope float64 }

// after is the margin dt seconds on, if the rates can drift apart by this many ppb a second.
func (b *offsetBound) after(dt, maxDrift float64) float64 {
	return b.margin + dt*(b.slope+dt*maxDrift/2)
}

func (b *offsetBound) age(dt, maxDrift float64) {
	b.margin, b.slope = min(b.after(dt, maxDrift), maxTime), min(b.slope+dt*maxDrift, wholeRate)
}

// shift keeps the bound where it is while the estimate moves.
func (b *offsetBound) shift(offset, rate float64) { b.margin, b.slope = b.margin+offset, b.slope+rate }

// renew takes a frame that seemed to take this long, some seconds ago.
func (b *offsetBound) renew(delay, ago, rateError, maxDrift float64) {
	b.slope = min(b.slope, rateError)
	if fresh := (offsetBound{delay, rateError}); fresh.after(ago, maxDrift) <= b.margin {
		fresh.age(ago, maxDrift)
		*b = fresh
	}
}

func (b *offsetBound) valid() bool {
	return between(b.margin, -saneDelay, 2*maxTime) && within(b.slope, 2*wholeRate)
}
