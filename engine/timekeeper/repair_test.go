package timekeeper

import (
	flags "flag"
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"
	"unsafe"

	"github.com/pulseapp/pulseapp/internal/base/scramble"
)

func spoil(m *member, random *rand.Rand, target any) {
	if err := (scramble.Garbage{Rand: random, Now: m.local(), Span: time.Minute}).Fill(target); err != nil {
		m.t.Fatal(err)
	}
}

func updateChecksum(k *Keeper) {
	k.checksum = k.computeChecksum()
	for i := range k.peers {
		k.peers[i].checksum = k.peers[i].computeChecksum()
	}
}

// leaves returns a pointer to every number and flag in v.
func leaves(v reflect.Value) (found []any) {
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			found = append(found, leaves(v.Field(i))...)
		}
	case reflect.Slice:
		for i := range v.Len() {
			found = append(found, leaves(v.Index(i))...)
		}
	default:
		found = append(found, reflect.NewAt(v.Type(), unsafe.Pointer(v.UnsafeAddr())).Interface())
	}
	return found
}

func TestScrambledKeeperStopsItsPinsAtOnceAndLocksAgain(t *testing.T) {
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		c := lockedCluster(t, 4, hardware, nil)
		m := c.members[1]
		for range 50 {
			spoil(m, c.random, m.k)
			if s := m.status(); s.State != Acquiring {
				t.Fatalf("it claims %+v", s)
			}
			m.advance()
			c.run(500 * time.Millisecond)
			if m.state.Pins {
				t.Fatal("its pins are on")
			}
			c.run(4 * time.Second)
			c.wantLocked()
			c.wantSkew(10 * tight)
		}
		c.wantUndisturbed(c.members[0], c.members[2], c.members[3])
	})
}

// Wholesale garbage breaks the checksum, which is the easy case. Here a few fields
// at a time are spoilt, on every node at once, and the checksum is made to fit.
func TestDamageThatPassesForValidIsFlushedOut(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: it runs a cluster many times over")
	}
	eachStamp(t, func(t *testing.T, hardware bool, tight time.Duration) {
		for seed := range *damageRuns {
			t.Run(fmt.Sprint(seed), func(t *testing.T) { damage(t, hardware, tight, seed) })
		}
	})
}

var damageRuns = flags.Uint64("damage-runs", 60, "how many seeds to try damage with")

func damage(t *testing.T, hardware bool, tight time.Duration, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 7))
	c := newCluster(t, 4, hardware, nil)
	c.run(5 * time.Second)
	for _, m := range c.members {
		fields := append(leaves(reflect.ValueOf(&m.k.memory).Elem()), leaves(reflect.ValueOf(m.k.peers))...)
		for range 1 << random.IntN(7) {
			spoil(m, random, fields[random.IntN(len(fields))])
		}
		updateChecksum(m.k)
	}
	c.runUnchecked(2*time.Second, nil)
	c.run(12 * time.Second)
	c.wantLocked()
	// What is left lies within the limit, and so is slewed.
	for c.skew() > 2*tight && c.now < 3*time.Minute {
		c.run(time.Second)
	}
	c.wantSkew(2 * tight)
}

// No other node can outvote damage that all share, and the PHCs still hold the time.
func TestDamageToAnyOneFieldOfEveryNodeLeavesTheTimeAlone(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: it runs a cluster many times over")
	}
	c := lockedCluster(t, 4, true, nil)
	fieldsOf := func(k *Keeper) []any {
		fields := leaves(reflect.ValueOf(&k.memory).Elem())
		for i := range k.peers {
			fields = append(fields, leaves(reflect.ValueOf(&k.peers[i]).Elem())...)
		}
		return fields
	}
	total, each := len(fieldsOf(c.members[0].k)), len(leaves(reflect.ValueOf(&peer{}).Elem()))
	for field := range total - 3*each {
		before := c.members[0].offset()
		for _, m := range c.members {
			fields := fieldsOf(m.k)
			spoil(m, c.random, fields[field])
			for other := field + each; field >= total-4*each && other < total; other += each {
				spoil(m, c.random, fields[other])
			}
		}
		c.run(6 * time.Second)
		c.wantLocked()
		if moved := c.members[0].offset() - before; moved.Abs() > time.Millisecond {
			t.Fatalf("damage to field %d moved the time by %v", field, moved)
		}
	}
}

func TestWrongRateBetweenTheNodesOwnClocksIsLearntAnew(t *testing.T) {
	c := lockedCluster(t, 4, true, nil)
	c.members[0].k.timescales.cross.rate += 100e3
	updateChecksum(c.members[0].k)
	c.run(10 * time.Second)
	c.wantLocked()
}
