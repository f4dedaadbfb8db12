package daemon

import (
	"slices"
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/engine/core"
	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/engine/wire"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// looking gives the status of a node whose peer b is as known, and whose peer c is well.
func looking(reachable bool, lack timekeeper.Lack) status.Node {
	return status.Node{Dropped: map[string]uint64{}, Peers: []status.Peer{
		peerStatus("b", core.PeerStatus{Link: wire.PeerStatus{Reachable: reachable}, Time: timekeeper.PeerStatus{Fresh: lack == timekeeper.LacksNothing, Lack: lack}}),
		peerStatus("c", core.PeerStatus{Link: wire.PeerStatus{Reachable: true}, Time: timekeeper.PeerStatus{Fresh: true}}),
	}}
}

func TestTheWarningNamesTheLikelyCause(t *testing.T) {
	for _, tc := range []struct {
		reachable, ptpShape bool
		lack                timekeeper.Lack
		rising, want        string
	}{
		{true, true, timekeeper.LacksFrames, "", "0x88F7"},
		{true, false, timekeeper.LacksFrames, "", "no timed ones; look for a filter"},
		{true, false, timekeeper.LacksConsecutive, "", "half or more"},
		{true, false, timekeeper.LacksEcho, "", "too few of our timed ones"},
		{true, false, timekeeper.LacksEcho, "send_failed", "cannot be sent"},
		{true, false, timekeeper.LacksOwnClock, "", "its own clock"},
		{true, false, timekeeper.LacksPeersClock, "", "the clock there"},
		{true, false, timekeeper.LacksFit, "", "do not fit"},
		{true, true, timekeeper.LacksFrames, "auth", "rewrites"},
		{true, false, timekeeper.LacksConsecutive, "limited", "allowance"},
		{true, false, timekeeper.LacksConsecutive, "overflow", "flood"},
		{false, false, timekeeper.LacksFrames, "", "nothing comes from there"},
		{false, false, timekeeper.LacksFrames, "auth", "public keys"},
		{false, false, timekeeper.LacksFrames, "stale", "answer none of ours"},
		{false, false, timekeeper.LacksFrames, "version", "same release"},
	} {
		w := newPeerWatch(16)
		var got []string
		for look := range uint64(leastLooks) {
			if len(got) > 0 {
				t.Errorf("%q after only %d looks", got, look)
			}
			now := looking(tc.reachable, tc.lack)
			// What was counted long ago must not take the blame.
			counts := map[string]uint64{"auth": 9, "limited": 9, "stale": 9}
			counts[tc.rising] += look + 1
			now.Dropped, now.Peers[0].AuthFailures, now.Peers[0].RateLimited = counts, counts["auth"], counts["limited"]
			got = w.look(now, tc.ptpShape)
		}
		if len(got) != 1 || !strings.HasPrefix(got[0], `cannot measure "b": `) || !strings.Contains(got[0], tc.want) {
			t.Errorf("%+v: got %q", tc, got)
		}
	}
}

func TestAWarningOfPeersComesAndGoesOnce(t *testing.T) {
	// Each letter is one look: well, no frames, or no echo. Each digit is the warnings so far, and a dot is none now.
	for looks, want := range map[string]string{
		"ffwwwwffwwww":     "............",
		"fwfwfwfwfwwww":    "......111111.",
		"ffefefeffefe":     "...111111111",
		"ffffeeeeeeeewwww": "...111122222222.",
	} {
		w := newPeerWatch(16)
		var said []string
		var got []byte
		for _, look := range looks {
			now := looking(true, map[rune]timekeeper.Lack{'f': timekeeper.LacksFrames, 'e': timekeeper.LacksEcho}[look])
			if warnings := w.look(now, false); len(warnings) == 0 {
				got = append(got, '.')
			} else {
				said = slices.Compact(append(said, warnings...))
				got = append(got, byte('0'+len(said)))
			}
		}
		if string(got) != want {
			t.Errorf("%s: got %s, want %s", looks, got, want)
		}
	}
}

func TestPeersWithOneCauseShareAWarning(t *testing.T) {
	w, now := newPeerWatch(1), looking(false, timekeeper.LacksFrames)
	now.Peers[1].Reachable, now.Peers[1].Unmeasured = false, status.Unreachable
	for range startExchanges - 1 {
		if got := w.look(now, false); got != nil {
			t.Fatalf("%q, before slow exchanges have had their time", got)
		}
	}
	if got := w.look(now, false); len(got) != 1 || !strings.HasPrefix(got[0], `cannot measure "b", "c": nothing comes from any peer`) {
		t.Errorf("got %q", got)
	}
}

func TestADeadPeerIsNotBlamedForAnothersFirstFrames(t *testing.T) {
	w, now := newPeerWatch(16), looking(false, timekeeper.LacksFrames)
	w.before = looking(false, timekeeper.LacksFrames)
	w.before.Peers[1].Reachable, now.Dropped["stale"] = false, 2
	if got := w.likelyCause(&now, 0, false); !strings.HasPrefix(got, "nothing comes from there") {
		t.Errorf("got %q", got)
	}
}
