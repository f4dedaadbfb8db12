package adversary

import "github.com/pulseapp/pulseapp/internal/base/timebase"

// silent is a dead node. Every quorum then needs every correct one.
type silent struct{ honest }

func init() { register(func(*liar) tactic { return silent{} }, "silent") }

func (silent) received(timebase.Local, []byte) bool { return false }

func (silent) sending(timebase.Local, int, []byte) bool { return false }
