package sim

import "testing"

// Long skips a test under -short. It is for one that takes half a second of
// processor time or more, and whose code a shorter one also runs.
func Long(t *testing.T) {
	if t.Helper(); testing.Short() {
		t.Skip("-short: it simulates too many runs, or too long a one")
	}
}
