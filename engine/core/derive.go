package core

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"time"

	"github.com/pulseapp/pulseapp/engine/beat"
	"github.com/pulseapp/pulseapp/engine/consensus"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

// Digest sums up what the beat depends on: the members' names in order, and its
// parameters. Addresses and keys are left out, so that one can be replaced
// while the others keep step. Its value is part of the wire format.
func Digest(names []string, p beat.Params) uint64 {
	if p.Consensus == "" {
		p.Consensus = consensus.PhaseKing
	}
	var b []byte
	for _, number := range []int64{int64(p.Nodes), int64(p.Faults), int64(p.MaxDelay), int64(math.Round(p.DriftPPM * 1000)), int64(p.Period)} {
		b = binary.BigEndian.AppendUint64(b, uint64(number))
	}
	if b = append(b, 0); p.NoQuickStart {
		b[len(b)-1] = 1
	}
	for _, text := range append([]string{string(p.Consensus)}, names...) {
		b = binary.BigEndian.AppendUint16(b, uint16(len(text)))
		b = append(b, text...)
	}
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint64(sum[:])
}

// beatRevision is added to the Digest in every frame. It goes up with any change
// to the beat's rules, timeouts or messages, so that only like nodes beat together.
const beatRevision = 1

// FrameBudget is an allowance, for one sender, that a correct peer stays within
// with room to spare. interval is the time between its timed frames.
func FrameBudget(plan *beat.Plan, interval time.Duration) (perSecond, burst int) {
	d := plan.Params.MaxDelay.Seconds()
	// At each level a round takes at least 3d, and its two messages go out three
	// times. Warm-up frames have an allowance of their own.
	levels := 1 + math.Ceil(math.Log2(float64(plan.Params.Faults+1)))
	bulk := 2 * float64(bulkBytes(plan)) / frame.MaxMessage
	perD := 4*levels + 4 + bulk/3
	const perExchange, timedFloor = 2, 2000
	// The floor lets in a peer whose d is already smaller, while a change rolls out.
	rate := max(perD/d+perExchange/interval.Seconds(), timedFloor)
	return int(rate), int(64 + 8*levels + 2*bulk)
}

// bulkBytes is room for the long messages of one instant, and their lengths.
func bulkBytes(plan *beat.Plan) int {
	if plan.Params.Consensus != consensus.FeldmanMicali {
		return 0
	}
	return plan.MaxBurstBytes + plan.MaxBurstBytes/frame.MaxOrdered*2 + 2
}
