package timekeeper

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

// BodySize is the least length of a timed frame's body, in bytes. A reader ignores
// what it does not know of beyond that, so that fields can be added.
const BodySize = 88

// termsSize is the length of the fields that HasTerms adds, in bytes.
const termsSize = 24

const (
	// bodyVersion is a body's first byte. Fields that are only added leave it as it is.
	bodyVersion = 1
	// maxTime, in ns, bounds every time that is stored, so that the difference of two fits.
	maxTime = 1 << 62
	// ppbUnit is the resolution of a rate on the wire: 32 bits then span ±8,388 ppm.
	ppbUnit = 1.0 / 256
)

// Where each field starts, in bytes. Append writes them in this order.
const (
	atFlags, atSequence, atEpoch, atEchoEpoch    = 2, 4, 8, 12
	atPrevious, atEchoSent, atEchoReceived       = 16, 24, 32
	atInstant, atClock, atGap, atReferenceOffset = 40, 48, 56, 64
	atBase, atSlew, atMaxSlew, atReferenceRate   = 72, 76, 80, 84
	atLead, atFlywheel, atDetuning               = 88, 92, 96
	atGrant, atBound, atMeanOffset               = 100, 104, 108
)

// maxRateSum, in ppb, is a little over what a body's first four rates can add up to.
const maxRateSum = 4*math.MaxInt32*ppbUnit + 1

// Flags are the yes-or-no statements in a Body.
type Flags uint16

// The flags.
const (
	HasPrevious  Flags = 1 << iota // Previous is filled in
	HasEcho                        // so are EchoEpoch, EchoSent and EchoReceived
	HasClock                       // so are At, Clock and the rates
	HasReference                   // so are ReferenceOffset and ReferencePPB
	Hardware                       // the sender's stamps come from its NIC
	Newcomer                       // the sender's clock is not to be relied on: it has just started, or broken a promise
	Together                       // the sender sees enough clocks, and is not apart from them
	WantsStep                      // the sender votes for a step to the references
	HasTerms                       // Lead and the fields after it are filled in
	Anchored                       // the sender promises to stay by its flywheel
	Unstable                       // the sender's oscillator has left the envelope of its kind
	Unbound                        // no member that is out of touch has a promise of the sender's
	Released                       // the sender sees n−f nodes that are unbound
	FastSlew                       // the sender is far from its references, and free to steer faster than usual
)

// WantsLeap is WantsStep.
//
// Deprecated: Use WantsStep. The flag has nothing to do with leap seconds.
const WantsLeap = WantsStep

// Body is what a timed frame carries. Free times are the sender's, except EchoSent.
type Body struct {
	State    State
	Flags    Flags
	Sequence uint32
	// Epoch changes when the sender's free-running time may have jumped.
	Epoch uint32
	// Previous is when the frame before this one left.
	Previous timebase.Free

	// One of the receiver's frames left at EchoSent, in the receiver's epoch
	// EchoEpoch, and came in at EchoReceived.
	EchoEpoch              uint32
	EchoSent, EchoReceived timebase.Free

	// The sender's agreed clock read Clock at At. It gains BasePPB + SlewPPB on
	// free-running time, and the slew will stay within ±MaxSlewPPB.
	At                           timebase.Free
	Clock                        timebase.PHC
	BasePPB, SlewPPB, MaxSlewPPB float64
	// Gap is the sender's PHC less Clock.
	Gap time.Duration

	// The sender's reference was ReferenceOffset ahead of Clock, and gains
	// ReferencePPB on free-running time.
	ReferenceOffset time.Duration
	ReferencePPB    float64

	// The sender's flywheel was Lead ahead of Clock. It gains FlywheelPPB on
	// free-running time, which is StrainPPB more than it was calibrated to.
	Lead                     time.Duration
	FlywheelPPB, DetuningPPB float64
	// Grant is for how long the sender promises not to step, to a member that loses sight of it.
	Grant time.Duration
	// Bound is the error bound that it claims.
	Bound time.Duration
	// MeanOffset is how far ahead of its own it has lately found the others' clocks.
	MeanOffset time.Duration
}

