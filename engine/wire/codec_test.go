package wire

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func controlFrame(p *pair) []byte {
	return p.capture(func(e *end) { e.Send(p.now, 1, []byte("secret message")) })[0]
}

func timedFrame(p *pair) []byte {
	return p.capture(func(e *end) { e.SendTimed(p.now, 1, []byte("timed!"), 1) })[0]
}

// protocolState is a link's state, less its counters and its limit on replies.
func protocolState(l *Link) []peer {
	peers := slices.Clone(l.peers)
	for i := range peers {
		peers[i].status.Forged, peers[i].replies, peers[i].stamp = 0, replies{}, 0
	}
	return peers
}

func TestABadFrameIsCountedAndChangesNothingElse(t *testing.T) {
	flip := func(at int) func(*pair, []byte) []byte {
		return func(_ *pair, b []byte) []byte { b[at] ^= 0x40; return b }
	}
	sealed := func(e envelope) func(*pair, []byte) []byte {
		return func(p *pair, _ []byte) []byte {
			return p.capture(func(from *end) { from.emit(p.now, 1, &e, 0) })[0]
		}
	}
	for name, c := range map[string]struct {
		want  Drop
		spoil func(*pair, []byte) []byte
	}{
		"empty":       {Truncated, func(*pair, []byte) []byte { return nil }},
		"cut short":   {Truncated, func(_ *pair, b []byte) []byte { return b[:len(b)-1] }},
		"oversized":   {Oversized, func(_ *pair, b []byte) []byte { return append(b, make([]byte, 1500)...) }},
		"ethertype":   {Foreign, flip(12)},
		"magic":       {Foreign, flip(frame.EthernetSize)},
		"version":     {OtherVersion, flip(frame.EthernetSize + frame.OffVersion)},
		"cookie":      {Unknown, flip(frame.EthernetSize + frame.OffCookie)},
		"reflected":   {Unknown, func(p *pair, _ []byte) []byte { return p.ends[1].sent[0] }},
		"body":        {Forged, flip(FrameOverhead)},
		"no lane":     {Malformed, sealed(envelope{lane: frame.Lanes})},
		"bad entries": {Malformed, sealed(envelope{body: []byte("not a message")})},
		"old":         {Stale, func(p *pair, b []byte) []byte { p.run(100 * d); return b }},
		"twice": {Replayed, func(p *pair, b []byte) []byte {
			p.ends[1].Receive(p.now, b, timebase.Stamp{})
			return b
		}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			bad := c.spoil(p, controlFrame(p))
			to := p.ends[1]
			before, delivered, want := protocolState(to.Link), len(to.messages), to.Drops()
			want[c.want]++
			to.Receive(p.now, bad, timebase.Stamp{})
			if to.Drops() != want {
				t.Errorf("drops are %v, want one more %v", to.Drops(), c.want)
			}
			if len(to.messages) != delivered || !reflect.DeepEqual(before, protocolState(to.Link)) {
				t.Error("the frame changed the link")
			}
		})
	}
}

func TestAGoodFrameDoesChangeTheLink(t *testing.T) {
	p := newPair(t)
	good, before := controlFrame(p), protocolState(p.ends[1].Link)
	if bytes.Contains(good, []byte("secret")) {
		t.Error("the message is on the wire in the clear")
	}
	p.ends[1].Receive(p.now, append(good, 0, 0, 0, 0), timebase.Stamp{})
	if p.ends[1].count("secret message") != 1 || reflect.DeepEqual(before, protocolState(p.ends[1].Link)) {
		t.Error("a good frame with padding was not taken")
	}
}

func TestOnlyTheBytesThatEquipmentRewritesMayChange(t *testing.T) {
	p := newPair(t)
	const ptp, header = frame.EthernetSize, frame.EthernetSize + frame.PTPSize
	for at := range len(timedFrame(p)) {
		b := timedFrame(p)
		b[at] ^= 0x01
		p.ends[1].timed = nil
		p.ends[1].Receive(p.now, b, timebase.Stamp{})
		want := at >= ptp+8 && at < ptp+20 || at >= ptp+34 && at < ptp+44 ||
			at == header+frame.OffStampSource || at >= header+frame.OffStamp && at < header+frame.PrefixSize
		if got := len(p.ends[1].timed) == 1 && string(p.ends[1].timed[0]) == "timed!"; got != want {
			t.Errorf("byte %d changed: taken %v, want %v", at, got, want)
		}
	}
}

