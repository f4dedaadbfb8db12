package selftest

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/frame"
	"github.com/pulseapp/pulseapp/internal/base/hostclock"
	"github.com/pulseapp/pulseapp/internal/base/timebase"
	"github.com/pulseapp/pulseapp/phc"
	"github.com/pulseapp/pulseapp/xdp"
)

var self, partner = frame.MAC{2, 0, 0, 0, 0, 1}, frame.MAC{2, 0, 0, 0, 0, 2}

// card is a NIC with two queues that stamps in hardware, cabled to a partner. Its
// faults begin when the link attaches.
type card struct {
	xdp.Link
	clock    phc.Clock
	attached bool

	noPartner, refuses, oneQueue bool
	cutOurs, cutHosts            int // the most that is left of a frame
	buffers                      int // how many frames it takes before it stops receiving
	corrupts                     bool
	tx, rx                       timebase.Source
	stampError                   time.Duration
	// ringOnly loses the receive stamps until a Check has seen that.
	ringOnly bool

	ours, hosts [][]byte
	sent        []uint32
}

func (c *card) send(f []byte) {
	if f = reply(f, partner); f == nil || c.noPartner {
		return
	}
	queue, cut := &c.ours, c.cutOurs
	if f[offType] == typeIPv4>>8 {
		queue, cut = &c.hosts, c.cutHosts
	}
	if c.attached {
		if c.buffers--; c.buffers < 0 {
			return
		}
		if f = f[:min(len(f), cut)]; c.corrupts && len(f) > 1000 {
			f[1000]++
		}
	}
	*queue = append(*queue, f)
}

func pop[T any](queue *[]T) (first T, ok bool) {
	if ok = len(*queue) > 0; ok {
		first, *queue = (*queue)[0], (*queue)[1:]
	}
	return first, ok
}

func (c *card) receive(time.Duration) []byte {
	f, _ := pop(&c.hosts)
	return f
}

func (c *card) queues() int {
	if c.oneQueue {
		return 1
	}
	return 2
}

func (c *card) stamp(source timebase.Source) timebase.HostStamp {
	now, _ := c.clock.Read()
	return timebase.HostStamp{Source: source, Host: hostclock.Now(), PHC: now.PHC + timebase.PHC(c.stampError)}
}

func (c *card) Send(f []byte, id uint32) {
	if c.send(f); id != 0 && c.tx != timebase.NoStamp {
		c.sent = append(c.sent, id)
	}
}

func (c *card) Sent() (uint32, timebase.HostStamp, bool) {
	id, ok := pop(&c.sent)
	return id, c.stamp(c.tx), ok
}

func (c *card) Receive() ([]byte, timebase.HostStamp, bool) {
	f, ok := pop(&c.ours)
	if c.ringOnly {
		return f, c.stamp(timebase.XDP), ok
	}
	return f, c.stamp(c.rx), ok
}

func (c *card) Check() []string {
	c.ringOnly = false
	return nil
}

func (c *card) Close() error {
	c.attached = false
	return nil
}

func (*card) restore() error  { return nil }
func (*card) Flush()          {}
func (*card) Wait(int64) bool { return false }
func (*card) Info() xdp.Info  { return xdp.Info{Transport: "xdp", PTPShape: true} }

func tryCard(t *testing.T, spoil func(*card)) (byResult map[Result][]string, details string) {
	clock, err := phc.Open(phc.Options{Clock: "software"})
	if err != nil {
		t.Fatal(err)
	}
	defer clock.Close()
	c := &card{clock: clock, cutOurs: largestSize, cutHosts: largestSize, buffers: 1e9, tx: timebase.Hardware, rx: timebase.Hardware}
	spoil(c)
	p := newPort(&Plan{partner: partner, offer: xdp.Offer{MAC: self, MTU: 9000, Queues: 2, HardwareStamps: true, PHCIndex: -1}}, clock)
	p.patience, p.reopening = 0, 0 // as if it were held up at every frame
	p.openHost = func(string) (host, error) { return c, nil }
	p.openLink = func(xdp.Options) (xdp.Link, error) {
		if c.attached = !c.refuses; c.refuses {
			return nil, errors.New("refused; do this")
		}
		return c, nil
	}
	byResult = map[Result][]string{}
	for _, test := range p.Try(t.Context()) {
		byResult[test.Result], details = append(byResult[test.Result], test.Name), details+test.Detail+"\n"
		if test.Result != Pass && !strings.Contains(test.Detail, "; ") {
			t.Errorf("%+v has no next step", test)
		}
	}
	if err := p.Close(); err != nil || c.attached {
		t.Errorf("attached: %v, after %v", c.attached, err)
	}
	return byResult, details
}

