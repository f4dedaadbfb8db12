package phc

import "slices"

// The boards that ice calls E810-T, whose inputs and outputs have wires of their own.
var e810T = map[string][]string{
	"0x1593": {"0x000e", "0x000f", "0x0010", "0x0011", "0x02e9", "0x02ea"},
	"0x1592": {"0x000f", "0x0010", "0x0012"},
}

// wiring numbers the controller's wires, where two pins can be the same one.
type wiring func(Pin) int

func (c *hardware) findWiring(index int) wiring {
	switch {
	case c.profile.name != "ice":
		return func(pin Pin) int { return pin.Index }
	case c.caps.N_pins > 0:
		// GNSS, SMA1 and U.FL1 come first. The channel that an idle pin lists may be lost.
		return func(pin Pin) int { return iceGPIO(pin, pin.Index > 2) }
	case slices.Contains(e810T[c.kernel.Attribute(index, "device/device")], c.kernel.Attribute(index, "device/subsystem_device")):
		return func(pin Pin) int { return iceGPIO(pin, pin.Channel > 0) }
	}
	// On any other E810, input n and output n are both GPIO n.
	return func(pin Pin) int { return pin.Channel }
}

// iceGPIO is for the boards with two pairs of wires, each an output and an input.
func iceGPIO(pin Pin, secondPair bool) int {
	gpio := 20
	if secondPair {
		gpio += 2
	}
	if pin.Function == functionInput {
		gpio++
	}
	return gpio
}

// rival returns the other route that has this pin or would be on its wire, or nil.
func (c *hardware) rival(of *route, pin Pin) *route {
	pin.Function = functionName(c.functionOf(of))
	for _, r := range c.routes() {
		if r != of && r.chosen && (r.pin.Index == pin.Index || c.wire(r.pin) == c.wire(pin)) {
			return r
		}
	}
	return nil
}

func (c *hardware) refuseSharing(r *route, pin Pin) error {
	other := c.rival(r, pin)
	what := "pin " + pin.Name
	if other.pin.Index != pin.Index {
		what = "pins " + other.pin.Name + " and " + pin.Name + " are one wire, which"
	}
	return unsupportedf("%s: %s cannot be both %s and %s; give each its own pin, or go without one of them",
		c.info.Name, what, c.use(other), c.use(r))
}
