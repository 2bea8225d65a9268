// Package faults tries to make the driver lose data or leak: it kills FUSE
// servers under databases, kills the driver at each step of its calls, and
// fills the disk under thin volumes. docs/guarantees.md says what must hold.
package faults
