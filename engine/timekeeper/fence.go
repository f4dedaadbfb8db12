package timekeeper

// fence is what one direction proves of the offset, whatever the path does. No
// frame arrives before it left, so the truth is at most margin to that side of
// the estimate. The margin grows by slope until a quicker frame renews it.
type fence struct{ margin, slope float64 }

// after is the margin dt seconds on, if the rates can part by this many ppb a second.
func (f *fence) after(dt, parting float64) float64 { return f.margin + dt*(f.slope+dt*parting/2) }

func (f *fence) age(dt, parting float64) {
	f.margin, f.slope = min(f.after(dt, parting), farthest), min(f.slope+dt*parting, 1e9)
}

// shift keeps the fence where it is while the estimate moves.
func (f *fence) shift(offset, rate float64) { f.margin, f.slope = f.margin+offset, f.slope+rate }

// renew takes a frame that seemed to take this long, some seconds ago.
func (f *fence) renew(delay, ago, rateError, parting float64) {
	f.slope = min(f.slope, rateError)
	if fresh := (fence{delay, rateError}); fresh.after(ago, parting) <= f.margin {
		fresh.age(ago, parting)
		*f = fresh
	}
}

func (f *fence) sound() bool { return between(f.margin, -1e12, 2*farthest) && within(f.slope, 2e9) }
