package xdp

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/base/timebase"
)

func TestTheFirstReleasesHarmsAreGone(t *testing.T) {
	jumbo := func(c *card) { c.offer.MTU = 9000 }
	for _, c := range []struct {
		driver, harm string
		set          func(*card)
	}{
		{"igc", "over 1008 bytes are cut", func(*card) {}},
		{"igb", "over 1008 bytes are cut", func(*card) {}},
		{"ixgbe", "over 1008 bytes are cut", func(*card) {}},
		{"mlx5_core", "stops for good", func(*card) {}},
		{"mlx5_core", "stops for good", func(c *card) { c.ring = c.offer.largestRing }},
		{"igc", "wait for other traffic", func(c *card) { c.offer.Queues = 2 }},
		{"bonding", "are refused", func(*card) {}},
		{"igb", "GRO is off", jumbo},
		{"ice", "GRO is off", jumbo},
		{"mlx5_core", "GRO is off", jumbo},
		{"mlx5_core", "GRO is off", func(c *card) { c.offer.lro = true }},
		{"e1000e", "GRO is off", func(*card) {}},
	} {
		then, now := newCard(c.driver), newCard(c.driver)
		c.set(then)
		c.set(now)
		if then.attachAsTheFirstRelease(); !strings.Contains(then.harm(), c.harm) {
			t.Errorf("%s, as first released: harm %q, want %q", c.driver, then.harm(), c.harm)
		}
		if p := now.mustOpen(t, "auto"); now.harm() != "" || p.Info().Timestamps != timebase.Hardware {
			t.Errorf("%s: %q under %+v", c.driver, now.harm(), p.Info())
		}
	}
}

// eachSetting tries each card with what an operator or another kernel may change.
func eachSetting(try func(name string, c *card)) {
	for _, driver := range cardDrivers {
		limit := max(newCard(driver).largestMTU, 1500)
		for _, mtu := range []int{1500, limit, limit + 1, 9000} {
			for setting, set := range map[string]func(*card){
				"defaults":     func(*card) {},
				"one queue":    func(c *card) { c.offer.Queues = 1 },
				"LRO":          func(c *card) { c.offer.lro = true },
				"largest ring": func(c *card) { c.ring = c.offer.largestRing },
				"unknown ring": func(c *card) { c.offer.largestRing = 0 },
				"no locking":   func(c *card) { c.offer.mayLock = false },
				"Linux 6.1": func(c *card) {
					o := &c.offer
					o.version, o.XDPKnown, o.Native, o.XDPReceiveStamps, o.XDPSendStamps = "6.1.0-40", false, false, false, false
				},
			} {
				c := newCard(driver)
				c.offer.MTU = mtu
				set(c)
				try(fmt.Sprintf("%s, MTU %d, %s", driver, mtu, setting), c)
			}
		}
	}
}

func TestAutoHarmsNoHostAndOpensAsChosen(t *testing.T) {
	for _, transport := range []string{"auto", "xdp", "packet"} {
		eachSetting(func(name string, c *card) {
			chosen := Choose(Options{Transport: transport}, c.offer)
			info := c.mustOpen(t, transport).Info()
			asChosen := info.Transport == chosen.Transport && (info.Transport == "packet" || info.Mode == chosen.Mode)
			inDoubt := c.offer.Driver == "e1000e" && !c.offer.XDPKnown && strings.Contains(chosen.Why, "only attaching shows")
			if !asChosen && !inDoubt || transport != "auto" && info.Transport != transport {
				t.Errorf("%s, %s: chose %+v, and opened %+v", name, transport, chosen, info)
			}
			warned := transport == "xdp" && (inDoubt || strings.Contains(chosen.Why, "GRO") && chosen.Remedy != "")
			if harm := c.harm(); harm != "" && (harm != "GRO is off" || !warned) {
				t.Errorf("%s, %s: %s, after choosing %+v", name, transport, harm, chosen)
			}
			if chosen.Resets != (c.carrierAt > 0) || c.resets > 1 {
				t.Errorf("%s, %s: reset %d times, after choosing %+v", name, transport, c.resets, chosen)
			}
			if strings.Contains(chosen.Stamps, "on any frame") && info.PTPShape || info.Timestamps != timebase.Hardware {
				t.Errorf("%s, %s: promised stamps %s, and opened %+v", name, transport, chosen.Stamps, info)
			}
		})
	}
}

