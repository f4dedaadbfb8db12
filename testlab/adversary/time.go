package adversary

import (
	"math"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// wholeRun is the topic of what colluders draw only once.
const wholeRun = math.MaxUint64

// forgery rewrites the body of a timed frame.
type forgery struct {
	body    timekeeper.Body
	encoded [2 * timekeeper.BodySize]byte
}

// open returns the body to be changed, or nil if it has no clock to lie about.
func (f *forgery) open(body []byte) *timekeeper.Body {
	if !f.body.Decode(body) || f.body.Flags&timekeeper.HasClock == 0 {
		return nil
	}
	return &f.body
}

func (f *forgery) seal() []byte { return f.body.Append(f.encoded[:0]) }

func signOf(positive bool) float64 {
	if positive {
		return 1
	}
	return -1
}

// fakeOscillator makes the sender's oscillator seem faster by the given ppb,
// and leaves its clock where it is.
func fakeOscillator(b *timekeeper.Body, ppb float64) {
	for _, t := range [...]*timebase.Free{&b.Previous, &b.EchoReceived, &b.At} {
		*t += timebase.Free(math.Round(float64(*t) * ppb * 1e-9))
	}
	b.BasePPB = (b.BasePPB - ppb) / (1 + ppb*1e-9)
	b.FlywheelPPB = (b.FlywheelPPB - ppb) / (1 + ppb*1e-9)
	b.ReferencePPB = (b.ReferencePPB - ppb) / (1 + ppb*1e-9)
}

// falseReference reports a wrong reference, which counts if the node holds one.
// The plot's seed picks the lie.
type falseReference struct {
	honest
	*liar
	forgery
	since timebase.Local
	draw  uint64
}

// rampPPB is slow enough to pass for an oscillator's wander at first.
const rampPPB = 20

func (r *falseReference) SayTimed(now timebase.Local, to int, body []byte) []byte {
	b := r.open(body)
	if b == nil || r.colluders[to] {
		return body
	}
	if b.Flags&timekeeper.HasReference == 0 {
		b.ReferencePPB = b.BasePPB
	}
	b.Flags |= timekeeper.HasReference | timekeeper.WantsStep
	ramp, twoFaced := r.plot.Seed%2 == 1, r.plot.Seed%4 >= 2
	sign := signOf(r.draw%2 == 0)
	if twoFaced {
		sign = signOf(to%2 == 0)
	}
	if ramp {
		b.ReferenceOffset += time.Duration(sign * rampPPB * now.Sub(r.since).Seconds())
		b.ReferencePPB += sign * rampPPB
	} else {
		b.ReferenceOffset += time.Duration(sign) * time.Second
	}
	return r.seal()
}

// timeBabbler spoils one field after another of its timed frames, and keeps
// them well formed.
type timeBabbler struct {
	honest
	*liar
	forgery
}

func (t *timeBabbler) SayTimed(_ timebase.Local, _ int, body []byte) []byte {
	b := t.open(body)
	if b == nil {
		return body
	}
	noise := int64(t.random.Uint64()) >> (3 + t.random.IntN(60))
	b.State = timekeeper.State(t.random.IntN(3))
	b.Flags ^= timekeeper.Flags(t.random.Uint32()) &^ (timekeeper.HasPrevious | timekeeper.HasEcho | timekeeper.HasClock)
	switch t.random.IntN(16) {
	case 0:
		b.Previous += timebase.Free(noise)
	case 1:
		b.EchoReceived += timebase.Free(noise)
	case 2:
		b.EchoSent += timebase.Free(noise)
	case 3:
		b.At += timebase.Free(noise)
	case 4:
		b.Epoch++
	case 5, 6:
		b.BasePPB += float64(noise)
	case 7:
		b.SlewPPB, b.MaxSlewPPB = float64(noise), math.Abs(float64(noise))
	case 8:
		b.ReferenceOffset, b.Gap = time.Duration(noise), time.Duration(noise)
	case 9:
		b.Lead, b.FlywheelPPB, b.DetuningPPB = time.Duration(noise), float64(noise), float64(noise)
	case 10:
		b.Grant, b.Bound, b.MeanOffset = time.Duration(noise), time.Duration(noise), time.Duration(noise)
	default:
		b.Clock += timebase.PHC(noise)
	}
	return t.seal()
}

func (t *timeBabbler) Say(_ timebase.Local, _ int, message []byte) []byte {
	if ofBeat(message) {
		return message
	}
	return timekeeper.AppendFlag(t.encoded[:0], t.random.IntN(2) == 0)
}

func init() {
	register(func(l *liar) tactic { return &falseReference{liar: l, since: l.now, draw: l.shared(wholeRun)} }, "false-reference")
	register(func(l *liar) tactic { return &timeBabbler{liar: l} }, "babble")
}