func TestEachFaultOfAPortIsCaught(t *testing.T) {
	for name, c := range map[string]struct {
		spoil  func(*card)
		passed int
		failed []string
		detail string
	}{
		"none":                  {func(*card) {}, 6, nil, "256 of 9014 bytes"},
		"one that a link mends": {func(c *card) { c.ringOnly = true }, 6, nil, "20 of 20 frames got hardware"},
		"an idle queue":         {func(c *card) { c.oneQueue = true }, 5, nil, "only 1 of 2 queues"},
		"cut frames":            {func(c *card) { c.cutOurs, c.cutHosts = 1008, 1008 }, 4, []string{"our frames", "host frames"}, "1514 bytes came back cut to 1008"},
		"the host's cut":        {func(c *card) { c.cutHosts = 2048 }, 5, []string{"host frames"}, "9014 bytes came back cut to 2048"},
		"changed frames":        {func(c *card) { c.corrupts = true }, 4, []string{"our frames", "host frames"}, "came back changed"},
		"a starved ring":        {func(c *card) { c.buffers = 1024 }, 2, returnTests, "never came back, after 1024"},
		"no transmit stamps":    {func(c *card) { c.tx = timebase.NoStamp }, 5, []string{"transmit stamps"}, "0 of 20 frames got the hardware stamps"},
		"software ones instead": {func(c *card) { c.tx, c.rx = timebase.Kernel, timebase.Kernel }, 4, []string{"transmit stamps", "receive stamps"}, "0 of 20"},
		"no receive stamps":     {func(c *card) { c.rx = timebase.User }, 5, []string{"receive stamps"}, "0 of 20"},
		"another clock's":       {func(c *card) { c.stampError = 37 * time.Second }, 4, []string{"transmit stamps", "receive stamps"}, "not from this clock"},
		"no partner":            {func(c *card) { c.noPartner = true }, 2, []string{"our frames"}, "even before attaching"},
		"no attaching":          {func(c *card) { c.refuses = true }, 0, []string{"attach"}, "refused"},
	} {
		t.Run(name, func(t *testing.T) {
			got, details := tryCard(t, c.spoil)
			if len(got[Pass]) != c.passed || !slices.Equal(got[Fail], c.failed) || !strings.Contains(details, c.detail) {
				t.Errorf("%v\n%s", got, details)
			}
		})
	}
}

func TestAPartnerAnswersOnlyForTestFramesAndOnlyToTheSender(t *testing.T) {
	m := maker{self: self}
	for _, f := range [][]byte{m.hosts(minSize), m.ours(frame.MaxSize, frame.Bulk, false), m.ours(minSize, frame.Timed, true)} {
		if got := reply(request(f, partner), partner); !bytes.Equal(got, slices.Concat(self[:], partner[:], f[offType:])) {
			t.Errorf("sent %x, and got %x", f, got)
		}
	}
	for name, spoil := range map[string]func(f []byte) []byte{
		"another port's":  func(f []byte) []byte { return request(f, self) },
		"a short one":     func(f []byte) []byte { return request(f, partner)[:20] },
		"no request":      func(f []byte) []byte { return append(partner[:], f[offSource:]...) },
		"a nested one":    func(f []byte) []byte { return request(request(f, partner), partner) },
		"from a group":    func(f []byte) []byte { f[offSource] |= 1; return request(f, partner) },
		"a real datagram": func(f []byte) []byte { f[offIPTarget] = 192; return request(f, partner) },
		"another type":    func(f []byte) []byte { f[offType+1] = 6; return request(f, partner) },
	} {
		if got := reply(spoil(m.hosts(minSize)), partner); got != nil {
			t.Errorf("%s was answered with %x", name, got)
		}
	}
}
