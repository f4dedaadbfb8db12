package phc

import "time"

// Rig is another name for TestBench.
//
// Deprecated: Use TestBench.
type Rig = TestBench

// NewRig is another name for NewTestBench.
//
// Deprecated: Use NewTestBench.
func NewRig(path string, oscillator Oscillator, offset time.Duration) (*Rig, error) {
	return NewTestBench(path, oscillator, offset)
}
