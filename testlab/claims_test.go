package testlab

import (
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

func TestAnEdgeGetsTheClaimOfItsInstant(t *testing.T) {
	const ms = time.Millisecond
	var said statusHistory
	for i, st := range []status.Node{
		{State: "acquiring"}, {State: "locked", BoundNS: 100}, {State: "locked", BoundNS: 120},
		{State: "holdover", BoundNS: 200}, {State: "holdover", BoundNS: 400}, {State: "acquiring"},
	} {
		st.LimitNS, st.Reference = 1000, status.Reference{Kind: "gnss", Following: st.State == "locked"}
		said.add(st, time.Duration(i)*askInterval)
	}
	states := []verdict.Change{{At: 200 * ms, State: timekeeper.Locked}, {At: 1300 * ms, State: timekeeper.Holdover}, {At: 2400 * ms}}
	for at, want := range map[time.Duration]verdict.Claim{
		100 * ms:  {Known: true, Class: 248},
		300 * ms:  {Known: true, State: timekeeper.Locked, Bound: 100, Class: 6},
		900 * ms:  {Known: true, State: timekeeper.Locked, Bound: 100, Class: 6},
		1400 * ms: {Known: true, State: timekeeper.Holdover, Bound: 184, GrowthPPB: 160, Class: 7},
		2250 * ms: {Known: true, State: timekeeper.Holdover, Bound: 500, GrowthPPB: 400, Class: 7},
		2450 * ms: {Known: true, Class: 248},
		4000 * ms: {},
	} {
		if got := said.claimAt(at, states); got != want {
			t.Errorf("at %v: got %+v, want %+v", at, got, want)
		}
	}
	if changing, steady := said.claimAt(300*ms, nil), said.claimAt(900*ms, nil); changing.Known || !steady.Known {
		t.Errorf("without a log: got %+v across a change of state, and %+v between two", changing, steady)
	}
}