// Append adds the encoded body to dst.
func (b *Body) Append(dst []byte) []byte {
	be := binary.BigEndian
	dst = append(dst, bodyVersion, byte(b.State))
	dst = be.AppendUint16(dst, uint16(b.Flags))
	dst = be.AppendUint32(dst, b.Sequence)
	dst = be.AppendUint32(dst, b.Epoch)
	dst = be.AppendUint32(dst, b.EchoEpoch)
	for _, t := range [...]int64{
		int64(b.Previous), int64(b.EchoSent), int64(b.EchoReceived), int64(b.At), int64(b.Clock),
		int64(b.Gap), int64(b.ReferenceOffset),
	} {
		dst = be.AppendUint64(dst, uint64(t))
	}
	for _, ppb := range [...]float64{b.BasePPB, b.SlewPPB, b.MaxSlewPPB, b.ReferencePPB} {
		dst = appendInt32(dst, ppb/ppbUnit)
	}
	if b.has(HasTerms) {
		for _, x := range [...]float64{
			float64(b.Lead), b.FlywheelPPB / ppbUnit, b.DetuningPPB / ppbUnit, float64(b.Grant.Milliseconds()), float64(b.Bound), float64(b.MeanOffset),
		} {
			dst = appendInt32(dst, x)
		}
	}
	return dst
}

// appendInt32 gives the nearest value that fits.
func appendInt32(dst []byte, x float64) []byte {
	return binary.BigEndian.AppendUint32(dst, uint32(roundToInt(clamp(x, math.MaxInt32))))
}

// Decode fills b from src, and reports whether src is well formed.
func (b *Body) Decode(src []byte) bool {
	if len(src) < BodySize || src[0] != bodyVersion || State(src[1]) > Holdover {
		return false
	}
	be := binary.BigEndian
	*b = Body{State: State(src[1])}
	number := func(at int) float64 { return float64(int32(be.Uint32(src[at:]))) }
	b.Flags = Flags(be.Uint16(src[atFlags:]))
	b.Sequence = be.Uint32(src[atSequence:])
	b.Epoch = be.Uint32(src[atEpoch:])
	b.EchoEpoch = be.Uint32(src[atEchoEpoch:])
	b.Previous = timebase.Free(be.Uint64(src[atPrevious:]))
	b.EchoSent = timebase.Free(be.Uint64(src[atEchoSent:]))
	b.EchoReceived = timebase.Free(be.Uint64(src[atEchoReceived:]))
	b.At = timebase.Free(be.Uint64(src[atInstant:]))
	b.Clock = timebase.PHC(be.Uint64(src[atClock:]))
	b.Gap = time.Duration(be.Uint64(src[atGap:]))
	b.ReferenceOffset = time.Duration(be.Uint64(src[atReferenceOffset:]))
	b.BasePPB, b.SlewPPB, b.MaxSlewPPB, b.ReferencePPB = number(atBase)*ppbUnit, number(atSlew)*ppbUnit, number(atMaxSlew)*ppbUnit, number(atReferenceRate)*ppbUnit
	if len(src) < BodySize+termsSize {
		b.Flags &^= HasTerms
	} else if b.has(HasTerms) {
		b.Lead, b.FlywheelPPB, b.DetuningPPB = time.Duration(number(atLead)), number(atFlywheel)*ppbUnit, number(atDetuning)*ppbUnit
		b.Grant, b.Bound = time.Duration(max(number(atGrant), 0))*time.Millisecond, time.Duration(number(atBound))
		b.MeanOffset = time.Duration(number(atMeanOffset))
	}
	return b.valid()
}

func (b *Body) valid() bool {
	return inRange(b.Previous) && inRange(b.EchoSent) && inRange(b.EchoReceived) && inRange(b.At) &&
		inRange(b.Clock) && b.MaxSlewPPB >= 0 &&
		within(math.Abs(b.BasePPB)+math.Abs(b.SlewPPB)+b.MaxSlewPPB+math.Abs(b.ReferencePPB), maxRateSum)
}

func (b *Body) has(flags Flags) bool { return b.Flags&flags == flags }
