//go:build soak

package sim

import (
	"fmt"
	"testing"
)

func TestSoakConsensusKeepsItsOddsUnderPeek(t *testing.T) {
	for _, size := range [][2]int{{4, 4000}, {7, 2000}, {10, 1000}, {16, 400}} {
		t.Run(fmt.Sprint("n=", size[0]), func(t *testing.T) { keepsItsOddsUnderPeek(t, size[0], size[1]) })
	}
}
