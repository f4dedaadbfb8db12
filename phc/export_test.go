package phc

// These let the tests that need the controller, which imports this package, put a
// fake under a hardware clock.
var (
	OpenOn    = openHardware
	InspectOn = inspectHardware
	NewLinux  = newLinux
)

type Linux = linux
