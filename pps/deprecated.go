package pps

// Steward is another name for Controller.
//
// Deprecated: Use Controller.
type Steward = Controller
