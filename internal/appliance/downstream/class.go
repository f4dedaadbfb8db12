package downstream

import "github.com/pulseapp/pulseapp/internal/appliance/status"

// Clock classes of IEEE 1588. Classes 13 and 14 would describe a cluster without
// GNSS well, but they declare an arbitrary time scale, and ours is TAI.
const (
	classTraceable         = 6
	classTraceableHoldover = 7
	classLocked            = 52
	classHoldover          = 187
	classDefault           = 248
)

// Grader gives a node's clock class. It must see each state that the node is in.
type Grader struct {
	// traceable is whether the node followed GNSS when it was last locked.
	traceable bool
}

// Class returns the class to announce now. good is whether the node's time may be used.
func (g *Grader) Class(state string, reference status.Reference, good bool) uint8 {
	locked := state == "locked"
	if locked || !good {
		g.traceable = good && reference.Following && reference.Kind == "gnss"
	}
	switch {
	case !good:
		return classDefault
	case locked && g.traceable:
		return classTraceable
	case g.traceable:
		return classTraceableHoldover
	case locked:
		return classLocked
	default:
		return classHoldover
	}
}