func TestTimedFramesLookLikePTPEvents(t *testing.T) {
	p := newPair(t)
	first := timedFrame(p)
	odd := p.capture(func(e *end) { e.SendTimed(p.now, 1, []byte("odd"), 1) })[0]
	for _, b := range [][]byte{first, odd} {
		ptp := b[frame.EthernetSize:]
		if order.Uint16(b[12:]) != 0x88F7 || ptp[0] > 3 || ptp[1] != 0x02 || int(order.Uint16(ptp[2:])) != len(ptp) || len(ptp)%2 != 0 {
			t.Errorf("a NIC would not stamp %x", b)
		}
	}
	if bytes.Equal(first[44:46], odd[44:46]) {
		t.Error("the sequenceId was used twice")
	}
}

func TestAPeerGetsPTPShapedFramesOnlyWhileItAsks(t *testing.T) {
	p := newPair(t)
	for _, asks := range []bool{true, false} {
		for i, needs := range []bool{false, asks} {
			cfg := p.ends[i].cfg
			cfg.PTPShape = needs
			p.boot(t, cfg)
		}
		p.run(4 * d)
		if shaped := order.Uint16(timedFrame(p)[12:]) == frame.EtherTypePTP; shaped != asks {
			t.Errorf("asked %v, shaped %v", asks, shaped)
		}
	}
}

func TestAWrongKeyIsCountedAgainstItsAddress(t *testing.T) {
	p := newPair(t)
	cfg := p.ends[0].cfg
	var err error
	if cfg.Peers[1], err = NewPeer(testKey(t, 99), [32]byte(testKey(t, 2).PublicKey().Bytes()), cfg.Peers[1].MAC); err != nil {
		t.Fatal(err)
	}
	p.boot(t, cfg)
	if p.works() || p.ends[1].Peer(0).Forged == 0 {
		t.Errorf("a node with another key is seen as %+v", p.ends[1].Peer(0))
	}
	if _, err := NewPeer(testKey(t, 1), [32]byte{}, frame.MAC{}); err == nil {
		t.Error("a public key of low order was accepted")
	}
}

// Nodes of different releases share a segment during an upgrade, so these bytes must not
// change. The first release sent a Sync, and opens both: it authenticates the PTP header unread.
func TestVersion1FramesKeepTheirBytes(t *testing.T) {
	const (
		asSync         = "02000000000102000000000088f70002008c7b000600000000000000000000000000020000fffe00000000010001007f000000000000000000002004005c504c53010100005cb6778891c5b9b328000000000000000001020304050607080000000000000002718f3f52aaac7472e56bc49129fe5c460ab8e5353f12681a8df35ec02b355f46a3f3c370146a01cad2410f34cc0eb0690e22ea6f"
		asDelayRequest = "02000000000102000000000088f70102008c7b000400000000000000000000000000020000fffe00000000010001017f000000000000000000002004005c504c53010100005cb6778891c5b9b328000000000000000001020304050607080000000000000002718f3f52aaac7472e56bc49129fe5c460ab8e5353f12681a8df35ec02b355f46a3f3c370e05e122bb3e416a07cb6c6481b1b55b2"
	)
	from, to := testConfig(t, 0), testConfig(t, 1)
	e := envelope{lane: frame.Timed, boot: 0x0102030405060708, sent: 2, echoBoot: 3, echo: 4, held: 5, digest: 6, body: []byte("hi")}
	if got := hex.EncodeToString(new(codec).seal(from.Peers[0].MAC, &from.Peers[1], &e, true)); got != asDelayRequest {
		t.Errorf("got %s", got)
	}
	for _, text := range []string{asSync, asDelayRequest} {
		var got envelope
		b, _ := hex.DecodeString(text)
		if start, _, ok := locate(b); !ok || !new(codec).open(b, start, &to.Peers[0], &got) || !reflect.DeepEqual(got, e) {
			t.Errorf("%s opens as %+v", text, got)
		}
	}
}

func TestEveryEnvelopeSurvivesTheCodec(t *testing.T) {
	from, to := testConfig(t, 0), testConfig(t, 1)
	rapid.Check(t, func(t *rapid.T) {
		want := envelope{
			lane: frame.Lane(rapid.IntRange(0, 2).Draw(t, "lane")), reply: rapid.Bool().Draw(t, "reply"),
			boot: rapid.Uint64().Draw(t, "boot"), echoBoot: rapid.Uint64().Draw(t, "echoBoot"),
			sent: timebase.Local(rapid.Int64().Draw(t, "sent")), echo: timebase.Local(rapid.Int64().Draw(t, "echo")),
			held: rapid.Int64().Draw(t, "held"), digest: rapid.Uint64().Draw(t, "digest"),
			body: rapid.SliceOfN(rapid.Byte(), 1, maxTimedBody).Draw(t, "body"),
		}
		var c codec
		var got envelope
		b := c.seal(from.Peers[0].MAC, &from.Peers[1], &want, rapid.Bool().Draw(t, "ptp"))
		if start, _, ok := locate(b); !ok || !c.open(b, start, &to.Peers[0], &got) || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v", got)
		}
	})
}
