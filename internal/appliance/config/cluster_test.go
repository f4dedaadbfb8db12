package config

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode"

	"pgregory.net/rapid"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/frame"
)

func wantError(t *testing.T, what string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want %s", what, err, want)
	}
}

func readText(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func members(n int) []Member {
	all := make([]Member, n)
	for i := range all {
		all[i] = Member{Name: fmt.Sprint("n", i), MAC: frame.MAC{2, 5: byte(i)}, PublicKey: [32]byte{byte(i), 9}}
	}
	return all
}

func TestVersion1StaysReadable(t *testing.T) {
	c, err := LoadCluster("testdata/cluster.toml")
	if err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(c, NewCluster(c.Members)) || c.Faults != 1 || c.MaxDelay != 10*time.Millisecond ||
		c.Oscillators() != nil || c.Members[0].Reference != "gnss" || c.Members[3].MAC != (frame.MAC{2, 0, 0x5e, 0x10, 0, 0x0d}) {
		t.Errorf("%+v", c)
	}
}

func TestImpossibleClustersAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Cluster){
		"3f":                    func(c *Cluster) { c.Faults = 2 },
		"1.004":                 func(c *Cluster) { c.DriftPPM = 2100 },
		"max delay":             func(c *Cluster) { c.MaxDelay = 0 },
		"phase-king":            func(c *Cluster) { c.Consensus = "paxos" },
		"at most 64":            func(c *Cluster) { c.Members = members(65) },
		"no nodes":              func(c *Cluster) { c.Members = nil },
		"duplicate node name":   func(c *Cluster) { c.Members[2].Name = "n0" },
		`nodes "n0" and "n2"`:   func(c *Cluster) { c.Members[2].MAC = c.Members[0].MAC },
		"duplicate public key":  func(c *Cluster) { c.Members[2].PublicKey = c.Members[0].PublicKey },
		`"n1": its public_key`:  func(c *Cluster) { c.Members[1].PublicKey = [32]byte{1} },
		`"n2": its public_key`:  func(c *Cluster) { c.Members[2].PublicKey[31] = 0x80 },
		"multicast":             func(c *Cluster) { c.Members[1].MAC[0] = 1 },
		"control or invisible":  func(c *Cluster) { c.Members[1].Name = "a\x1b[2J" },
		"no name":               func(c *Cluster) { c.Members[1].Name = "" },
		"choose gnss":           func(c *Cluster) { c.Members[1].Reference = "gps" },
		"1 nodes hold":          func(c *Cluster) { c.Members[1].Reference, c.ReferenceFaults = "gnss", 1 },
		"exchange_rate is 0":    func(c *Cluster) { c.ExchangeRate = 0 },
		"max_asymmetry is -1ns": func(c *Cluster) { c.MaxAsymmetry = -1 },
		"max_asymmetry is 11ms": func(c *Cluster) { c.MaxAsymmetry = 11 * time.Millisecond },
		"max_holdover is -1h":   func(c *Cluster) { c.MaxHoldover = -time.Hour },
		"max_holdover is 1s":    func(c *Cluster) { c.MaxHoldover = time.Second },
		"to 8760h":              func(c *Cluster) { c.MaxHoldover = 9000 * time.Hour },
		"vlan is 4095":          func(c *Cluster) { c.VLAN = 4095 },
	} {
		c := NewCluster(members(6))
		if err := c.Validate(); err != nil {
			t.Fatal(err)
		}
		spoil(c)
		data, _ := c.encode()
		_, err := decodeCluster("f", string(data))
		wantError(t, want, err, want)
	}
	for text, want := range map[string]string{
		"version = 2\nnovelty = 1":            "f:1: version: the file is of format 2",
		"[[node]]\nname = 'a'":                `node 0 ("a") has no mac`,
		"[[node]]\nmac = '02:00:00:00:00:01'": "has no public_key",
		"max_holdover = 60":                   "f:1: max_holdover",
		strings.Replace(readText(t, "testdata/cluster.toml"), "[[node]]", "[[node]]\noscillator = 'xo'", 1): `node "a": unknown oscillator "xo"`,
		"[[node]]\n\npublic_key = 'abc'": "f:3: public_key: a key is 64 hexadecimal digits",
	} {
		_, err := decodeCluster("f", text)
		wantError(t, text, err, want)
	}
}

func TestSpellingsOfAMAC(t *testing.T) {
	for _, text := range []string{"02:00:5e:10:00:0a", "02-00-5E-10-00-0A", "0200.5e10.000a", "02.00.5e.10.00.0a", "02005E10000A", "02005e-10000a", " 2:0:5e:10:0:a "} {
		if mac, err := ParseMAC(text); err != nil || mac != (frame.MAC{2, 0, 0x5e, 0x10, 0, 0x0a}) {
			t.Errorf("%q: %x, %v", text, mac, err)
		}
	}
	for _, text := range []string{"", "02:00:5e:10:00", "02:00:5e:10:00:0a:0b:0c", "02:00:5e:10:00:0g", "020:0:5e:10:00:0a", "192.168.100.1000"} {
		_, err := ParseMAC(text)
		wantError(t, text, err, "is not a MAC address")
	}
}

func TestAnyClusterSurvivesItsFile(t *testing.T) {
	names := rapid.StringOfN(rapid.RuneFrom([]rune(`"'\<>&#=[]/`), unicode.L, unicode.P, unicode.S), 1, 12, -1)
	property := rapid.Custom(func(t *rapid.T) *Cluster {
		c := NewCluster(members(rapid.IntRange(1, 10).Draw(t, "nodes")))
		for i := range c.Members {
			c.Members[i].Name = fmt.Sprint(names.Draw(t, "name"), i)
			c.Members[i].Reference = rapid.SampledFrom([]string{"", "gnss", "system"}).Draw(t, "reference")
			c.Members[i].Oscillator = timekeeper.Oscillator(rapid.IntRange(0, int(timekeeper.Rubidium)).Draw(t, "oscillator"))
		}
		c.Faults = rapid.IntRange(0, c.Faults).Draw(t, "faults")
		c.ReferenceFaults = rapid.IntRange(0, max(c.holders()-1, 0)/2).Draw(t, "reference faults")
		c.MaxDelay = time.Duration(rapid.Int64Range(1e5, 1e9).Draw(t, "d"))
		c.DriftPPM = rapid.Float64Range(0, 1000).Draw(t, "drift")
		c.QuickStart, c.StepToReference = rapid.Bool().Draw(t, "quick"), rapid.Bool().Draw(t, "step")
		c.VLAN = rapid.IntRange(0, 4094).Draw(t, "vlan")
		c.MaxAsymmetry = time.Duration(rapid.Int64Range(0, 1e5).Draw(t, "asymmetry"))
		c.MaxHoldover = 2 * time.Second * time.Duration(rapid.IntRange(0, 1e6).Draw(t, "holdover"))
		return c
	})
	for seed := range 60 {
		c := property.Example(seed)
		data, _ := c.encode()
		if got, err := decodeCluster("f", string(data)); err != nil || !reflect.DeepEqual(got, c) {
			t.Fatalf("seed %d: %v\n%s", seed, err, data)
		}
	}
}
