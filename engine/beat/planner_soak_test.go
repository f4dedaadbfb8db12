//go:build soak

package beat

import (
	"fmt"
	"testing"
)

func TestSoakLiarsThatPlan(t *testing.T) {
	for _, c := range []struct{ nodes, starts, plays int }{{4, 32, 100_000}, {7, 12, 30_000}, {10, 6, 10_000}} {
		t.Run(fmt.Sprint(c.nodes), func(t *testing.T) {
			t.Parallel()
			staysWithinTheBound(t, Params{Nodes: c.nodes, Faults: (c.nodes - 1) / 3}, 2, c.starts, c.plays, 0.5)
		})
	}
}