func TestZeroCopyIsOnlyForTheKernelsThatWereRead(t *testing.T) {
	for version, want := range map[string]bool{"6.1.0-40-amd64": true, "6.12.43+deb13": true, "6.13.1": false, "6.8.0-31": false, "24.10-1.1.4": false, "": false} {
		for _, driver := range cardDrivers {
			c := newCard(driver)
			c.offer.version = version
			if mode := c.mustOpen(t, "auto").Info().Mode; strings.HasPrefix(mode, "native, zero-copy") != (want && driver == "mlx5_core") {
				t.Errorf("%s %s: %s", driver, version, mode)
			}
		}
	}
}

func TestABondStampsWithItsActiveMembersClockOnly(t *testing.T) {
	c := newCard("bonding")
	if _, err := c.setStamping(c.config); err == nil {
		t.Error("the model takes a setting without the bond's flag")
	}
	p := c.mustOpen(t, "auto")
	wantSource(t, p, c.nic, timebase.Hardware)
	c.clock++
	if problems := strings.Join(p.Check(), ""); !strings.Contains(problems, "active member") {
		t.Errorf("after a failover: %q", problems)
	}
	wantSource(t, p, c.nic, timebase.Kernel)
	c.clock--
	p.Check()
	wantSource(t, p, c.nic, timebase.Hardware)
}

func TestTheTrialHasTheShapeOfTimedFrames(t *testing.T) {
	for _, firstRelease := range []bool{false, true} {
		c, want := newCard("bnxt_en"), timebase.Hardware
		p := c.mustOpen(t, "packet")
		if firstRelease {
			p.stamper.ptpOnly, want = false, timebase.Kernel // it went by the receive filter
		}
		exchange(t, p, c.nic)
		p.Check()
		wantSource(t, p, c.nic, want)
	}
}

func TestTheTrialWaitsForAPortThatWasReset(t *testing.T) {
	restarted := func(down time.Duration) *card {
		c := newCard("igc")
		c.mute, c.carrierAt = true, c.time+int64(down)
		return c
	}
	for _, transport := range []string{"auto", "packet"} {
		if info := restarted(time.Second).mustOpen(t, transport).Info(); info.Timestamps == timebase.Hardware {
			t.Errorf("%s: a NIC that stamps nothing passed: %+v", transport, info)
		}
	}
	// The first release skipped the trial like this whenever it found no carrier at first.
	c := restarted(time.Hour)
	if why := c.mustOpen(t, "packet").Info().Why; !strings.Contains(why, "not tried") || c.time > int64(2*carrierTimeout) {
		t.Errorf("without a cable, after %v: %s", time.Duration(c.time), why)
	}
	// Untried, only the PTP shape is safe with a driver that may look into frames.
	c = newCard("bnxt_en")
	c.carrierAt = int64(time.Minute)
	p := c.mustOpen(t, "packet")
	c.time = c.carrierAt
	wantSource(t, p, c.nic, timebase.Hardware)
}

func TestAPortIsNotResetForALinkThatCannotOpen(t *testing.T) {
	for want, spoil := range map[string]func(*card){
		"stamps no frame":     func(c *card) { c.mute = true },
		"no receive filter":   func(c *card) { c.filters = nil },
		"not the clock":       func(c *card) { c.offer.PHCIndex++ },
		"CAP_BPF":             func(c *card) { c.noBPF = true },
		"locked memory":       func(c *card) { c.noMemory = true },
		"another XDP program": func(c *card) { c.offer.XDPAttached = true },
	} {
		c := newCard("igc")
		spoil(c)
		if _, err := c.open("xdp", "hardware"); err == nil || !strings.Contains(err.Error(), want) || c.resets != 0 {
			t.Errorf("got %v after %d resets, want %q after none", err, c.resets, want)
		}
	}
	c := newCard("igc")
	if _, err := c.open("xdp", "hardware"); err != nil || c.resets != 1 {
		t.Errorf("a sound card: %v after %d resets", err, c.resets)
	}
}
