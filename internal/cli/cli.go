// Package cli is what the command lines of both programs have in common.
package cli

import "runtime/debug"

// version is set by the linker in a release.
var version string

// Version gives the release, or else what the Go toolchain recorded.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
