//go:build guest

package guest

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/testlab/guest/record"
)

// TestIGB runs the nodes under the kernel's own igb driver.
func TestIGB(t *testing.T) {
	m, err := igbMachine()
	if err != nil {
		t.Fatal(err)
	}
	eachKernel(t, m, func(t *testing.T, r *record.Record) {
		t.Run("the hosts' traffic", func(t *testing.T) { checkFlows(t, &r.Cards) })
		t.Run("the cards' stamps", func(t *testing.T) { checkStamps(t, r.Cards) })
		t.Run("pins", func(t *testing.T) { checkTrial(t, r.Kernel, &r.Cards.Pulsing, "software") })
		t.Run("modes", func(t *testing.T) { checkModes(t, r) })
		t.Run("self-tests", func(t *testing.T) { checkCardsSelfTests(t, r) })
		t.Run("commands", func(t *testing.T) {
			wantOutcomes(t, r, map[string]record.Outcome{
				"check a":   {Status: 0, Output: "hardware, on PTP-shaped frames"},
				"check c":   {Status: 0, Output: "XDP, native, copy, 2 queues"},
				"check d":   {Status: 0, Output: "AF_PACKET, since igb refuses native XDP"},
				"wrong pin": {Status: 2, Output: "igb"},
			})
		})
		t.Logf("the emulated clock jumps by %v when its frequency changes by 1 ppm", r.Cards.SteeringJump)
	})
}

func checkFlows(t *testing.T, c *record.Cards) {
	// A pause of 200 ms is TCP's shortest timeout. After a reset it waits for the link, and then for its own back-off.
	const undisturbed, reset = 200 * time.Millisecond, 15 * time.Second
	for stage, pause := range map[string]time.Duration{
		"nothing": undisturbed, "checks": undisturbed, "measuring": undisturbed, "pulsing": undisturbed, "nothing again": undisturbed,
		"attaching": reset, "detaching": reset, "locking": reset, "stopping": reset,
	} {
		if err := record.JudgeFlows(c.Flows[stage], pause); err != nil {
			t.Errorf("beside %s: %v", stage, err)
			continue
		}
		// The driver may add a reset of its own. Attaching twice would make three.
		if drops := c.Drops[stage]; drops > 2 || (drops > 0) != (pause == reset) {
			t.Errorf("beside %s, the link dropped %d times", stage, drops)
		}
		worst := slices.MaxFunc(c.Flows[stage], func(a, b record.Flow) int { return int(a.LongestPause - b.LongestPause) })
		t.Logf("beside %s: %d KB a host, the longest pause %v", stage, worst.Intact>>10, worst.LongestPause.Round(time.Millisecond))
	}
	if record.JudgeFlows(c.Flows["attaching"], undisturbed) == nil {
		t.Error("the judge does not notice a port that is reset")
	}
}

func checkStamps(t *testing.T, c record.Cards) {
	worst, err := c.JudgeOffsets()
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range c.Measuring {
		// The emulated card stamps what it sends, and none of our frames that it receives.
		if s.Timestamps != "software" || !strings.Contains(s.TimestampsReason, "stamps no frame that it receives") || len(s.Warnings) == 0 || s.Steps != 0 {
			t.Errorf("%+v", s)
		}
	}
	t.Logf("the measured offsets miss the cards' clocks by at most %v", worst)
	c.Ahead[2] += int64(time.Millisecond)
	if _, err := c.JudgeOffsets(); err == nil {
		t.Error("the judge does not notice a wrong offset")
	}
}

func checkModes(t *testing.T, r *record.Record) {
	for node, s := range slices.Concat(r.Cards.Measuring, r.Cards.Pulsing.Statuses) {
		want := record.Ports[node%record.Clocks].XDP
		if node < record.Clocks {
			want = record.Ports[node].Auto
		}
		if got := s.Transport + ": " + s.TransportMode; !strings.HasPrefix(got, want) {
			t.Errorf("node %s runs as %q, want %q", s.Node, got, want)
		}
	}
}
