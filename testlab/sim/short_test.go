package sim

import "testing"

// Long skips a test under -short. It is for those that take more than about a
// third of a second of processor time.
func Long(t *testing.T) {
	if t.Helper(); testing.Short() {
		t.Skip("-short: it simulates too many runs, or too long a one")
	}
}
